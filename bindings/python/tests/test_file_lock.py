"""`FileLock` and `AsyncFileLock`."""

import asyncio
import contextlib
import fcntl
import os
import pathlib
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import anonlock
from anonlock import AsyncFileLock, FileLock, Timeout
from common import FileScene, as_root, can_take, descriptors, eventually, in_loop, in_thread


class Files(FileScene):
    def test_the_file_is_open_only_during_a_hold(self):
        before, path = descriptors(), pathlib.Path(self.directory, "new/deep/lock")
        locks = [FileLock(path) for _ in range(2000)]
        self.assertEqual(os.listdir(self.directory), ["lock"])
        with locks[0] as name, name:
            self.assertIs(name, locks[0])
            self.assertTrue(path.exists())
        self.assertEqual(descriptors(), before)

    def test_an_exception_that_is_kept_keeps_no_descriptor(self):
        self.holder()
        before = descriptors()
        try:
            FileLock(self.path).acquire(timeout=0.01)
        except Timeout as error:
            eventually(lambda: descriptors() == before)
            self.assertEqual(error.lock_file, self.path)
        else:
            self.fail("it was not held")

    def test_the_file_and_its_directory_can_go_between_uses(self):
        lock = FileLock(self.directory + "/cache/lock", blocking=False)
        for remove in (os.remove, lambda path: shutil.rmtree(os.path.dirname(path)), os.remove):
            with lock:
                self.assertTrue(lock.is_locked)
            remove(lock.lock_file)

    def test_a_deleted_file_is_held_until_it_is_released(self):
        holder, lock = self.holder(), FileLock(self.path)
        os.remove(self.path)
        self.assertRaises(Timeout, lock.acquire, blocking=False)
        with lock.acquire(cancel_check=holder.kill):
            self.assertFalse(self.is_free())
            os.remove(self.path)
            self.assertRaisesRegex(RuntimeError, "wait for itself", FileLock(self.path).acquire)

    def test_processes_and_threads_that_delete_the_file_lose_no_count(self):
        for inside, outside in (
            ("os.remove(path)", "pass"),
            ("pass", "pathlib.Path(path).unlink(missing_ok=True)"),
        ):
            counter = pathlib.Path(self.directory, "counter")
            counter.write_text("0")
            script = f"""
                import concurrent.futures, os, pathlib
                path, counter = lock.lock_file + "2", pathlib.Path({str(counter)!r})
                def count(_):
                    with anonlock.FileLock(path):
                        {inside}
                        counter.write_text(str(int(counter.read_text()) + 1))
                    {outside}
                list(concurrent.futures.ThreadPoolExecutor(3).map(count, range(100)))
            """
            with ThreadPoolExecutor(3) as threads:
                list(threads.map(self.output_of, [script] * 3))
            self.assertEqual(counter.read_text(), "300")

    def test_a_waiter_survives_a_truncation(self):
        holder = self.holder()

        def harm():
            eventually(self.waiters)
            os.truncate(self.path, 0)
            holder.kill()

        threading.Thread(target=harm).start()
        with FileLock(self.path):
            self.assertFalse(self.is_free())

    def test_a_path_that_cannot_be_a_lock_is_an_error_of_acquire(self):
        os.symlink(self.directory + "/missing/lock", self.path + ".dangling")
        for path, error in {
            self.path + "/lock": NotADirectoryError,
            self.directory: IsADirectoryError,
            self.path + ".dangling": FileNotFoundError,
        }.items():
            self.assertRaises(error, FileLock(path).acquire)

    def test_ones_own_link_is_followed(self):
        os.symlink("lock", self.path + ".link")
        with FileLock(self.path + ".link"):
            self.assertFalse(self.is_free())

    @as_root
    def test_another_users_link_is_refused(self):
        empty = pathlib.Path(self.directory, "empty")
        empty.touch(0o600)
        for target in ("empty", "missing"):
            theirs, ours = f"{self.path}.to-{target}", f"{self.path}.to-link-to-{target}"
            os.symlink(target, theirs)
            os.lchown(theirs, 65534, 65534)
            os.symlink(theirs, ours)
            for path in (theirs, ours):
                with self.assertRaisesRegex(PermissionError, "another user's"):
                    FileLock(path, mode=0o666).acquire()
        self.assertEqual((empty.stat().st_size, empty.stat().st_mode & 0o777), (0, 0o600))
        self.assertFalse(empty.with_name("missing").exists())

    def test_a_new_file_gets_its_mode(self):
        with FileLock(self.path + "2", mode=0o666) as lock:
            self.assertEqual((os.stat(lock.lock_file).st_mode & 0o777, lock.mode), (0o666, 0o666))
        self.assertFalse(FileLock(self.path, mode=-1).has_explicit_mode)


