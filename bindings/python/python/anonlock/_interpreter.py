"""What the native module needs to know of this interpreter."""

from __future__ import annotations

import itertools
import sys
import weakref

from . import _native
from ._timeout import Timeout
from ._waiting import block, greenlet_hub

_numbers = itertools.count()
# Not `id(task)`: a hold can outlive its task, and a new task must not be taken for that one.
_tasks: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()


def running_task() -> object:
    """The asyncio task that is running in this thread, or `None`."""
    try:
        return sys.modules["asyncio"].current_task()
    except (KeyError, RuntimeError):
        return None


def required_task() -> object:
    if (task := running_task()) is None:
        raise RuntimeError("anonlock can be awaited only in an asyncio task")
    return task


def task_number(task: object) -> int | None:
    return None if task is None else _tasks.setdefault(task, next(_numbers))


def current_task() -> int | None:
    return task_number(running_task())


INTERPRETER = _native.Interpreter(sys.modules, Timeout, current_task, greenlet_hub, block)
