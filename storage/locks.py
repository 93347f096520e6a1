"""Being the only writer of a run or a result."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..errors import BusyError, StorageError
from .files import writing

LEASE_SECONDS = 10.0
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
LEASE_SUFFIX = ".lease"


@contextmanager
def locked(lock: Path, what: Path) -> Iterator[None]:
    """Hold the file `lock` for `what`. If the process dies, the next one takes it over."""
    with ExitStack() as held:
        with writing(what):
            try:
                _acquire(lock, held)
            except (BlockingIOError, TimeoutError) as error:
                raise BusyError(
                    f"Another process is writing {what}. Wait for it, or choose another place."
                ) from error
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()  # while it is still held, so that no other holder can lose it


def _acquire(lock: Path, held: ExitStack) -> None:
    """Lock the file until `held` closes.

    This calls flock itself, since the filelock that comes with an older PyTorch silently falls
    back to a lock that outlives a killed process.
    """
    while True:
        file = held.enter_context(lock.open("ab"))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in NO_FLOCK:
                raise
            _lease(lock, held)
            return
        if os.fstat(file.fileno()).st_nlink:  # Otherwise its last holder has just removed it.
            held.callback(fcntl.flock, file, fcntl.LOCK_UN)
            return


def _lease(lock: Path, held: ExitStack) -> None:
    """Stand in for flock, which some Lustre and NFS mounts lack.

    The holder keeps touching a file. One that has rested for a whole lease is that of a dead
    process, on whichever node.
    """
    try:
        from filelock import SoftFileLease
    except ImportError as error:
        raise StorageError(
            f"The file system of {lock.parent} has no locks. Install filelock 4.0 or newer, or "
            "write to another place."
        ) from error
    path = f"{lock}{LEASE_SUFFIX}"
    held.enter_context(
        SoftFileLease(path, lease_duration=LEASE_SECONDS, timeout=1.5 * LEASE_SECONDS)
    )
