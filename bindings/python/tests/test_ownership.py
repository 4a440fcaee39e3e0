"""Whose a hold is: among tasks, among threads, and when a signal or a fork comes between."""

import asyncio
import contextlib
import contextvars
import copy
import inspect
import os
import pickle
import sys
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import anonlock
from anonlock import AsyncFileLock, FileLock, Timeout
from common import FileScene, eventually, in_loop, in_thread


def wait_for(call, seconds=60):
    """As before Python 3.12, it runs the call in a task of its own."""
    return asyncio.wait_for(asyncio.ensure_future(call), seconds)


class Tasks(FileScene):
    def start_outside(self, function):
        """A task that is started before the hold. It returns a function that lets it run."""
        go = asyncio.Event()

        async def run():
            await go.wait()
            return await function()

        task = asyncio.create_task(run())
        return lambda: (go.set(), task)[1]

    @in_loop
    async def test_a_task_whose_wait_was_cancelled_releases_nothing(self):
        lock = AsyncFileLock(self.path)

        async def careless():
            try:
                await wait_for(lock.acquire(), 0.01)
            except asyncio.TimeoutError:
                await lock.release()

        first, second = self.start_outside(careless), self.start_outside(careless)
        async with lock:
            await first()
            self.assertFalse(self.is_free())
        await lock.acquire()
        await second()
        self.assertFalse(self.is_free())

    @in_loop
    async def test_another_task_can_end_a_bare_acquire_but_not_a_block(self):
        lock = AsyncFileLock(self.path)
        releases = [self.start_outside(lock.release) for _ in range(3)]
        async with lock:
            await releases.pop()()
            self.assertFalse(self.is_free())
        async with await lock.acquire():
            await releases.pop()()
            self.assertFalse(self.is_free())
        await lock.acquire()
        await releases.pop()()
        self.assertTrue(self.is_free())

    @in_loop
    async def test_a_hold_from_wait_for_is_the_callers(self):
        lock = AsyncFileLock(self.path, timeout=0.01)
        await wait_for(lock.acquire())
        async with lock:
            await wait_for(lock.acquire())
            self.assertEqual(lock.lock_counter, 3)
            await lock.release()
        with self.assertRaisesRegex(RuntimeError, "wait for itself"):
            await AsyncFileLock(self.path).acquire()
        await lock.release()
        self.assertTrue(self.is_free())

    @in_loop
    async def test_calls_that_are_under_way_at_once_take_turns(self):
        lock = AsyncFileLock(self.path)
        first, second = asyncio.create_task(lock.acquire()), asyncio.create_task(lock.acquire())
        await first
        self.assertFalse(second.done())
        await lock.release()
        await second
        self.assertEqual(lock.lock_counter, 1)

    @unittest.skipIf(sys.version_info < (3, 11), "create_task has no `context`")
    @in_loop
    async def test_tasks_that_share_a_context_take_turns(self):
        lock, context, inside = AsyncFileLock(self.path), contextvars.copy_context(), []

        async def work():
            inside.append(True)
            await asyncio.create_task(lock(asyncio.sleep)(0))  # It is started inside the hold.
            self.assertEqual(len(inside), 1)
            inside.pop()

        async def through_another_task():
            async with await wait_for(lock.acquire()), lock:
                await work()

        async def of_a_call():
            await asyncio.create_task(lock.acquire(), context=context)
            await work()
            await lock.release()

        for task in (lock(work), through_another_task, of_a_call):
            tasks = (lock(work), task, task, task)
            await asyncio.gather(*(asyncio.create_task(it(), context=context) for it in tasks))

    @in_loop
    async def test_a_parent_that_has_left_waits_for_its_child(self):
        lock, leave, order = AsyncFileLock(self.path), asyncio.Event(), []

        async def child():
            async with lock:
                await leave.wait()
                order.append("child")

        async with lock:
            task = asyncio.create_task(child())
            await asyncio.sleep(0)
        asyncio.get_running_loop().call_soon(leave.set)
        async with lock:
            order.append("parent")
        await task
        self.assertEqual(order, ["child", "parent"])

    @in_loop
    async def test_a_block_that_was_released_early_ends_no_later_hold(self):
        lock = AsyncFileLock(self.path)
        other = self.start_outside(lock.acquire)
        async with lock:
            await lock.release()
            await other()
        self.assertFalse(self.is_free())

    @in_loop
    async def test_a_block_can_be_left_in_another_task(self):
        lock = AsyncFileLock(self.path)
        await asyncio.create_task(lock.__aenter__())
        with self.assertRaises(Timeout):
            await lock.acquire(blocking=False)
        await lock.__aexit__(None, None, None)
        self.assertTrue(self.is_free())

    @in_loop
    async def test_a_release_that_another_task_runs_is_the_callers(self):
        lock = AsyncFileLock(self.path)
        async with lock:
            await asyncio.shield(lock.release())
            self.assertTrue(self.is_free())
            await lock.acquire()
        self.assertTrue(self.is_free())

        async def careless():
            try:
                await lock.acquire(blocking=False)
            except Timeout:
                await asyncio.shield(lock.release())

        other = self.start_outside(careless)
        await lock.acquire()
        await other()
        self.assertFalse(self.is_free())

    @in_loop
    async def test_a_block_takes_over_a_call_that_another_task_made(self):
        lock, inside, leave = AsyncFileLock(self.path), asyncio.Event(), asyncio.Event()

        async def work(call):
            async with await call:
                inside.set()
                await leave.wait()

        worker = asyncio.create_task(work(lock.acquire()))
        await inside.wait()
        with self.assertRaises(Timeout):
            await lock.acquire(0.01)
        asyncio.get_running_loop().call_soon(leave.set)
        async with lock:
            self.assertTrue(worker.done())

    @in_loop
    async def test_an_interrupted_acquire_leaves_no_false_hold(self):
        lock = AsyncFileLock(self.path)

        def interrupt(*_):
            if lock.is_locked:
                raise KeyboardInterrupt

        with self.assertRaises(KeyboardInterrupt):
            sys.setprofile(interrupt)
            await lock.acquire()
        self.assertEqual((lock.is_locked, self.is_free()), (False, True))

    @in_loop
    async def test_a_cancelled_call_does_not_end_its_callers_later_one(self):
        lock = AsyncFileLock(self.path)
        waiting = asyncio.create_task(lock.acquire())
        await lock.acquire()
        await asyncio.sleep(0)
        waiting.cancel()
        await asyncio.wait([waiting])
        self.assertEqual((lock.lock_counter, self.is_free()), (1, False))

    @in_loop
    async def test_its_methods_pass_for_coroutine_functions(self):
        lock = AsyncFileLock(self.path)
        for name in ("acquire", "release"):
            for method in (getattr(lock, name), getattr(AsyncFileLock, name)):
                self.assertTrue(inspect.iscoroutinefunction(method))
                self.assertTrue(sys.version_info >= (3, 14) or asyncio.iscoroutinefunction(method))
            for double in (
                mock.create_autospec(AsyncFileLock, instance=True),
                mock.create_autospec(lock),
                mock.Mock(spec=AsyncFileLock),
            ):
                await getattr(double, name)(1)
                getattr(double, name).assert_awaited_once_with(1)
            for autospec in (None, True):
                with mock.patch.object(AsyncFileLock, name, autospec=autospec) as patched:
                    await getattr(lock, name)()
                patched.assert_awaited_once()
        self.assertEqual(list(inspect.signature(lock.release).parameters), ["force"])
        self.assertIs(pickle.loads(pickle.dumps(AsyncFileLock.acquire)), AsyncFileLock.acquire)

    def test_a_paused_loop_holds_up_no_other_thread_or_loop(self):
        lock = AsyncFileLock(self.path)

        async def enter():
            async with AsyncFileLock(self.path, timeout=10):
                pass

        with contextlib.closing(asyncio.new_event_loop()) as loop:
            for other in (FileLock(self.path, timeout=10)(int), lambda: asyncio.run(enter())):
                holder, task = self.holder(), loop.create_task(lock.acquire())
                loop.run_until_complete(asyncio.to_thread(eventually, self.waiters))
                holder.communicate()
                in_thread(other)
                loop.run_until_complete(task)
                loop.run_until_complete(lock.release())


