"""One `acquire()` of a `FileLock`: open the file, wait, and start again if it was deleted, or if
another program has an `flock` on it."""

from __future__ import annotations

import contextlib
import os
from typing import Callable

from . import _native, _waiting
from ._interpreter import INTERPRETER
from ._opening import Retry, absolute
from ._timeout import Timeout


class Attempt:
    """A `Pollable`, whose result is the lock and `owner_died`. After a failure, `close` it."""

    def __init__(
        self,
        lock_file: str,
        path: str,
        mode: int | None,
        timeout: float,
        poll_interval: float,
        cancel_check: Callable[[], bool] | None,
        task: int | None,
    ) -> None:
        self.lock: _native.OpenLock | None = None
        self._wait: _native.Wait | None = None
        self._lock_file, self._path, self._mode = lock_file, absolute(path), mode
        self._retry, self._poll_interval = Retry(timeout), poll_interval
        self._cancel_check, self._task = cancel_check, task

    @property
    def interval(self) -> float | None:
        if self._wait is None:
            return min(self._retry.interval, self._poll_interval)
        return None if self._cancel_check is None else self._poll_interval

    def poll(self, waker: _native.Waker | None) -> tuple[_native.OpenLock, bool] | None:
        try:
            if (result := self._advance(waker)) is not None:
                return result
            is_late = self._wait is None and self._retry.is_late
        except Timeout:
            is_late = True
        if is_late or self._cancel_check is not None and self._cancel_check():
            raise Timeout(self._lock_file)
        return None

    def close(self) -> None:
        if self._wait is not None:
            self._wait.close()
        if self.lock is not None:
            self.lock.close(None)
        self.lock = self._wait = None

    def _advance(self, waker: _native.Waker | None) -> tuple[_native.OpenLock, bool] | None:
        if self.lock is None or self._wait is None:
            try:
                self.lock = self._open()
            except (BlockingIOError, Timeout):  # The old file is in use, or the new one not ready.
                return None
            remaining = max(self._retry.timeout - self._retry.waited, 0)
            self._wait = _native.Wait(self.lock, remaining, self._task)
        try:
            if (hold := self._wait.poll(waker)) is None:
                return None
        except BlockingIOError:  # The file was replaced or truncated under us.
            hold = None
        has_flock = hold is not None and self.lock.try_flock(True)
        # Only now: the last holder may have deleted the file just before it unlocked.
        is_there = self.lock.check_path()
        if hold is not None and has_flock and is_there:
            return self.lock, hold.owner_died
        is_late = hold is not None and is_there and self._retry.waited >= self._retry.timeout
        # A shared `flock` gets a moment more, since `anonlock dump` takes one to look.
        if is_late and not self.lock.try_flock(False):
            raise Timeout(self._lock_file)
        # We wait for filelock with no hold, which would stay taken if our loop were paused.
        self.close()
        return None

    def _open(self) -> _native.OpenLock:
        # An event loop can be paused, and then holds up all who share descriptors with its waiters.
        group = id(_waiting.event_loop(self._task is not None))
        tries = 0
        while True:
            try:
                return _native.OpenLock(INTERPRETER, self._path, self._mode, group=group)
            except FileNotFoundError:
                # Another process may remove the directory again before we have made the file.
                if (tries := tries + 1) > 100:
                    raise
            with contextlib.suppress(FileNotFoundError, FileExistsError):
                os.makedirs(os.path.dirname(self._path))
