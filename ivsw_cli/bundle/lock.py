"""One run at a time writes a folder. Every system locks the same file, so they can share a network drive."""

import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ivsw_cli.errors import OutputError

LOCK_FILE = ".ivsw-lock"
"""The operating system releases the lock on this file if the process dies."""
MARKER = ".ivsw-busy"
"""On a drive that has no locks, the run that manages to create this file may write."""
QUIET_SECONDS = 1.0
"""How long to wait for the lock before telling the user."""
WAIT_SECONDS = 60.0
"""How long to wait for the lock before giving up."""
RETRY_SECONDS = 0.02


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the lock on `folder` during the `with` block. Raise OutputError if another process keeps it too long."""
    began = time.monotonic()
    user_was_told = False
    with ExitStack() as stack:
        while not _try_to_lock(folder, stack):
            waited = time.monotonic() - began
            if waited > WAIT_SECONDS:
                raise _timeout_error(folder)
            if waited >= QUIET_SECONDS and not user_was_told:
                from ivsw_cli.present.terminal import say_on_stderr

                say_on_stderr(f"Waiting for another process, which holds the lock on {folder}.")
                user_was_told = True
            time.sleep(RETRY_SECONDS)
        yield


def _timeout_error(folder: Path) -> OutputError:
    """Return the error to raise when another process has held the lock on `folder` for too long."""
    message = (
        f"{folder}: another process has held its lock for {WAIT_SECONDS:.0f} seconds. Nothing was replaced. Stop that "
        "process, or choose another --out."
    )
    if (folder / MARKER).exists():
        message += f" If none is running, delete {folder / MARKER}."
    return OutputError(message)


def _try_to_lock(folder: Path, stack: ExitStack) -> bool:
    """Try once to lock `folder`, and return whether that succeeded. The lock is released when `stack` closes.

    Where the drive has no file locks, a marker file is created instead.
    """
    from filelock import FileLock, SoftFileLock, Timeout

    try:
        try:
            # Where the system has no call for locking, filelock warns, and falls back on a marker file of its own.
            with warnings.catch_warnings(action="ignore"):
                lock = stack.enter_context(FileLock(folder / LOCK_FILE, timeout=0))
            if isinstance(lock, SoftFileLock):
                return True
        except Timeout:  # a kind of OSError, but one that shows that locks work
            raise
        except (OSError, NotImplementedError):
            stack.enter_context(SoftFileLock(folder / MARKER, timeout=0))
    except Timeout:
        return False
    # The file is deleted while it is still locked. A waiting process notices that, and tries again.
    stack.callback(_delete_if_possible, folder / LOCK_FILE)
    return True


def _delete_if_possible(path: Path) -> None:
    """Delete the file `path`, and ignore any failure to do so."""
    with suppress(OSError):
        path.unlink()
