"""Fork, pickling and multiprocessing."""

import multiprocessing
import os
import pathlib
import pickle
import threading

import anonlock
from common import Scene, can_take, eventually


def count(lock, counter):
    for _ in range(200):
        with lock:
            counter.write_text(str(int(counter.read_text()) + 1))


class Processes(Scene):
    def test_workers_lose_no_count(self):
        counter = pathlib.Path(self.directory, "counter")
        for method in ("fork", "spawn", "forkserver"):
            counter.write_text("0")
            process = multiprocessing.get_context(method).Process
            workers = [process(target=count, args=(self.lock, counter)) for _ in range(3)]
            with self.lock:
                for worker in workers:
                    worker.start()
                eventually(lambda: self.waiters() == 3)
            for worker in workers:
                worker.join()
            self.assertEqual(counter.read_text(), "600", method)

    def test_a_child_does_not_inherit_the_hold(self):
        def child():
            self.assertFalse(self.lock.is_locked)
            self.assertFalse(can_take(self.lock))
            self.lock.__exit__(None, None, None)
            self.lock.abandon()

        with self.lock:
            self.fork(child)()
            self.assertFalse(self.is_free())
        self.assertFalse(self.owner_died())

    def test_a_child_of_a_process_whose_threads_wait_takes_its_turn(self):
        threads = [threading.Thread(target=self.lock(lambda: None)) for _ in range(3)]
        holder = self.holder()
        for thread in threads:
            thread.start()
        eventually(self.waiters)
        join = self.fork(self.lock(lambda: self.assertFalse(self.is_free())))
        holder.kill()
        join()
        for thread in threads:
            thread.join()

    def test_a_copy_is_the_same_lock_from_any_directory(self):
        self.addCleanup(os.chdir, os.getcwd())
        os.chdir(self.directory)
        locks = [anonlock.Lock("lock", 7), anonlock.Lock.named("build", 7)]
        os.chdir("/proc")
        for lock in locks:
            with lock:
                copy = pickle.loads(pickle.dumps(lock))
                self.assertFalse(can_take(copy))
            self.assertTrue(can_take(copy))
            self.assertEqual(copy.timeout, 7)

    def test_a_copy_that_cannot_open_fails_when_it_is_used(self):
        lock = anonlock.Lock(self.path)
        os.remove(self.path)
        copy = pickle.loads(pickle.dumps(lock))
        self.assertIn(os.fspath(self.path), repr(copy))
        for use in (copy.acquire, copy.shared, copy.__enter__):
            self.assertRaises(BlockingIOError, use)

    def test_a_timeout_can_come_back_from_a_worker(self):
        error = pickle.loads(pickle.dumps(anonlock.Timeout(self.path)))
        self.assertEqual((type(error), error.lock_file), (anonlock.Timeout, self.path))