class Threads(FileScene):
    def suspended_in(self, block):
        def generator():
            with block():
                yield

        in_thread((suspended := generator()).__next__)
        return suspended

    def test_a_block_can_be_left_in_another_thread(self):
        lock, file_lock = anonlock.Lock(self.path), FileLock(self.path)
        for block in (
            lambda: lock,
            lock.acquire,
            lock.shared,
            lambda: file_lock,
            file_lock.acquire,
        ):
            generator = self.suspended_in(block)
            self.assertFalse(self.is_free())
            next(generator, None)
            self.assertTrue(self.is_free())

    def test_leaving_another_threads_slot_keeps_ones_own(self):
        lock = anonlock.Lock(self.path)
        generator = self.suspended_in(lambda: lock.slot(2))
        with lock.slot(2):
            next(generator, None)
            self.assertTrue(lock.is_locked and self.is_free("-j", "2"))

    def test_it_is_an_error_if_several_threads_could_be_meant(self):
        request = anonlock.Lock(self.path).shared()
        generators = [self.suspended_in(lambda: request) for _ in range(2)]
        for generator in generators:
            self.assertRaisesRegex(RuntimeError, "several threads", next, generator)

    def test_a_block_that_was_released_early_ends_no_other_threads_hold(self):
        for lock in (anonlock.Lock(self.path), FileLock(self.path)):
            with lock:
                lock.release()
                generator = self.suspended_in(lambda lock=lock: lock)
            self.assertFalse(self.is_free())
            generator.close()

    # CPython's own bugs 74174 and 148874, which threading.Lock suffers too.
    @unittest.skipIf(sys.version_info[:2] in ((3, 9), (3, 14)), "this Python can skip any __exit__")
    def test_ctrl_c_at_any_instant_leaves_nothing_held(self):
        output = self.output_of("""
            import random, signal
            signal.signal(signal.SIGALRM, signal.default_int_handler)
            def work(lock):
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 1e-3))
                while True:
                    with lock:
                        pass
            path, other = lock.lock_file, anonlock.Lock(lock.lock_file, blocking=False)
            for lock in (lock, *(anonlock.FileLock(path, thread_local=it) for it in (1, 0))):
                for _ in range(500):
                    try:
                        work(lock)
                    except KeyboardInterrupt:
                        with other:
                            assert not lock.is_locked
            print("never")
        """)
        self.assertEqual(output, "never\n")

    def test_an_interrupted_acquire_spares_a_thread_that_has_joined(self):
        lock = FileLock(self.path, thread_local=False)

        def interrupt(*_):
            if lock.is_locked:
                in_thread(lock.acquire)
                raise KeyboardInterrupt

        with self.assertRaises(KeyboardInterrupt):
            sys.setprofile(interrupt)
            lock.acquire()
        self.assertEqual((lock.lock_counter, self.is_free()), (1, False))

    def test_a_child_of_a_busy_process_can_force_a_release(self):
        output = self.output_of("""
            import os, signal, threading, warnings
            warnings.simplefilter("ignore")  # of a fork beside threads
            lock, paused, forked = anonlock.FileLock(lock.lock_file), *[
                threading.Semaphore(0) for _ in range(2)
            ]
            def pause(*_):
                paused.release()
                forked.acquire()
            def work():
                lock.acquire()
                sys.setprofile(pause)  # So there is a fork at each call and return in the release.
                lock.release()
                sys.setprofile(None)
                finished.set()
                paused.release()
            finished = threading.Event()
            threading.Thread(target=work, daemon=True).start()
            while paused.acquire() and not finished.is_set():
                if (child := os.fork()) == 0:
                    signal.alarm(10)
                    lock.release(force=True)
                    os._exit(0)
                assert os.waitpid(child, 0)[1] == 0
                forked.release()
            print("returned")
        """)
        self.assertEqual(output, "returned\n")

    def test_threads_with_small_stacks_can_wait(self):
        self.addCleanup(threading.stack_size, threading.stack_size(1 << 16))
        holder = self.holder()
        with ThreadPoolExecutor(2) as threads:
            locks = (anonlock.Lock(self.path), FileLock(self.path))
            waits = [threads.submit(lock(int)) for lock in locks]
            eventually(lambda: self.waiters() == 2)
            holder.stdin.close()
        self.assertEqual([wait.result() for wait in waits], [0, 0])


