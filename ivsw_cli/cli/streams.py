"""Standard output and error that cannot stop a run."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

READER_LEFT = (errno.EPIPE, errno.EINVAL)  # Windows gives the second


class Forgiving:
    """Once a write fails, the rest goes nowhere."""

    def __init__(self, stream: Any) -> None:
        self._stream, self.failure = stream, ""
        if hasattr(stream, "reconfigure"):  # a label that the locale cannot encode must not stop a run
            stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as cause:
            if cause.errno not in READER_LEFT:
                self.failure = cause.strerror or str(cause)
            with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)


@contextmanager
def forgiving() -> Iterator[Forgiving]:
    """Gives standard output."""
    before = sys.stdout, sys.stderr
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123 (for a stream that was closed before the start)
        out, err = sys.stdout, sys.stderr = Forgiving(before[0] or nowhere), Forgiving(before[1] or nowhere)
        try:
            yield out
        finally:
            out.flush()
            err.flush()
            sys.stdout, sys.stderr = before
