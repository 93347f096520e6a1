"""Being the only writer of a run or a result."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from ..errors import BusyError
from .files import writing

LEASE_SECONDS = 10.0
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
LEASE_SUFFIX = ".lease"


@contextmanager
def locked(lock: Path, what: Path) -> Iterator[None]:
    """Hold the file `lock` for `what`. If the process dies, the next one takes it over."""
    with writing(what):
        try:
            guard = _acquire(lock)
        except filelock.Timeout as error:
            raise BusyError(
                f"Another process is writing {what}. Wait for it, or choose another place."
            ) from error
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()  # while it is still held, so that no other holder can lose it
        guard.release()


def _acquire(lock: Path) -> filelock.BaseFileLock:
    guard: filelock.BaseFileLock = filelock.FileLock(lock, timeout=0, fallback_to_soft=False)
    try:
        guard.acquire()
    except OSError as error:
        if error.errno not in NO_FLOCK:
            raise
        # Some Lustre and NFS mounts have no flock. There the holder keeps touching a file, and
        # one that has rested for a whole lease is that of a dead process, on whichever node.
        guard = filelock.SoftFileLease(
            f"{lock}{LEASE_SUFFIX}", lease_duration=LEASE_SECONDS, timeout=1.5 * LEASE_SECONDS
        )
        guard.acquire()
    return guard