class Objects(FileScene):
    def test_a_singleton_keeps_to_its_file_after_a_chdir(self):
        self.addCleanup(os.chdir, os.getcwd())
        os.chdir(self.directory)
        lock = FileLock("lock", is_singleton=True)
        os.mkdir("elsewhere")
        os.chdir("elsewhere")
        with FileLock(self.path, is_singleton=True) as same:
            self.assertIs(same, lock)
            self.assertFalse(self.is_free())
        self.assertIsNot(FileLock("lock", is_singleton=True), lock)

    def test_a_singleton_does_not_make_other_locks_look_at_their_paths(self):
        singleton = FileLock(self.path, is_singleton=True)
        self.addCleanup(os.chdir, os.getcwd())
        os.mkdir(gone := f"{self.directory}/gone")
        os.chdir(gone)
        os.rmdir(gone)
        self.assertIsNot(FileLock("lock"), singleton)

    def test_a_singleton_is_initialised_once(self):
        calls = []

        class Keyed(FileLock):
            def __init__(self, directory, key, is_singleton=True):
                calls.append(key)
                super().__init__(f"{directory}/{key}", is_singleton=is_singleton)

        for key, options in {"a": {"is_singleton": True}, "b": {}}.items():
            first = Keyed(self.directory, key, **options)
            other = Keyed(self.directory, key + "2", **options)
            self.assertIs(Keyed(self.directory + "/.", key, **options), first)
            self.assertIs(Keyed(self.directory, key + "2", **options), other)
        self.assertEqual(calls, ["a", "a2", "b", "b2"])

    def test_a_lock_that_is_not_thread_local_can_be_copied(self):
        for lock in (FileLock(self.path, 3, thread_local=False), AsyncFileLock(self.path, 3)):
            pickles = [pickle.dumps(lock, protocol) for protocol in (0, None)]
            for twin in (copy.deepcopy(lock), *map(pickle.loads, pickles)):
                self.assertEqual((twin.lock_file, twin.timeout), (self.path, 3))
