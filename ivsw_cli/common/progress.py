"""How long computations report progress without knowing who listens."""

import time
from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with the name of a task, the units done and the units in all."""


def silent(task: str, done: int, total: int) -> None:
    """Report nothing."""


LONG_SECONDS, SETTLING_SECONDS = 60, 3


class Forewarning:
    """Passes progress on, and says once that the run will be long: when told so, or as soon as its pace shows it."""

    def __init__(
        self, progress: Progress, say: Callable[[str], None], remedy: str, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._progress, self._say, self._remedy, self._clock = progress, say, remedy, clock
        self._began, self._said, self.repeats = clock(), False, 1  # how often the task will be run
        self._task, self._mark = "", (0, 0.0)

    def expect(self, seconds: float) -> None:
        if seconds > LONG_SECONDS and not self._said:
            self._said, minutes = True, round(seconds / 60)
            self._say(
                f"This will take {f'roughly {minutes:,} minutes' if minutes > 1 else 'over a minute'}. {self._remedy}"
            )

    def __call__(self, task: str, done: int, total: int) -> None:
        now, (since, then) = self._clock(), self._mark
        if task != self._task or done < since:
            self._task, self._mark = task, (done, now)
        elif since < done < total and now - then > SETTLING_SECONDS:
            self.expect(now - self._began + (now - then) / (done - since) * (self.repeats * total - done))
        self._progress(task, done, total)
