"""What the native module needs to know of this interpreter."""

from __future__ import annotations

import itertools
import sys
from typing import Any

from . import _native
from ._timeout import Timeout
from ._waiting import block, greenlet_hub

_numbers = itertools.count()


def running_task() -> object:
    """The asyncio task that is running in this thread, or `None`."""
    try:
        return sys.modules["asyncio"].current_task()
    except (KeyError, RuntimeError):
        return None


def task_number(task: Any) -> int | None:  # noqa: ANN401
    """Not `id(task)`: a hold can outlive its task, and a new task must not pass for that one."""
    if task is not None and not hasattr(task, "_anonlock_number"):
        task._anonlock_number = next(_numbers)
    return None if task is None else task._anonlock_number


def required_task() -> int:
    """The running task's number."""
    number: int | None
    try:
        number = sys.modules["asyncio"].current_task()._anonlock_number
    except (AttributeError, KeyError, RuntimeError):
        number = current_task()
    if number is None:
        raise RuntimeError("anonlock can be awaited only in an asyncio task")
    return number


def current_task() -> int | None:
    return task_number(running_task())


INTERPRETER = _native.Interpreter(sys.modules, Timeout, current_task, greenlet_hub, block)
