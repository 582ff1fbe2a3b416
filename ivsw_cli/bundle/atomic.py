"""The two file-system primitives behind safe writes, on each system."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step. False where the system or the file system cannot."""
    if sys.platform == "win32":
        return False
    library, paths = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    current_folder, swap = -100, 2  # AT_FDCWD; RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS
    if hasattr(library, "renameat2"):
        return library.renameat2(current_folder, paths[0], current_folder, paths[1], swap) == 0
    return hasattr(library, "renamex_np") and library.renamex_np(*paths, swap) == 0


@contextmanager
def exclusive(target: Path) -> Iterator[None]:
    """Wait until no other run is writing `target`. The system frees the lock if this process dies."""
    with ExitStack() as stack:
        try:
            _lock_folder(target.parent, stack)  # leaves no file behind
        except OSError:  # Windows, and some network file systems
            from filelock import FileLock

            stack.enter_context(FileLock(target.with_name(f".{target.name}.ivsw-lock")))
        yield


def _lock_folder(folder: Path, stack: ExitStack) -> None:
    if sys.platform == "win32":
        raise OSError("folders cannot be locked")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
