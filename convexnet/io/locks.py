"""An exclusive lock on a file, which the system frees when its holder ends in any way."""

from __future__ import annotations

import contextlib
import errno
import sys
from collections.abc import Iterator
from pathlib import Path

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
"""The errors by which the file systems of some clusters say that they have no locks."""


@contextlib.contextmanager
def exclusive(file: Path, wait: bool) -> Iterator[None]:
    """Hold the lock. If another process has it, `wait` or raise `BlockingIOError`.

    Where there are no locks the block runs without one. A marker file in their place would outlive
    a killed job, and no other host could tell that it is stale.
    """
    if sys.platform == "win32":
        import filelock

        try:
            held = filelock.FileLock(file).acquire(timeout=-1 if wait else 0)
        except filelock.Timeout:
            raise BlockingIOError(file) from None
        with held:
            yield
        return
    import fcntl

    with open(file, "ab") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        try:
            yield
        finally:
            # A forked worker that is still alive would keep the lock beyond the closing.
            with contextlib.suppress(OSError):
                fcntl.flock(handle, fcntl.LOCK_UN)
