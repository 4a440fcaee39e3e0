"""Who holds a `FileLock` or an `AsyncFileLock`, and how many times over. Only this module knows.

The rule:

- A hold is the calling thread's or greenlet's. Without `thread_local` it is the object's.
- Each `acquire()` adds a *level* to the hold, which ends with its last level.
- A level is the task's that called `acquire()`, whichever task ran the call. While it lasts, that
  task may add levels, and so may those that were started inside it. Other tasks wait.
- `release()` ends the caller's own level. A caller that has none may end another's, but not that
  of an `async with`, and not if its own `acquire()` failed.
"""

from __future__ import annotations

import contextvars
import itertools
import threading
import weakref
from typing import Callable

from . import _native
from ._interpreter import INTERPRETER, task_number

_numbers = itertools.count()
_per_thread = threading.local()
# The levels that this task added, or was started inside.
_in_context: contextvars.ContextVar[tuple[weakref.ref[Level], ...]]
_in_context = contextvars.ContextVar("anonlock_levels", default=())


class Level:
    def __init__(self, task: object = None) -> None:
        self.number, self.caller = next(_numbers), INTERPRETER.identity()
        self.task = task_number(task)

    def siblings(self, levels: list[Level]) -> list[Level]:
        return [it for it in levels if (it.caller, it.task) == (self.caller, self.task)]

    def admits(self, new: Level) -> bool:
        """Two calls that a task has under way at once take turns."""
        is_earlier = self.task == new.task and self.number < new.number
        return new.task is None or is_earlier or weakref.ref(self) in _in_context.get()


class FileHold:
    def __init__(self, lock: _native.OpenLock, owner_died: bool, level: Level) -> None:
        self.lock, self.owner_died, self.finished = lock, owner_died, True
        self.levels, self.caller = [level], level.caller
        self.mutex = threading.RLock()
        # It goes dead when the thread ends.
        self.thread = weakref.ref(vars(_per_thread).setdefault("marker", set()))


class Ownership:
    """One object's holds: the present one, and any that a forked child has inherited."""

    def __init__(self, thread_local: bool) -> None:
        self.thread_local = thread_local
        self._holds: set[FileHold] = set()
        # The levels of the open `async with` blocks.
        self._blocks: list[Level] = []
        # The tasks whose last `acquire()` has not succeeded.
        self.refused: weakref.WeakSet[object] = weakref.WeakSet()

    def __reduce__(self) -> tuple[object, ...]:
        return Ownership, (self.thread_local,)

    def current(self) -> FileHold | None:
        caller = INTERPRETER.identity()
        for hold in self._ours():
            if hold.levels and (hold.caller == caller or not self.thread_local):
                return hold
        return None

    def begin(self, level: Level, lock: _native.OpenLock, owner_died: bool) -> None:
        level.caller = INTERPRETER.identity()  # There may have been a fork during the wait.
        lock.pass_to(level.task)
        self._holds.add(FileHold(lock, owner_died, level))

    def grant(self, level: Level, task: object) -> None:
        """Lets `task`, and the tasks that are started from here on, come in under `level`."""
        level.number = next(_numbers)
        self.refused.discard(task)
        _in_context.set((*(it for it in _in_context.get() if it()), weakref.ref(level)))

    def nest(self, level: Level) -> bool:
        """Adds a level to the present hold, if there is one that admits it."""
        if (hold := self.current()) is None:
            return False
        with hold.mutex:
            if is_admitted := any(it.admits(level) for it in hold.levels):
                hold.levels.append(level)
            return is_admitted

    def release(self, force: bool, task: object = None) -> None:
        def choose(levels: list[Level]) -> list[Level]:
            if (own := Level(task).siblings(levels)) or force or task in self.refused:
                return levels if force else own[-1:]
            return [it for it in levels if it not in self._blocks][-1:]

        if (hold := self.current()) is not None:
            self._end(hold, choose, finished=True)
        if force and self.thread_local:
            for hold in self._ours():
                if hold.thread() is None:
                    self._end(hold, list, finished=False)

    def undo(self, start: Level, finished: bool | None) -> None:
        """Ends `start`, or the first level that its caller has added since. It also completes a
        `release` that was interrupted. With `None`, `owner_died` stays as it was."""

        def choose(levels: list[Level]) -> list[Level]:
            return [it for it in start.siblings(levels) if it.number >= start.number][:1]

        for hold in self._ours():
            self._end(hold, choose, finished)

    def enter_block(self, task: object) -> None:
        """The level that `task` has just added is that of an `async with`."""
        self._blocks += self._levels_of(task)[-1:]

    def leave_block(self, task: object) -> bool:
        """Gives a block's level to `task`, which may be closing another's generator. Returns false
        if `task` then has nothing to release, because that was done inside the block."""
        if not self._blocks:
            return True
        leaver = Level(task)
        self._blocks.remove(level := (leaver.siblings(self._blocks) or self._blocks)[-1])
        level.caller, level.task = leaver.caller, leaver.task
        return bool(self._levels_of(task))

    def note_exception(self) -> None:
        """An exception that leaves the outermost block means that the work is unfinished."""
        if (hold := self.current()) is not None and len(hold.levels) == 1:
            hold.finished = False

    def _levels_of(self, task: object) -> list[Level]:
        return Level(task).siblings(hold.levels) if (hold := self.current()) else []

    def _ours(self) -> list[FileHold]:
        """Not those from before a fork, whose mutexes may be locked for good."""
        process = INTERPRETER.identity()[0]
        return [hold for hold in list(self._holds) if hold.caller[0] == process]

    def _end(
        self, hold: FileHold, choose: Callable[[list[Level]], list[Level]], finished: bool | None
    ) -> None:
        with hold.mutex:
            ended = choose(hold.levels)
            hold.levels = [it for it in hold.levels if it not in ended]
            if hold.levels:
                hold.lock.pass_to(hold.levels[0].task)
            else:
                hold.lock.close(hold.finished and finished)
                self._holds.discard(hold)