class Holds(FileScene):
    def test_acquisitions_are_counted(self):
        lock = FileLock(self.path)
        lock.release()
        lock.acquire()
        with lock.acquire(1, 0.1) as name:
            self.assertEqual((name, lock.lock_counter), (lock, 2))
        self.assertFalse(self.is_free())
        lock.acquire()
        lock.release(force=True)
        self.assertEqual((lock.is_locked, lock.lock_counter), (False, 0))
        self.assertFalse(self.owner_died())

    def test_unfinished_work_is_reported(self):
        lock = FileLock(self.path)
        self.holder().kill()
        with lock:
            self.assertTrue(lock.owner_died)
            with self.assertRaises(KeyError), lock:
                raise KeyError
        self.assertFalse(lock.owner_died or self.owner_died())
        for block in (lambda: lock, lock.acquire):
            with self.assertRaises(KeyError), block():
                raise KeyError
            with lock:
                self.assertTrue(lock.owner_died)

    def test_an_object_that_is_dropped_lets_go(self):
        FileLock(self.path).acquire()
        self.assertTrue(self.is_free())

    def test_waiters_take_turns(self):
        script = """
            with anonlock.FileLock(lock.lock_file), open(lock.lock_file + ".log", "a") as log:
                log.write("{}")
        """
        with FileLock(self.path):
            waiters = []
            for number in range(6):
                waiters.append(self.python(script.format(number)))
                eventually(lambda: self.waiters() == len(waiters))
        self.assertEqual([waiter.wait() for waiter in waiters], [0] * 6)
        self.assertEqual(pathlib.Path(self.path + ".log").read_text(), "012345")

    def test_a_wait_ends_at_its_timeout_or_when_it_is_cancelled(self):
        self.holder()
        lock, answers = FileLock(self.path, poll_interval=0.001), [True, False, False]
        self.assertRaises(Timeout, lock.acquire, cancel_check=answers.pop)
        self.assertEqual(answers, [])
        for options in ({"timeout": 0.01}, {"timeout": 0}, {"blocking": 0}):
            self.assertRaises(Timeout, lock.acquire, **options)
            self.assertRaises(Timeout, FileLock(self.path, **options).acquire)
        lock.timeout = 0.01
        self.assertRaises(Timeout, lock.acquire)
        self.assertEqual((self.waiters(), in_thread(lambda: lock.timeout)), (0, -1))

    def test_a_hold_is_its_threads_until_that_has_ended(self):
        lock = FileLock(self.path)
        with ThreadPoolExecutor(1) as thread:
            thread.submit(lock.acquire).result()
            lock.release(force=True)
            self.assertFalse(lock.is_locked or can_take(lock))
        lock.release(force=True)
        self.assertTrue(self.owner_died())

    def test_without_thread_local_the_hold_is_the_objects(self):
        holder, lock = self.holder(), FileLock(self.path, thread_local=False)
        with ThreadPoolExecutor(2) as threads:
            waits = [threads.submit(lock.acquire) for _ in range(2)]
            eventually(self.waiters)
            holder.stdin.close()
        self.assertEqual([wait.exception() for wait in waits], [None, None])
        lock.release()
        self.assertFalse(self.is_free())
        lock.release()
        self.assertTrue(self.is_free())

    def test_a_child_does_not_inherit_the_hold(self):
        def child():
            self.assertFalse(lock.is_locked or can_take(lock))
            lock.release(force=True)

        for thread_local in (True, False):
            with FileLock(self.path, thread_local=thread_local) as lock:
                self.fork(child)()
                self.assertFalse(self.is_free())

    def test_a_singleton_is_one_object_for_each_path(self):
        lock = FileLock(self.path, is_singleton=True)
        self.assertIs(FileLock(self.directory + "/./lock", is_singleton=True), lock)
        self.assertIsNot(FileLock(self.path), lock)
        self.assertIsNot(AsyncFileLock(self.path, is_singleton=True), lock)
        self.assertRaisesRegex(ValueError, "timeout", FileLock, self.path, 3, is_singleton=True)

    def test_a_singleton_is_compared_as_it_is_now(self):
        lock = FileLock(self.path, is_singleton=True)
        self.assertIs(FileLock(self.path, -5, is_singleton=True), lock)
        lock.timeout = 3
        self.assertIs(FileLock(self.path, 3, is_singleton=True), lock)
        self.assertRaisesRegex(ValueError, "timeout", FileLock, self.path, is_singleton=True)

    def test_dump_shows_how_long_it_has_been_held(self):
        start = time.time()
        with FileLock(self.path):
            [member] = anonlock.inspect(self.path).members
        self.assertTrue(0 <= member.seconds <= time.time() - start + 1e-5)

    def test_it_decorates(self):
        self.assertFalse(FileLock(self.path)(self.is_free)())
        self.assertRaises(TypeError, FileLock(self.path), asyncio.sleep)
        self.assertRaises(TypeError, AsyncFileLock(self.path), self.is_free)

    def test_a_block_calls_the_methods_of_a_subclass(self):
        class Tidy(FileLock):
            def __init__(self, directory):
                super().__init__(directory + "/lock")

            def release(self, force=False):
                os.remove(self.lock_file)
                super().release(force)

        with Tidy(self.directory):
            self.assertFalse(self.is_free())
        self.assertEqual(os.listdir(self.directory), [])

    def test_an_option_that_cannot_be_honoured_is_refused_by_name(self):
        FileLock(self.path, lifetime=None, preserve_lock_file=True)
        AsyncFileLock(self.path, run_in_executor=False)
        for name, value in {
            "lifetime": 5,
            "on_acquired": print,
            "executor": None,
            "mode": 0o444,
            "poll_interval": -1,
            "timeout": float("nan"),
        }.items():
            with self.assertRaisesRegex((TypeError, ValueError), name):
                FileLock(self.path, **{name: value})


