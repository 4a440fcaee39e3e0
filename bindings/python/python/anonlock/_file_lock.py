"""`FileLock` and `AsyncFileLock`: filelock's interface, with the file open only while in use."""

from __future__ import annotations

import abc
import contextlib
import math
import os
import threading
import types
import weakref
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any, Callable, Generic, NoReturn, TypeVar

from . import _native, _waiting
from ._decorator import Function, decorate, returns_coroutine
from ._file_attempt import Attempt
from ._interpreter import INTERPRETER, required_task, running_task, task_number
from ._opening import absolute
from ._ownership import Level, Ownership
from ._timeout import Timeout

if TYPE_CHECKING:
    from typing_extensions import Self

_Value = TypeVar("_Value")
_Plain = TypeVar("_Plain", bound="FileLock")
_Async = TypeVar("_Async", bound="AsyncFileLock")

# filelock's options that hold whatever their value: a release neither fails nor deletes the file,
# there is no other kind of lock to fall back to, and no wait blocks an event loop.
_ALWAYS_MET = {
    "context_error_policy",
    "close_error_policy",
    "fallback_to_soft",
    "preserve_lock_file",
}
_ALWAYS_MET_IN_TASKS = {"loop", "executor", "run_in_executor"}
_ONLY_NONE = {"lifetime", "on_acquired"}

_singletons: weakref.WeakValueDictionary[object, Any] = weakref.WeakValueDictionary()
_singletons_mutex = threading.RLock()
os.register_at_fork(after_in_child=lambda: globals().update(_singletons_mutex=threading.RLock()))


class _Arguments(list[object]):
    """Part of a key. They need not be hashable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return 0


class _Singletons(abc.ABCMeta):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
        def call() -> object:
            rest = dict(kwargs)
            path = args[0] if args else rest.pop("lock_file", None)
            is_path = isinstance(path, (str, bytes, os.PathLike))
            file = os.path.realpath(path) if is_path else object()
            return cls, file, _Arguments([args[1:], rest])

        is_asked = kwargs.get("is_singleton")
        may_be_one = is_asked or cls not in (FileLock, AsyncFileLock)
        with _singletons_mutex if is_asked else contextlib.nullcontext():
            # A subclass's `__init__` must not run again, but only it knows what a new call means.
            new = first = _singletons.get(call()) if may_be_one and _singletons else None
            if new is None:
                if not (new := super().__call__(*args, **kwargs)).is_singleton:
                    return new
                with _singletons_mutex:
                    first = _singletons.setdefault((cls, os.path.realpath(new.lock_file)), new)
                    if first is new:
                        _singletons[call()] = new
                        return new
        assert first is not None
        asked, now = new._options, {**first._options, **vars(first._changed)}
        if asked["timeout"] < 0 and now["timeout"] < 0:  # Neither has a limit.
            now["timeout"] = asked["timeout"]
        if differing := [name for name in asked if asked[name] != now[name]]:
            raise ValueError(f"{new.lock_file}: the singleton has another {', '.join(differing)}")
        return first


class _Setting(Generic[_Value]):
    """An option that can be changed. In a thread-local lock, the change is that thread's alone."""

    def __init__(self, check: Callable[[Any], _Value]) -> None:
        self.check = check

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, lock: BaseFileLock, _: type | None = None) -> _Value:
        value: _Value = (
            self if lock is None else vars(lock._changed).get(self.name, lock._options[self.name])
        )
        return value

    def __set__(self, lock: BaseFileLock, value: _Value) -> None:
        setattr(lock._changed, self.name, self.check(value))


def _timeout(seconds: float | None) -> float:
    if math.isnan(seconds := -1.0 if seconds is None else float(seconds)):
        raise ValueError("the timeout is NaN; give seconds, or -1 for no limit")
    return seconds


def _poll_interval(seconds: float) -> float:
    if not 0 <= seconds < math.inf:
        raise ValueError(f"poll_interval must be a finite number from 0 up, not {seconds}")
    return seconds


