"""Sleeping until a wait ends: in a thread, an asyncio task, or a greenlet.

The library's threads never call Python. To wake a task or a greenlet, they write to a descriptor
that its event loop watches.
"""

from __future__ import annotations

import os
import sys
import weakref
from typing import Any, Callable, Protocol, TypeVar

from . import _native

_Result = TypeVar("_Result", covariant=True)


class Pollable(Protocol[_Result]):
    def poll(self, waker: _native.Waker | None) -> _Result | None:
        """The result, or else `None`. Then poll again once woken, or after `interval` seconds."""

    @property
    def interval(self) -> float | None: ...


class _Event(Protocol):
    def set(self) -> None: ...


class _LoopWaiters:
    """The tasks or greenlets of one event loop that wait for any lock. They share a descriptor."""

    stop_watching: Callable[[], object]

    def __init__(self, loop: object) -> None:
        self.notifier = _native.Notifier()
        self.events: dict[int, _Event] = {}
        self.loop_id = id(loop)
        self.is_stopped = False

    def add(self, event: _Event) -> _native.Waker:
        self.events[id(event)] = event
        return self.notifier.waker(id(event))

    def remove(self, event: _Event) -> None:
        del self.events[id(event)]
        if not self.events:
            self.stop()

    def wake(self) -> None:
        for key in self.notifier.take_woken():
            if key in self.events:
                self.events[key].set()

    def stop(self) -> None:
        if not self.is_stopped:
            self.is_stopped = True
            if _loops.get(self.loop_id) is self:
                del _loops[self.loop_id]
            self.stop_watching()
            del self.notifier, self.stop_watching
            for event in self.events.values():
                event.set()


# The loop's watcher and the waiters keep each alive, so a loop that is dropped leaves none.
_loops: weakref.WeakValueDictionary[int, _LoopWaiters] = weakref.WeakValueDictionary()


def block(wait: Pollable[_Result]) -> _Result:
    """Waits in the calling thread or greenlet."""
    if (hub := greenlet_hub()) is not None:
        return _in_gevent(wait) if hub is _gevent_hub() else _in_eventlet(wait)
    parker = _native.Parker()
    waker = parker.waker()
    while (result := wait.poll(waker)) is None:
        parker.park(wait.interval)
    return result


async def in_task(wait: Pollable[_Result]) -> _Result:
    import asyncio  # It is slow to import, and most programs do not need it.

    loop, event = asyncio.get_running_loop(), asyncio.Event()
    if (waiters := _loops.get(id(loop))) is None:
        waiters = _LoopWaiters(loop)
        descriptor = waiters.notifier.fileno()
        loop.add_reader(descriptor, waiters.wake)
        waiters.stop_watching = lambda: loop.remove_reader(descriptor)
        _loops[id(loop)] = waiters
    waker = waiters.add(event)
    try:
        while (result := wait.poll(waker)) is None:
            timer = None if wait.interval is None else loop.call_later(wait.interval, event.set)
            await event.wait()
            event.clear()
            if timer is not None:
                timer.cancel()
        return result
    finally:
        waiters.remove(event)


def event_loop(in_a_task: bool) -> object:
    """What runs the caller while it waits, or `None` if it blocks its thread."""
    return sys.modules["asyncio"].get_running_loop() if in_a_task else greenlet_hub()


def greenlet_hub() -> object:
    """The hub of gevent or eventlet, if this thread has one to switch to."""
    if (greenlet := sys.modules.get("greenlet")) is None:
        return None
    if (hub := _gevent_hub()) is not None and hub is not greenlet.getcurrent():
        return hub
    hub = getattr(getattr(sys.modules.get("eventlet.hubs"), "_threadlocal", None), "hub", None)
    return hub if hub is not None and hub.greenlet is not greenlet.getcurrent() else None


def _gevent_hub() -> Any:  # noqa: ANN401
    # The public `get_hub` would start one in a thread that has no use for it.
    find = getattr(sys.modules.get("gevent._hub_local"), "get_hub_if_exists", None)
    return None if find is None else find()


def _in_gevent(wait: Pollable[_Result]) -> _Result:
    from gevent.event import Event  # type: ignore[import-not-found, import-untyped, unused-ignore]

    loop, event = _gevent_hub().loop, Event()
    while True:  # It starts again in a forked child.
        if (waiters := _loops.get(id(loop))) is None:
            waiters = _LoopWaiters(loop)
            watcher = loop.io(waiters.notifier.fileno(), 1)  # 1 is for reading.
            watcher.start(waiters.wake)
            waiters.stop_watching = watcher.close
            _loops[id(loop)] = waiters
        waker = waiters.add(event)
        try:
            while not waiters.is_stopped:
                if (result := wait.poll(waker)) is not None:
                    return result
                event.wait(wait.interval)
                event.clear()
        finally:
            waiters.remove(event)


def _in_eventlet(wait: Pollable[_Result]) -> _Result:
    while (result := wait.poll(None)) is None:
        sys.modules["eventlet"].sleep(0.005)
    return result


def _after_fork() -> None:
    """gevent's loop goes on in a child, which must not read the wake-ups that are its parent's."""
    if (hub := _gevent_hub()) is not None and (waiters := _loops.pop(id(hub.loop), None)):
        hub.loop.run_callback(waiters.stop)


os.register_at_fork(after_in_child=_after_fork)
