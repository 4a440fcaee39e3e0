"""A lock between Linux processes that takes fair turns and survives `kill -9`.

It is the lock that `anonlock run`, Rust programs and C programs take.

    lock = anonlock.Lock("/dev/shm/demo.lock")
    with lock as hold:
        if hold.owner_died:
            ...  # The last holder never finished: repair what it left.
"""

from ._lock import Lock, Request
from ._native import Hold, __version__
from ._timeout import Timeout

__all__ = ["Hold", "Lock", "Request", "Timeout", "__version__"]
