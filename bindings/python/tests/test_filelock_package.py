"""Beside the real filelock, and inside huggingface_hub. `scripts/check-bindings` installs them."""

import asyncio
import importlib.util
import os
import pathlib
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

from anonlock import AsyncFileLock, FileLock, Timeout
from common import FileScene, in_loop, in_thread, needs

if importlib.util.find_spec("filelock"):
    import filelock


@needs("filelock")
class Beside(FileScene):
    def filelock_is_free(self):
        try:
            with filelock.FileLock(self.path, timeout=0):
                return True
        except filelock.Timeout:
            return False

    def test_our_holder_keeps_it_out(self):
        with FileLock(self.path) as lock:
            with lock:
                self.assertFalse(self.filelock_is_free())
            self.assertFalse(self.filelock_is_free())
            self.assertRaises(Timeout, in_thread, lambda: lock.acquire(blocking=False))
            self.assertFalse(self.filelock_is_free())
        self.assertTrue(self.filelock_is_free())

    def test_its_holder_keeps_us_out_until_the_timeout(self):
        lock, theirs = FileLock(self.path), filelock.FileLock(self.path)
        theirs.acquire()
        with mock.patch("anonlock._waiting.block", side_effect=AssertionError("a try slept")):
            self.assertRaises(Timeout, lock.acquire, blocking=False)
        start = time.monotonic()
        self.assertRaises(Timeout, lock.acquire, 0.05)
        self.assertGreaterEqual(time.monotonic() - start, 0.05)
        with lock.acquire(cancel_check=theirs.release):
            self.assertFalse(lock.owner_died or self.filelock_is_free())

    @in_loop
    async def test_tasks_and_it_exclude_each_other(self):
        lock, theirs = AsyncFileLock(self.path), filelock.FileLock(self.path)
        theirs.acquire()
        with self.assertRaises(Timeout):
            await lock.acquire(0.01)
        asyncio.get_running_loop().call_soon(theirs.release)
        async with lock:
            self.assertFalse(theirs.is_locked or self.filelock_is_free())

    def test_a_mixed_crowd_loses_no_count(self):
        counter = pathlib.Path(self.directory, "counter")
        counter.write_text("0")
        script = """
            import concurrent.futures, filelock, pathlib
            path, counter = lock.lock_file + "2", pathlib.Path(lock.lock_file).with_name("counter")
            def count(_):
                with {}.FileLock(path).acquire(poll_interval=0.0002):
                    counter.write_text(str(int(counter.read_text()) + 1))
            list(concurrent.futures.ThreadPoolExecutor(2).map(count, range(150)))
        """
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(self.output_of, map(script.format, ["anonlock", "filelock"] * 2)))
        self.assertEqual(counter.read_text(), "600")

    def test_a_forked_child_neither_ends_nor_prolongs_the_exclusion(self):
        parent = self.python("""
            import os
            with anonlock.FileLock(lock.lock_file) as held:
                if os.fork() == 0:
                    held.release(force=True)
                    print("forked")
                sys.stdin.read()
                os._exit(0)
        """)
        self.assertEqual(parent.stdout.readline(), "forked\n")
        self.assertFalse(self.filelock_is_free())
        os.kill(parent.pid, signal.SIGKILL)
        parent.wait()
        self.assertTrue(self.filelock_is_free())

    def test_a_child_forked_during_a_wait_does_not_prolong_the_exclusion(self):
        holder = self.holder()
        parent = self.python("""
            import os, signal
            children = []
            def fork():
                if not children:
                    children.append(os.fork())
                    if children == [0]:
                        print("forked")
                        sys.stdin.read()
                        os._exit(0)
            with anonlock.FileLock(lock.lock_file).acquire(cancel_check=fork):
                os.kill(os.getpid(), signal.SIGKILL)
        """)
        self.assertEqual(parent.stdout.readline(), "forked\n")
        holder.stdin.close()
        self.assertEqual(parent.wait(), -signal.SIGKILL)
        self.assertTrue(self.filelock_is_free())


@needs("huggingface_hub")
class HuggingFace(FileScene):
    def test_its_helper_works_with_two_names_switched(self):
        from huggingface_hub.utils import WeakFileLock, _fixes

        def enter():
            with WeakFileLock(self.path, timeout=0.05) as lock:
                return type(lock)

        def switched():
            return mock.patch.multiple(_fixes, FileLock=FileLock, Timeout=Timeout)

        with WeakFileLock(self.path), switched():
            self.assertRaises(Timeout, enter)
        with switched():
            self.assertIs(enter(), FileLock)
            ours = WeakFileLock(self.path)
            ours.__enter__()
            self.assertRaises(Timeout, enter)
        self.assertRaises(filelock.Timeout, enter)
        ours.__exit__(None, None, None)
        self.assertIs(enter(), filelock.FileLock)
