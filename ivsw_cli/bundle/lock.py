"""One run at a time writes a folder. Every system locks the same file, so they can share a network drive."""

import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ivsw_cli.errors import OutputError

LOCK_FILE = ".ivsw-lock"
"""The system frees it if the process dies."""
MARKER = ".ivsw-busy"
"""Where the drive has no locks, creating this file takes the turn."""
QUIET_SECONDS, WAIT_SECONDS = 1.0, 60.0


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    began, said = time.monotonic(), False
    with ExitStack() as stack:
        while not _taken(folder, stack):
            waited = time.monotonic() - began
            if waited > WAIT_SECONDS:
                left = f" If none is running, delete {folder / MARKER}." * (folder / MARKER).exists()
                raise OutputError(
                    f"{folder}: another process has held its lock for {WAIT_SECONDS:.0f} seconds. Nothing was "
                    f"replaced. Stop that process, or choose another --out.{left}"
                )
            if waited >= QUIET_SECONDS and not said:
                from ivsw_cli.present.terminal import say_on_stderr

                say_on_stderr(f"Waiting for another process, which holds the lock on {folder}.")
                said = True
            time.sleep(0.02)
        yield


def _taken(folder: Path, stack: ExitStack) -> bool:
    from filelock import FileLock, SoftFileLock, Timeout

    try:
        try:
            with warnings.catch_warnings(action="ignore"):  # of its own fallback, where the system lacks the call
                lock = stack.enter_context(FileLock(folder / LOCK_FILE, timeout=0))
            if isinstance(lock, SoftFileLock):
                return True
        except Timeout:
            raise
        except (OSError, NotImplementedError):
            stack.enter_context(SoftFileLock(folder / MARKER, timeout=0))
    except Timeout:
        return False
    stack.callback(_remove, folder / LOCK_FILE)  # while it is held: a waiter sees that, and starts again
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
