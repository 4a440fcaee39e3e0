"""Each feature of the Python package beside its peer. Run it through `scripts/bench python`.

The argument is a directory for the lock files. `ROW` chooses the rows that contain that text.
"""

from __future__ import annotations

import asyncio
import importlib.metadata
import itertools
import mmap
import multiprocessing
import os
import pathlib
import pickle
import platform
import shutil
import statistics
import sys
import threading
import time
import timeit
from typing import Any, Callable

import anonlock
import filelock

Make = Callable[[], Any]
Measure = Callable[[Make], float]
DIRECTORY = sys.argv[1]
FORK = multiprocessing.get_context("fork")
NUMBERS = itertools.count()


def path(name: str = "") -> str:
    """Without a name, a new path each time."""
    return f"{DIRECTORY}/python.{name or next(NUMBERS)}"


def lock() -> anonlock.Lock:
    return anonlock.Lock(path("lock"))


def file_lock() -> anonlock.FileLock:
    return anonlock.FileLock(path("file-lock"))


def their_file_lock() -> filelock.BaseFileLock:
    return filelock.FileLock(path("filelock"))


def inherited(primitive: object) -> Make:
    return lambda: primitive


def alone(statement: str, set_up: str = "") -> Measure:
    """Nanoseconds for a statement about `it`, as `python -m timeit` gives: the best of three."""

    def measure(make: Make) -> float:
        timer = timeit.Timer(statement, f"it = make()\n{set_up}", globals={"make": make})
        turns = max(10, int(0.005 * 10 / timer.timeit(10)))
        return min(timer.repeat(3, turns)) / turns * 1e9

    return measure


def in_tasks(tasks: int, turns: int) -> Measure:
    """Nanoseconds for an `async with`. If there are several tasks, each yields inside it."""

    async def work(it: Any) -> None:  # noqa: ANN401
        for _ in range(turns):
            async with it:
                if tasks > 1:
                    await asyncio.sleep(0)

    async def run(make: Make) -> float:
        it, start = make(), time.perf_counter()
        await asyncio.gather(*(work(it) for _ in range(tasks)))
        return (time.perf_counter() - start) / (tasks * turns) * 1e9

    return lambda make: min(asyncio.run(run(make)) for _ in range(3))


def contended(workers: int, start: Callable[..., Any], is_exclusive: bool = True) -> Measure:
    """Nanoseconds for each turn, among processes or threads that add to a shared counter."""

    def measure(make: Make) -> float:
        counters = memoryview(mmap.mmap(-1, 4096)).cast("Q")
        ready, seconds = FORK.Barrier(workers), 0.2

        def work(own: int) -> None:
            it, turns = make(), 0
            ready.wait()
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                with it:
                    counters[0] += 1
                turns += 1
            counters[own] = turns

        started = [start(target=work, args=(own + 1,)) for own in range(workers)]
        for worker in started:
            worker.start()
        for worker in started:
            worker.join()
        turns = counters[1 : workers + 1]
        assert all(turns) and (counters[0] == sum(turns) or not is_exclusive)
        return seconds / sum(turns) * 1e9

    return measure


def handover(make: Make) -> float:
    """Nanoseconds from a release until a process that has waited for about 20 ms is inside."""
    it, (receiver, sender) = make(), FORK.Pipe()

    def wait() -> None:
        own = make()
        sender.recv()
        with own:
            sender.send(time.monotonic_ns())

    waiter = FORK.Process(target=wait)
    waiter.start()
    with it:
        receiver.send(None)
        time.sleep(0.015 + os.urandom(1)[0] / 25_600)
        released = time.monotonic_ns()
    entered: int = receiver.recv()
    waiter.join()
    return entered - released


def among_handles(handles: int) -> Measure:
    """Nanoseconds to look at a lock that so many handles have open."""

    def measure(look: Make) -> float:
        _open = [lock() for _ in range(handles)]
        return min(timeit.repeat(look, number=1, repeat=3)) * 1e9

    return measure


def clearing(files: int) -> Measure:
    """Nanoseconds for each file of a directory of idle locks."""

    def measure(make: Make) -> float:
        os.mkdir(directory := path())
        for number in range(files):
            anonlock.Lock(f"{directory}/{number}")
        return timeit.timeit(lambda: make()(directory), number=1) / files * 1e9

    return measure


