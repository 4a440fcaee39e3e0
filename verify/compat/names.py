"""Uses every documented name of the Python package, with each keyword."""

import asyncio
import pickle

import anonlock


def has(thing: object, names: str) -> None:
    for name in names.split():
        getattr(thing, name)


has(anonlock, "BaseFileLock Hold MemberInfo Obstacle Pruned Request Snapshot __version__")
assert issubclass(anonlock.Timeout, TimeoutError)

lock = anonlock.Lock(lock_file="lock", timeout=-1, mode=0o600, blocking=True)
has(pickle.loads(pickle.dumps(lock)), "timeout blocking is_locked lock_counter lock_file")
with lock.acquire(timeout=60, blocking=True) as hold:
    has(hold, "owner_died slot")
    snapshot = anonlock.inspect("lock")
has(snapshot, "format path algorithm contenders data_bytes owner_died registers obstacles")
has(snapshot.members[0], "id pid user state slot slots command seconds carriers stopped")
has(snapshot.members[0], "permutation")
for request in lock.exclusive, lock.shared, lambda **options: lock.slot(2, **options):
    with request(timeout=60, blocking=True):
        pass
    request().acquire()
    lock.release(force=False)
    assert not lock.is_locked
lock.acquire()
lock.abandon()
lock(print)()

named = anonlock.Lock.named(name="named", timeout=-1, blocking=True)
anonlock.inspect_named(name="named")
has(anonlock.prune(path=".", older_than=0, dry_run=True)[0], "path outcome error")

options = dict(timeout=-1, mode=0o600, thread_local=False, blocking=True, is_singleton=False)
file_lock = anonlock.FileLock(lock_file="file", poll_interval=0.05, **options)
file_lock.acquire(timeout=60, poll_interval=0.05, blocking=True, cancel_check=lambda: False)
has(file_lock, "timeout blocking is_singleton is_locked lock_counter lock_file mode owner_died")
file_lock.release(force=True)
file_lock(print)()


async def main() -> None:
    async with named, lock.slot(2), anonlock.AsyncFileLock("file", **options) as held:
        await held.acquire(timeout=60)
        await held.release(force=False)


asyncio.run(main())
