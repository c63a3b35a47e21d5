"""File locks, where the system and the file system have them."""

from typing import IO


def lock(file: IO[str], wait: bool) -> bool:
    """Lock `file` until it is closed or the process ends; False if there are no locks.

    Unless it may `wait`, raises `BlockingIOError` while another process holds the lock.
    """
    try:
        from fcntl import LOCK_EX, LOCK_NB, flock

        flock(file, LOCK_EX if wait else LOCK_EX | LOCK_NB)
    except BlockingIOError:
        raise
    except (ImportError, OSError):
        return False
    return True
