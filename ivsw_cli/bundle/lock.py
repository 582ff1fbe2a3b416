"""One run at a time writes a folder. The system frees the lock if the process dies."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ivsw_cli.errors import OutputError

LOCK_FILE = ".ivsw-lock"
QUIET_SECONDS, WAIT_SECONDS = 1.0, 60.0


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    began, said = time.monotonic(), False
    with ExitStack() as stack:
        while not _taken(folder, stack):
            waited = time.monotonic() - began
            if waited > WAIT_SECONDS:
                raise OutputError(
                    f"{folder}: another process has held its lock for {WAIT_SECONDS:.0f} seconds. Nothing was "
                    "replaced. Stop that process, or choose another --out."
                )
            if waited >= QUIET_SECONDS and not said:
                from ivsw_cli.present.terminal import tell

                tell(f"Waiting for another process, which holds the lock on {folder}.")
                said = True
            time.sleep(0.02)
        yield


def _taken(folder: Path, stack: ExitStack) -> bool:
    try:
        _lock_folder(folder, stack)  # leaves no file behind
    except BlockingIOError:
        return False
    except OSError:  # Windows, and some network file systems
        from filelock import FileLock, Timeout

        try:
            stack.enter_context(FileLock(folder / LOCK_FILE, timeout=0))
        except Timeout:
            return False
    return True


def _lock_folder(folder: Path, stack: ExitStack) -> None:
    if sys.platform == "win32":
        raise OSError("folders cannot be locked")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    stack.callback(os.close, descriptor)