class Flock(FileScene):
    def can_flock(self, operation=fcntl.LOCK_SH):
        with open(self.path) as file, contextlib.suppress(BlockingIOError):
            return fcntl.flock(file, operation | fcntl.LOCK_NB) is None

    def test_it_and_a_shared_flock_exclude_each_other(self):
        with FileLock(self.path) as lock:
            self.assertFalse(self.can_flock())
            self.assertEqual(anonlock.inspect(self.path).obstacles, [])
        self.assertTrue(self.can_flock())
        with open(self.path) as reader:
            fcntl.flock(reader, fcntl.LOCK_SH)
            self.assertRaises(Timeout, lock.acquire, blocking=False)
            with lock.acquire(cancel_check=reader.close):
                self.assertTrue(reader.closed)

    def test_a_try_outwaits_the_shared_flock_with_which_dump_looks(self):
        with open(self.path) as looker:
            fcntl.flock(looker, fcntl.LOCK_SH)
            with FileLock(self.path).acquire(blocking=False, cancel_check=looker.close):
                self.assertTrue(looker.closed)

    def test_holders_exclude_each_other_without_it(self):
        with mock.patch("anonlock._native.OpenLock.try_flock", return_value=True):
            with FileLock(self.path):
                self.assertTrue(self.can_flock())
                self.assertFalse(in_thread(lambda: can_take(FileLock(self.path))))
                self.fork(lambda: self.assertFalse(can_take(FileLock(self.path))))()

    def test_a_child_that_c_code_forks_does_not_keep_it(self):
        parent = self.python("""
            import ctypes, os
            with anonlock.FileLock(lock.lock_file):
                if ctypes.PyDLL(None).fork() == 0:
                    os.write(1, b"forked\\n")
                    os.read(0, 1)
                os._exit(0)
        """)
        self.assertEqual((parent.stdout.readline(), parent.wait()), ("forked\n", 0))
        self.assertTrue(self.can_flock(fcntl.LOCK_EX))


class Tasks(FileScene):
    @in_loop
    async def test_tasks_exclude_each_other_with_few_descriptors(self):
        total, most, shared = 0, 0, AsyncFileLock(self.path)

        async def count(lock):
            nonlocal total, most
            async with lock as name, await lock.acquire():
                self.assertEqual((name, lock.lock_counter), (lock, 2))
                before = total
                await asyncio.sleep(0)
                total, most = before + 1, max(most, descriptors())

        await asyncio.gather(
            *map(count, [shared] * 500 + [AsyncFileLock(self.path) for _ in range(500)])
        )
        self.assertEqual(total, 1000)
        self.assertLess(most, 50)

    @in_loop
    async def test_a_task_that_is_started_inside_a_hold_shares_only_that_one(self):
        lock = AsyncFileLock(self.path, blocking=False)

        @lock
        async def depth():
            return lock.lock_counter

        async def later():
            await asyncio.sleep(0)
            return await depth()

        async with lock:
            self.assertEqual(await asyncio.create_task(depth()), 2)
            task = asyncio.create_task(later())
        async with lock:
            with self.assertRaises(Timeout):
                await task

    @in_loop
    async def test_another_task_may_release_unless_its_own_acquire_failed(self):
        lock = AsyncFileLock(self.path)

        async def careless():
            try:
                await lock.acquire(timeout=0.01)
            finally:
                await lock.release()

        await asyncio.create_task(lock.acquire())
        with self.assertRaises(Timeout):
            await asyncio.create_task(careless())
        self.assertFalse(self.is_free())
        await lock.release()
        self.assertTrue(self.is_free())

    @in_loop
    async def test_the_loop_runs_during_a_wait_and_can_cancel_it(self):
        holder, lock, before = self.holder(), AsyncFileLock(self.path), descriptors()
        task = asyncio.create_task(lock.acquire())
        await asyncio.to_thread(eventually, self.waiters)
        task.cancel()
        await asyncio.wait([task])
        eventually(lambda: descriptors() == before)
        os.remove(self.path)
        asyncio.get_running_loop().call_soon(holder.kill)
        async with lock:
            self.assertFalse(self.is_free())

    @in_loop
    async def test_mistakes_take_nothing(self):
        plain = FileLock(self.path)
        with self.assertRaisesRegex(TypeError, "AsyncFileLock"):
            await plain.acquire()
        async with AsyncFileLock(self.path, blocking=False):
            with self.assertRaisesRegex(RuntimeError, "wait for itself"):
                await AsyncFileLock(self.path).acquire()
        self.assertEqual(anonlock.inspect(self.path).members, [])
