"""What users call. `with`, `acquire` and `release` are inherited from the native class, so that no
Python code runs between taking the lock and entering the block."""

from __future__ import annotations

import contextlib
import os
from typing import TYPE_CHECKING

from . import _native, _waiting
from ._decorator import Function, decorate
from ._interpreter import required_task
from ._opening import Opening, absolute

if TYPE_CHECKING:
    from typing_extensions import Self


class Request(_native.Request):
    """One way to take a lock: for `with`, for `async with`, or to decorate a function."""

    __module__ = "anonlock"
    _made_from: tuple[Lock, bool, int | None]

    async def __aenter__(self) -> _native.Hold:
        if isinstance(hold := self._enter_task(required_task()), _native.Wait):
            with contextlib.closing(hold) as wait:
                return self._open_block(wait.poll(None) or await _waiting.in_task(wait))
        return hold

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: object
    ) -> None:
        self._leave_block(True, kind is None)

    def __reduce__(self) -> tuple[object, ...]:
        """A copy is the same request to a copy of the lock, and holds nothing."""
        return _request, (*self._made_from, self.timeout, self.blocking)

    def __call__(self, function: Function) -> Function:
        """Makes each call of `function`, plain or async, hold the lock."""
        return decorate(self, function)


class Lock(Request):
    """A lock between processes, threads, greenlets and asyncio tasks. It is reentrant in each.

    A missing or empty file is made into a new lock, with the permissions `mode` if that is given.
    `timeout`, in seconds, and `blocking` are the defaults for every way of taking it. A negative
    timeout has no limit.
    """

    __module__ = "anonlock"

    def __init__(
        self,
        lock_file: str | bytes | os.PathLike[str] | os.PathLike[bytes],
        timeout: float | None = -1,
        mode: int | None = None,
        *,
        blocking: bool = True,
    ) -> None:
        path = os.fsdecode(lock_file)
        # A copy in another process must find the same file, whatever its working directory.
        self._open(path, absolute(path), False, mode, timeout, blocking)

    @classmethod
    def named(cls, name: str, timeout: float | None = -1, *, blocking: bool = True) -> Self:
        """The lock of `anonlock run --name NAME`, which only this user can open."""
        lock = cls.__new__(cls)
        lock._open(name, name, True, None, timeout, blocking)
        return lock

    def exclusive(self, *, timeout: float | None = None, blocking: bool | None = None) -> Request:
        """The lock itself, with another timeout."""
        return self._request(timeout, blocking)

    def shared(self, *, timeout: float | None = None, blocking: bool | None = None) -> Request:
        """A hold that other readers may have too. It does not overtake a waiting writer."""
        return self._request(timeout, blocking, shared=True)

    def slot(
        self, slots: int, *, timeout: float | None = None, blocking: bool | None = None
    ) -> Request:
        """A semaphore of `slots` numbered holds. `Hold.slot` says which was taken, from 0."""
        if not 1 <= slots <= 16384:
            problem = f"the number of slots must be from 1 to 16384, not {slots}"
            raise ValueError(f"{self.lock_file}: {problem}")
        return self._request(timeout, blocking, slots=slots)

    def __repr__(self) -> str:
        place = self._origin[0] if isinstance(self._open_lock, OSError) else self.lock_file
        return f"<anonlock.Lock {place!r}>"

    def __reduce__(self) -> tuple[object, ...]:
        """A copy opens the same lock anew, and holds nothing."""
        state = {name: value for name, value in vars(self).items() if name != "_open_lock"}
        return _reopen, (type(self), *self._origin, self.timeout, self.blocking), state

    def _open(
        self,
        place: str,
        place_for_copies: str,
        named: bool,
        mode: int | None,
        timeout: float | None,
        blocking: bool,
    ) -> None:
        self.timeout, self.blocking = timeout, blocking
        self._origin = (place_for_copies, named, mode)
        opening = Opening(place, named, mode, self.timeout if self.blocking else 0)
        self._open_lock: _native.OpenLock | OSError = _waiting.block(opening)
        self._bind(self._open_lock)

    def _request(
        self,
        timeout: float | None,
        blocking: bool | None,
        shared: bool = False,
        slots: int | None = None,
    ) -> Request:
        _ = self.lock_file  # It raises the error of a copy that could not be opened.
        timeout = self.timeout if timeout is None else timeout
        return _request(
            self, shared, slots, timeout, self.blocking if blocking is None else blocking
        )


def _request(
    lock: Lock, shared: bool, slots: int | None, timeout: float, blocking: bool
) -> Request:
    request = Request()
    request._made_from, request.timeout, request.blocking = (lock, shared, slots), timeout, blocking
    request._bind(lock._open_lock, shared, slots)
    return request


def _reopen(
    kind: type[Lock], place: str, named: bool, mode: int | None, timeout: float, blocking: bool
) -> Lock:
    lock = kind.__new__(kind)
    try:
        lock._open(place, place, named, mode, timeout, blocking)
    except OSError as error:
        # A multiprocessing worker would take it for a closed pipe, and drop the task in silence.
        lock._open_lock = error
        lock._bind(error)
    return lock
