"""Waiting in asyncio. The library's threads never call Python: they ring a descriptor."""

from __future__ import annotations

import asyncio
import itertools
import weakref

from . import _native

_numbers = itertools.count()
# Not `id(task)`: a hold can outlive its task, and a new task must not be taken for that one.
_tasks: weakref.WeakKeyDictionary[asyncio.Task[object], int] = weakref.WeakKeyDictionary()


def current() -> int | None:
    """The number of the task that is running in this thread."""
    try:
        task = asyncio.current_task()
    except RuntimeError:
        return None
    return None if task is None else _tasks.setdefault(task, next(_numbers))


class _Sleepers:
    """The tasks of one loop that wait for any lock. They share one descriptor."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.bell = _native.Bell()
        self.events: dict[int, asyncio.Event] = {}
        loop.add_reader(self.bell.fileno(), self._answer)

    def _answer(self) -> None:
        for number in self.bell.answer():
            if number in self.events:
                self.events[number].set()


# The loop's reader and the waiting tasks keep each alive, so a loop that is dropped leaves none.
_loops: weakref.WeakValueDictionary[int, _Sleepers] = weakref.WeakValueDictionary()


async def enter(request: _native.Request) -> _native.Hold:
    """Takes the lock for the running task. If it is cancelled, it has taken nothing."""
    task = current()
    if task is None:
        raise RuntimeError("`async with` on an anonlock.Lock needs an asyncio task")
    wait = request._enter_task(task)
    if isinstance(wait, _native.Hold):
        return wait
    try:
        return await _sleep(wait, task)
    finally:
        wait.close()


async def _sleep(wait: _native.Wait, task: int) -> _native.Hold:
    loop = asyncio.get_running_loop()
    sleepers = _loops.get(id(loop)) or _loops.setdefault(id(loop), _Sleepers(loop))
    event = sleepers.events[task] = asyncio.Event()
    try:
        while (hold := wait.poll(sleepers.bell)) is None:
            await event.wait()
            event.clear()
        return hold
    finally:
        del sleepers.events[task]
        if not sleepers.events:
            _loops.pop(id(loop), None)
            loop.remove_reader(sleepers.bell.fileno())