class BaseFileLock(metaclass=_Singletons):
    """What `FileLock` and `AsyncFileLock` have in common."""

    timeout = _Setting(_timeout)
    blocking = _Setting(bool)
    poll_interval = _Setting(_poll_interval)

    def __init__(
        self,
        lock_file: str | bytes | os.PathLike[str] | os.PathLike[bytes],
        timeout: float | None = -1,
        mode: int | None = None,
        thread_local: bool | None = None,
        *,
        blocking: bool = True,
        is_singleton: bool = False,
        poll_interval: float = 0.05,
        **others: object,
    ) -> None:
        is_async = isinstance(self, AsyncFileLock)
        for name in others.keys() - _ALWAYS_MET - (_ALWAYS_MET_IN_TASKS if is_async else set()):
            if name not in _ONLY_NONE or others[name] is not None:
                raise TypeError(f"anonlock's {type(self).__name__} does not support `{name}`")
        mode = None if mode == -1 else mode
        if mode is not None and mode & ~0o177 != 0o600:
            raise ValueError(f"mode must be from 0o600 to 0o777, not {mode:#o}")
        self._lock_file, self._is_singleton = os.fsdecode(lock_file), is_singleton
        # A singleton is found by its file, so it must keep to that file after a `chdir`.
        self._path = absolute(self._lock_file) if is_singleton else self._lock_file
        thread_local = not is_async if thread_local is None else bool(thread_local)
        self._options: dict[str, Any] = {
            "timeout": _timeout(timeout),
            "mode": mode,
            "thread_local": thread_local,
            "blocking": bool(blocking),
            "poll_interval": _poll_interval(poll_interval),
        }
        self._changed = threading.local() if thread_local else types.SimpleNamespace()
        self._ownership = Ownership(thread_local)

    @property
    def lock_file(self) -> str:
        return self._lock_file

    @property
    def mode(self) -> int:
        """The permissions of a new file. Without `has_explicit_mode`, the umask decides instead."""
        return self._options["mode"] or 0o644

    @property
    def has_explicit_mode(self) -> bool:
        return self._options["mode"] is not None

    @property
    def is_singleton(self) -> bool:
        return self._is_singleton

    def is_thread_local(self) -> bool:
        return self._ownership.thread_local

    @property
    def is_locked(self) -> bool:
        return self.lock_counter > 0

    @property
    def lock_counter(self) -> int:
        """How many times the lock has been taken, and not yet released."""
        return len(hold.levels) if (hold := self._ownership.current()) else 0

    @property
    def owner_died(self) -> bool:
        """Whether the holder before this one never finished. Without a hold it is false."""
        return hold.owner_died if (hold := self._ownership.current()) else False

    def __call__(self, function: Function) -> Function:
        """Makes each call of `function` hold the lock."""
        return decorate(self, function)

    def __repr__(self) -> str:
        return f"<anonlock.{type(self).__name__} {self.lock_file!r}>"

    def _attempt(
        self,
        timeout: float | None,
        poll_interval: float | None,
        blocking: bool | None,
        cancel_check: Callable[[], bool] | None,
        task: int | None,
    ) -> Attempt:
        timeout = self.timeout if timeout is None else _timeout(timeout)
        timeout = timeout if (self.blocking if blocking is None else blocking) else 0
        interval = self.poll_interval if poll_interval is None else _poll_interval(poll_interval)
        mode = self._options["mode"]
        return Attempt(self._lock_file, self._path, mode, timeout, interval, cancel_check, task)