def row(work: str, measure: Measure, ours: Make, peer: str, theirs: Make, rounds: int = 7) -> None:
    """Measures both rivals once a round, and swaps their order each time."""
    if os.environ.get("ROW", "") not in work:
        return
    results: list[list[float]] = [[], []]
    for turn in range(2 * rounds):
        rival = (turn + turn // 2) % 2
        results[rival].append(measure((ours, theirs)[rival]))
    ratios = sorted(our / their for our, their in zip(*results))
    times = " | ".join(f"{statistics.median(figures):,.0f}" for figures in results)
    spread = f"{statistics.median(ratios):.2f}× ({ratios[0]:.2f}–{ratios[-1]:.2f})"
    print(f"| {work} | {peer} | {times} | {spread} |", flush=True)


def lock_rows() -> None:
    peer, block = ("`multiprocessing.Lock`", inherited(FORK.Lock())), alone("with it: pass")
    row("`with lock:`", block, lock, *peer, rounds=15)
    row("`acquire()` and `release()`", alone("it.acquire(); it.release()"), lock, *peer)
    row("`with readers:`", block, lambda: lock().shared(), *peer)
    row("4 processes", contended(4, FORK.Process), lock, *peer, rounds=5)
    row("4 threads", contended(4, threading.Thread), inherited(lock()), *peer, rounds=5)
    row("from a release to a sleeper's entry", handover, lock, *peer, rounds=15)
    nested = alone("with it: pass", "it.acquire()")
    row("a nested `with lock:`", nested, lock, "`multiprocessing.RLock`", FORK.RLock)
    copy = pickle.dumps(lock())
    row(
        "unpickling a `Lock`",
        alone("it()"),
        lambda: lambda: pickle.loads(copy),
        "`Lock()`",
        lambda: lock,
    )


def slot_rows() -> None:
    def slots(count: int) -> tuple[Make, str, Make]:
        return (
            lambda: lock().slot(count),
            "`multiprocessing.Semaphore`",
            lambda: FORK.Semaphore(count),
        )

    row("`with slots:`", alone("with it: pass"), *slots(4), rounds=15)
    for count in (4, 50):
        last = alone("it.acquire(); it.release()", f"for _ in range({count - 1}): it.acquire()")
        row(f"`acquire()` and `release()` of the last of {count} slots", last, *slots(count))
    rivals = (*slots(2)[:2], inherited(FORK.Semaphore(2)))
    row("6 processes on 2 slots", contended(6, FORK.Process, False), *rivals, rounds=5)


def task_rows() -> None:
    peer = ("`asyncio.Lock`", asyncio.Lock)
    row("`async with lock:`", in_tasks(1, 1000), lock, *peer, rounds=15)
    row("1,000 tasks", in_tasks(1000, 2), lock, *peer, rounds=5)
    slots = (lambda: lock().slot(4), "`asyncio.Semaphore`", lambda: asyncio.Semaphore(4))
    row("`async with slots:`", in_tasks(1, 1000), *slots)
    row("1,000 tasks on 4 slots", in_tasks(1000, 2), *slots, rounds=5)


def file_lock_rows() -> None:
    rivals = (file_lock, "filelock", their_file_lock)
    row("`FileLock`", alone("with it: pass"), *rivals)
    new = (
        lambda: lambda: anonlock.FileLock(path()),
        "filelock",
        lambda: lambda: filelock.FileLock(path()),
    )
    row("`FileLock`, a new path each time", alone("with it(): pass"), *new)
    row("`FileLock`, 4 processes", contended(4, FORK.Process), *rivals, rounds=5)
    row("`FileLock`, from a release to a sleeper's entry", handover, *rivals)
    ours = anonlock.AsyncFileLock(path("file-lock"))
    row(
        "`AsyncFileLock`",
        in_tasks(1, 100),
        lambda: ours,
        "filelock",
        lambda: filelock.AsyncFileLock(path("filelock")),
    )


def tool_rows() -> None:
    listing = ("reading `/proc/locks`", pathlib.Path("/proc/locks").read_bytes)
    for count in (10, 200):
        looking = among_handles(count)
        row(
            f"`inspect`, {count} handles",
            looking,
            lambda: anonlock.inspect(path("lock")),
            *listing,
            rounds=3,
        )
    for count in (100, 1000):
        rivals = (lambda: anonlock.prune, "`shutil.rmtree`", lambda: shutil.rmtree)
        row(f"`prune`, each of {count:,} files", clearing(count), *rivals, rounds=3)


print(f"\nPython {platform.python_version()}, filelock {importlib.metadata.version('filelock')}\n")
print("| work | peer | anonlock, ns | peer, ns | ratio |\n" + "|---" * 5 + "|")
for rows in (lock_rows, slot_rows, task_rows, file_lock_rows, tool_rows):
    rows()
