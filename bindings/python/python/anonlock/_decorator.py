"""Decorators: `@lock` for every class of lock, and one for `AsyncFileLock`'s methods."""

from __future__ import annotations

import functools
import types
from typing import Any, Callable, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_CO_COROUTINE = 0x80


class _CoroutineFunction:
    __class__ = types.FunctionType  # type: ignore[assignment]

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__doc__, code = function, function.__doc__, function.__code__
        self.__module__ = function.__module__
        self.__code__ = code.replace(co_flags=code.co_flags | _CO_COROUTINE)  # It is never run.

    def __getattr__(self, name: str) -> object:
        return getattr(self._function, name)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def __get__(self, lock: object, _: type | None = None) -> object:
        return self if lock is None else types.MethodType(self, lock)

    def __call__(self, /, *args: object, **kwargs: object) -> object:
        return self._function(*args, **kwargs)


def returns_coroutine(method: Function) -> Function:
    """Makes `inspect` and `mock` take a plain method for an `async def`, as Python 3.12's
    `markcoroutinefunction` does. A real one cannot see its caller if another task runs it."""
    return cast(Function, _CoroutineFunction(method))


def decorate(lock: Any, function: Function) -> Function:  # noqa: ANN401
    import inspect  # It is slow to import.

    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError("a generator runs after its call has returned; use `with` inside it")
    is_async = inspect.iscoroutinefunction(function)
    if not hasattr(lock, "__aenter__" if is_async else "__enter__"):
        raise TypeError(
            "decorate a plain function with FileLock, and an async one with AsyncFileLock"
        )

    def plain(*args: object, **kwargs: object) -> object:
        with lock:
            return function(*args, **kwargs)

    async def coroutine(*args: object, **kwargs: object) -> object:
        async with lock:
            return await function(*args, **kwargs)

    return cast(Function, functools.wraps(function)(coroutine if is_async else plain))
