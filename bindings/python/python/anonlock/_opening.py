"""Opening a lock file that is not ready. The native call makes one try, so that the waiting is
here, where a signal can end it."""

from __future__ import annotations

import errno
import math
import os
import time

from . import _native
from ._interpreter import INTERPRETER
from ._timeout import Timeout

# However short the timeout, another process gets this long to set a file up, or leave an old one.
LEAST_WAIT = 0.25
_DEFAULT_WAIT = 10.0


def absolute(path: str) -> str:
    """Unlike `os.path.abspath`, it keeps `..`, which may follow a link."""
    return path if path.startswith("/") else os.path.join(os.getcwd(), path)


class Retry:
    """The clock of a `Pollable` that nothing wakes."""

    def __init__(self, timeout: float) -> None:
        self._start, self.timeout = time.monotonic(), timeout if timeout >= 0 else math.inf

    @property
    def waited(self) -> float:
        return time.monotonic() - self._start

    @property
    def is_late(self) -> bool:
        return self.waited >= max(self.timeout, LEAST_WAIT)

    @property
    def interval(self) -> float:
        return min(max(self.waited / 4, 0.00005), 0.025)


class Opening(Retry):
    """The `Pollable` that opens a `Lock`."""

    def __init__(self, place: str, named: bool, mode: int | None, timeout: float) -> None:
        super().__init__(timeout)
        self._place, self._named, self._mode = place, named, mode

    def poll(self, _: _native.Waker | None) -> _native.OpenLock | None:
        try:
            return _native.OpenLock(INTERPRETER, self._place, self._mode, named=self._named)
        except BlockingIOError:  # A deleted or overwritten file is still in use.
            if self.waited >= LEAST_WAIT:
                raise
        except Timeout as error:
            if self.is_late:
                raise
            if self.timeout == math.inf and self.waited >= _DEFAULT_WAIT:
                problem = "another process has the whole file locked; wait for it to finish"
                raise BlockingIOError(errno.EAGAIN, f"{error.lock_file}: {problem}") from None
        return None
