"""Who holds a `FileLock` or an `AsyncFileLock`, and how many times over. Only this module knows.

The rule:

- A hold is the calling thread's or greenlet's. Without `thread_local` it is the object's.
- Each `acquire()` adds a *level* to the hold, which ends with its last level.
- A level is the task's that called `acquire()`, whichever task ran the call. While it lasts, that
  task may add levels, and so may those that were started inside it. Other tasks wait, even those
  that run in the same `Context`.
- `release()` ends the caller's own level, whichever task runs it. A caller that has none may end
  another's, but not that of an `async with`, and not if its own `acquire()` failed.
"""

from __future__ import annotations

import contextlib
import contextvars
import itertools
import threading
import weakref

from . import _native
from ._interpreter import INTERPRETER, task_number

_numbers = itertools.count()
_per_thread = threading.local()
# The levels that this task added, or was started inside.
_in_context: contextvars.ContextVar[tuple[weakref.ref[Level], ...]]
_in_context = contextvars.ContextVar("anonlock_levels", default=())
_probe = contextvars.ContextVar[None]("anonlock_probe")


class Level:
    # The task that ran the `acquire()`, and a token of the context in which it did.
    runner: int | None
    token: contextvars.Token[None]
    rivals: tuple[weakref.ref[Level], ...] = ()

    def __init__(self, task: int | None = None) -> None:
        self.number, self.caller, self.task = next(_numbers), INTERPRETER.identity(), task

    def admits(self, new: Level) -> bool:
        """Two calls that a task has under way at once take turns."""
        if new.task is None or self.task == new.task and self.number < new.number:
            return True
        return weakref.ref(self) in _in_context.get() and weakref.ref(self) not in new.rivals

    def note_rivals(self, task: int | None) -> None:
        """Finds the levels that are in the running `task`'s context only because another task has
        that very context too. A task that is started inside a level has a copy."""
        for known in _in_context.get():
            if (level := known()) is not None and level.runner != task:
                with contextlib.suppress(ValueError, RuntimeError):
                    _probe.reset(level.token)  # It fails in any other context.
                    level.token, self.rivals = _probe.set(None), (*self.rivals, known)


def _own(levels: list[Level], caller: object, task: int | None) -> list[Level]:
    return [it for it in levels if it.task == task and it.caller == caller]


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
        for hold in list(self._holds):
            caller = INTERPRETER.identity()
            is_ours = hold.caller == caller if self.thread_local else hold.caller[0] == caller[0]
            if is_ours and hold.levels:
                return hold
        return None

    def begin(self, level: Level, lock: _native.OpenLock, owner_died: bool) -> None:
        level.caller = INTERPRETER.identity()  # There may have been a fork during the wait.
        if level.task is not None:
            lock.pass_to(level.task)
        self._holds.add(FileHold(lock, owner_died, level))

    def has_begun(self, lock: _native.OpenLock | None) -> bool:
        return any(hold.lock is lock for hold in self._ours())

    def grant(self, level: Level, task: object, runner: int | None) -> None:
        """Lets `task`, and the tasks that are started from here on, come in under `level`."""
        level.number, level.runner, level.token = next(_numbers), runner, _probe.set(None)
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
        if (hold := self.current()) is not None:
            with hold.mutex:
                ended = hold.levels
                if not force and (len(ended) > 1 or task is not None):
                    ended = self._releasable(ended, task)[-1:]
                self._end(hold, ended, finished=True)
        if force and self.thread_local:
            for hold in self._ours():
                if hold.thread() is None:
                    with hold.mutex:
                        self._end(hold, hold.levels, finished=False)

    def undo(self, start: Level, finished: bool | None) -> None:
        """Ends `start`, or the first level that its thread has added since. It also completes a
        `release` that was interrupted. With `None`, `owner_died` stays as it was."""
        for hold in self._ours():
            with hold.mutex:
                own = _own(hold.levels, start.caller, None) if start.task is None else [start]
                self._end(hold, [it for it in own if it.number >= start.number][:1], finished)

    def enter_block(self, task: object, level: Level | None = None) -> None:
        """`level`, or the one that `task` has just added, is that of `task`'s `async with`."""
        if level is not None:
            level.task = task_number(task)
            if (hold := self.current()) is not None and hold.levels[:1] == [level]:
                hold.lock.pass_to(level.task)
        self._blocks += self._levels_of(task)[-1:]

    def leave_block(self, task: object) -> bool:
        """Gives a block's level to `task`, which may be closing another's generator. Returns false
        if `task` then has nothing to release, because that was done inside the block."""
        if not self._blocks:
            return True
        leaver = INTERPRETER.identity(), task_number(task)
        self._blocks.remove(level := (_own(self._blocks, *leaver) or self._blocks)[-1])
        level.caller, level.task = leaver
        return bool(self._levels_of(task))

    def note_exception(self) -> None:
        """An exception that leaves the outermost block means that the work is unfinished."""
        if (hold := self.current()) is not None and len(hold.levels) == 1:
            hold.finished = False

    def _levels_of(self, task: object) -> list[Level]:
        hold = self.current()
        return _own(hold.levels, INTERPRETER.identity(), task_number(task)) if hold else []

    def _releasable(self, levels: list[Level], task: object) -> list[Level]:
        if (own := self._levels_of(task)) or task in self.refused:
            return own
        return [it for it in levels if it not in self._blocks]

    def _ours(self) -> list[FileHold]:
        """Not those from before a fork, whose mutexes may be locked for good."""
        process = INTERPRETER.identity()[0]
        return [hold for hold in list(self._holds) if hold.caller[0] == process]

    def _end(self, hold: FileHold, ended: list[Level], finished: bool | None) -> None:
        """The caller has the hold's mutex."""
        hold.levels = [] if ended is hold.levels else [it for it in hold.levels if it not in ended]
        if hold.levels:
            hold.lock.pass_to(hold.levels[0].task)
        else:
            hold.lock.close(hold.finished and finished)
            self._holds.discard(hold)
