"""Inspecting and pruning locks, as the `anonlock` command does."""

from __future__ import annotations

import os
from types import SimpleNamespace
from typing import Any

from . import _native


class MemberInfo(SimpleNamespace):
    """One user of a lock. The attributes are the keys of a member in `anonlock dump --json`."""

    __module__ = "anonlock"

    id: int
    pid: int
    user: str | None
    state: str
    slot: int | None
    slots: list[int]
    wants: dict[str, Any] | None
    behind: list[int]
    urgent: bool
    time_limit: float | None
    being_ended: bool
    command: str
    seconds: float | None
    carriers: list[int]
    stopped: bool
    permutation: list[int]


class Obstacle(SimpleNamespace):
    """Something other than a holder that would keep a job waiting."""

    __module__ = "anonlock"

    kind: str
    pids: list[int]


class Snapshot(SimpleNamespace):
    """The state of a lock. The attributes are the keys of `anonlock dump --json`."""

    __module__ = "anonlock"

    format: int
    path: str
    algorithm: str
    contenders: int
    data_bytes: int
    owner_died: bool
    registers: list[int | None]
    members: list[MemberInfo]
    obstacles: list[Obstacle]


class Pruned(SimpleNamespace):
    """What `prune` did with one file. `error` is set if the outcome is "failed"."""

    __module__ = "anonlock"

    path: str
    outcome: str
    error: OSError | None


def inspect(path: str | bytes | os.PathLike[str] | os.PathLike[bytes]) -> Snapshot:
    """Who holds the lock, and who waits. It never creates, changes or waits for the lock."""
    return _snapshot(*_native.inspect(os.fsdecode(path)))


def inspect_named(name: str) -> Snapshot:
    """Like `inspect`, for the lock of `Lock.named(name)`."""
    return _snapshot(*_native.inspect_named(name))


def prune(
    path: str | bytes | os.PathLike[str] | os.PathLike[bytes] | None = None,
    *,
    older_than: float = 0,
    dry_run: bool = False,
) -> list[Pruned]:
    """Removes the lock at `path` if it is idle, or the idle locks in that directory, to any depth.

    Without a path it takes this user's named locks. It keeps a lock that was modified less than
    `older_than` seconds ago. It is safe while others use the locks.
    """
    if not older_than >= 0:
        raise ValueError(f"older_than must be a number of seconds from 0 up, not {older_than}")
    found = _native.prune(None if path is None else os.fsdecode(path), older_than, bool(dry_run))
    return [Pruned(path=path, outcome=outcome, error=error) for path, outcome, error in found]


def _snapshot(path: str, dump: str) -> Snapshot:
    import json  # Most programs do not need it.

    snapshot = Snapshot(**json.loads(dump) | {"path": path})
    fields = vars(snapshot)
    snapshot.members = [MemberInfo(**member) for member in fields["members"]]
    snapshot.obstacles = [Obstacle(**obstacle) for obstacle in fields["obstacles"]]
    return snapshot