class FileLock(BaseFileLock, _native.FileBlock):
    """A lock that can replace `filelock.FileLock`. The file is open only while it is in use."""

    __module__ = "anonlock"
    _INTERPRETER = INTERPRETER

    def acquire(
        self,
        timeout: float | None = None,
        poll_interval: float | None = None,
        *,
        blocking: bool | None = None,
        cancel_check: Callable[[], bool] | None = None,
    ) -> _Acquired[Self]:
        """Takes the lock, or raises `Timeout`. The result can start a `with`, which releases it."""
        ownership, level = self._ownership, Level()
        if has_joined := ownership.nest(level):
            return _Acquired(self, level)

        def join_or_cancel() -> bool:
            """Without `thread_local`, another thread's success is ours too."""
            nonlocal has_joined
            has_joined = ownership.nest(level)
            return has_joined or cancel_check is not None and cancel_check()

        check = cancel_check if ownership.thread_local else join_or_cancel
        attempt = self._attempt(timeout, poll_interval, blocking, check, None)
        try:
            ownership.begin(level, *(attempt.poll(None) or _waiting.block(attempt)))
        except BaseException as error:
            if not ownership.has_begun(attempt.lock):  # If it has, another thread may have joined.
                attempt.close()
            if not (isinstance(error, Timeout) and (has_joined or ownership.nest(level))):
                ownership.undo(level, None)
                raise
        return _Acquired(self, level)

    def release(self, force: bool = False) -> None:
        """Undoes one `acquire()`, or with `force` all. Without a hold it does nothing."""
        self._ownership.release(force)

    def __getnewargs__(self) -> tuple[()]:
        """Without this, the native base class would forbid copies."""
        return ()

    def __reduce_ex__(self, _: object) -> str | tuple[Any, ...]:
        return super().__reduce_ex__(2)  # Older protocols ignore `__getnewargs__`.

    # The native `__enter__` and `__exit__` call these three.
    _block_start = Level

    def _leave_block(self, start: Level | None, kind: type[BaseException] | None) -> None:
        if (
            start
            and self._ownership.thread_local
            and start.caller[1:] != INTERPRETER.identity()[1:]
        ):
            return self._ownership.undo(start, kind is None)  # `release` would not find it.
        if kind is not None:
            self._ownership.note_exception()
        self.release()

    def _undo_block(self, start: Level | None, finished: bool | None) -> None:
        if start is not None:
            self._ownership.undo(start, finished)


class AsyncFileLock(BaseFileLock):
    """A lock that can replace `filelock.AsyncFileLock`.

    Tasks that share the object take turns, except that those started inside a hold share it.
    """

    __module__ = "anonlock"

    @returns_coroutine
    def acquire(
        self,
        timeout: float | None = None,
        poll_interval: float | None = None,
        *,
        blocking: bool | None = None,
        cancel_check: Callable[[], bool] | None = None,
    ) -> Coroutine[Any, Any, _AsyncAcquired[Self]]:
        """Takes the lock, or raises `Timeout`. The result can start an `async with`."""
        ownership, caller = self._ownership, running_task()
        level = Level(task_number(caller))
        if caller is not None:
            ownership.refused.add(caller)
            level.note_rivals(level.task)

        async def acquire() -> _AsyncAcquired[Self]:
            runner = required_task()
            if caller is None:
                return await AsyncFileLock.acquire(
                    self, timeout, poll_interval, blocking=blocking, cancel_check=cancel_check
                )
            level.note_rivals(runner)
            if not ownership.nest(level):
                attempt = self._attempt(timeout, poll_interval, blocking, cancel_check, runner)
                try:
                    ownership.begin(level, *(attempt.poll(None) or await _waiting.in_task(attempt)))
                except BaseException:
                    ownership.undo(level, None)
                    attempt.close()
                    raise
            ownership.grant(level, caller, runner)
            return _AsyncAcquired(self, level)

        return acquire()

    @returns_coroutine
    def release(self, force: bool = False) -> Coroutine[Any, Any, None]:
        """Undoes one `acquire()`, or with `force` all. Another task may have made that call."""
        caller = running_task()

        async def release() -> None:
            self._ownership.release(force, caller or running_task())

        return release()

    async def __aenter__(self) -> Self:
        await self.acquire()
        self._ownership.enter_block(running_task())
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._ownership.leave_block(running_task()):
            if kind is not None:
                self._ownership.note_exception()
            await self.release()


class _Acquired(Generic[_Plain]):
    """What `FileLock.acquire()` returns."""

    def __init__(self, lock: _Plain, level: Level) -> None:
        self.lock, self._level = lock, level

    def __enter__(self) -> _Plain:
        return self.lock

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.lock._leave_block(self._level, kind)

    def __await__(self) -> NoReturn:
        self.lock._undo_block(self._level, None)
        raise TypeError("FileLock.acquire() blocks, and cannot be awaited; use AsyncFileLock")

    __aenter__ = __aexit__ = __await__


class _AsyncAcquired(Generic[_Async]):
    """What `await AsyncFileLock.acquire()` gives."""

    def __init__(self, lock: _Async, level: Level) -> None:
        self.lock, self._level = lock, level

    async def __aenter__(self) -> _Async:
        self.lock._ownership.enter_block(running_task(), self._level)
        return self.lock

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await AsyncFileLock.__aexit__(self.lock, kind)
