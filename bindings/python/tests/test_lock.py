"""Holds of each kind, filelock's habits, and errors."""

import errno
import os
import pathlib
import signal
import subprocess
import threading
import time

import anonlock
from common import ANONLOCK, Scene, as_root, can_take, in_thread


class Holds(Scene):
    def test_a_block_keeps_jobs_out(self):
        with self.lock as hold:
            self.assertEqual((hold.owner_died, hold.slot), (False, None))
            self.assertTrue(self.lock.is_locked)
            self.assertFalse(self.is_free())
        self.assertFalse(self.lock.is_locked)
        self.assertTrue(self.is_free())

    def test_a_name_is_that_of_the_command(self):
        with anonlock.Lock.named("build"):
            job = [ANONLOCK, "run", "--name", "build", "-q", "-n", "-E", "42", "--", "true"]
            self.assertEqual(subprocess.call(job), 42)

    def test_a_killed_holder_is_reported_until_one_finishes(self):
        self.holder().kill()
        self.assertTrue(self.owner_died())
        with self.lock as hold, self.lock as inner:
            self.assertTrue(hold.owner_died and inner.owner_died)
        self.assertFalse(self.owner_died())

    def test_an_exception_that_leaves_the_block_is_unfinished_work(self):
        for block in (lambda: self.lock, self.lock.acquire, self.lock.exclusive):
            with self.assertRaises(KeyError), block():
                raise KeyError
            self.assertTrue(self.owner_died())
            with self.lock:
                with self.assertRaises(KeyError), self.lock:
                    raise KeyError
                self.assertFalse(self.is_free())
            self.assertFalse(self.owner_died())

    def test_abandoning_ends_the_whole_hold(self):
        self.lock.acquire()
        self.lock.acquire()
        self.lock.abandon()
        self.assertTrue(self.owner_died())

    def test_a_lock_that_is_dropped_is_abandoned_and_closed(self):
        descriptors = os.listdir("/proc/self/fd")
        lock = anonlock.Lock(self.path)
        lock.acquire()
        del lock
        self.assertEqual(os.listdir("/proc/self/fd"), descriptors)
        self.assertTrue(self.owner_died())

    def test_readers_share(self):
        with self.lock.shared():
            self.assertTrue(in_thread(lambda: can_take(self.lock.shared())))
            self.assertFalse(in_thread(lambda: can_take(self.lock)))
            self.assertTrue(self.is_free("-s"))
            self.assertFalse(self.is_free())

    def test_slots_are_numbered(self):
        with self.lock.slot(2) as first, anonlock.Lock(self.path).slot(2) as second:
            self.assertEqual((first.slot, second.slot), (0, 1))
            self.assertFalse(in_thread(lambda: can_take(self.lock.slot(2))))
            self.assertTrue(self.is_free("-j", "3"))

    def test_an_outer_hold_serves_the_inner_ones_that_it_covers(self):
        def slot_in(inner):
            try:
                with inner as hold:
                    return hold.slot
            except RuntimeError:
                return "refused"

        def slots_under(outer):
            with outer:
                return [
                    slot_in(inner) for inner in (lock, lock.shared(), lock.slot(1), lock.slot(3))
                ]

        lock = self.lock
        self.assertEqual(slots_under(lock), [None, None, 0, 0])
        self.assertEqual(slots_under(lock.shared()), ["refused", None, "refused", 0])
        self.assertEqual(slots_under(lock.slot(2)), ["refused", None, "refused", 1])
        self.assertTrue(self.is_free())


class WaitingForOneself(Scene):
    def test_it_is_refused_for_any_spelling_of_the_path(self):
        os.symlink(self.path, self.path + ".symbolic")
        os.link(self.path, self.path + ".hard")
        spellings = (
            self.path,
            self.directory + "/./lock",
            self.path + ".symbolic",
            self.path + ".hard",
        )
        with self.lock:
            for path in spellings:
                for other in (anonlock.Lock(path), anonlock.FileLock(path)):
                    self.assertRaisesRegex(RuntimeError, "wait for itself", other.acquire)
                    self.assertRaises(anonlock.Timeout, other.acquire, 0.01)
            self.assertFalse(self.is_free())
        self.assertTrue(self.is_free())

    def test_holds_that_fit_together_are_granted(self):
        other = anonlock.Lock(self.path)
        with self.lock.shared():
            self.assertRaises(RuntimeError, other.acquire)
            self.assertRaises(RuntimeError, other.slot(1).acquire)
            with other.shared():
                self.assertTrue(other.is_locked)

    def test_a_slot_that_another_process_has_is_waited_for(self):
        with self.lock.slot(2):
            process = self.python("""
                import time
                states = lambda: [it.state for it in anonlock.inspect(lock.lock_file).members]
                with lock.slot(2):
                    print("in")
                    while "waiting" not in states():
                        time.sleep(0.002)
            """)
            process.stdout.readline()
            with anonlock.Lock(self.path).slot(2) as hold:
                self.assertEqual(hold.slot, 1)


class Opening(Scene):
    def test_it_keeps_to_the_timeout(self):
        _, path = self.whole_file_locker()
        for options in ({"timeout": 0.01}, {"blocking": False}):
            with self.assertRaises(anonlock.Timeout) as caught:
                anonlock.Lock(path, **options)
            self.assertEqual(caught.exception.lock_file, path)
            self.assertRaises(anonlock.Timeout, anonlock.FileLock(path, **options).acquire)

    def test_a_signal_handler_runs_meanwhile(self):
        # The open can succeed only if the handler runs during it, and ends the other process.
        self.addCleanup(signal.signal, signal.SIGUSR1, signal.SIG_DFL)
        for take in (anonlock.Lock, anonlock.FileLock):
            locker, path = self.whole_file_locker()
            signal.signal(signal.SIGUSR1, lambda *_, locker=locker: locker.kill())
            threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGUSR1]).start()
            with take(path) as hold:
                self.assertFalse(hold.owner_died)


class Habits(Scene):
    def test_a_flag_can_be_a_number(self):
        self.lock.acquire(blocking=1)
        self.assertRaises(anonlock.Timeout, anonlock.Lock(self.path).acquire, blocking=0)
        self.assertRaises(anonlock.Timeout, anonlock.Lock(self.path, blocking=0).acquire)
        self.assertRaises(anonlock.Timeout, anonlock.Lock(self.path).shared(blocking=0).acquire)
        self.assertRaises(TypeError, self.lock.acquire, blocking="no")
        self.lock.release(force=1)
        self.assertFalse(self.lock.is_locked)

    def test_acquisitions_are_counted(self):
        self.lock.release()
        self.lock.acquire()
        with self.lock.acquire(timeout=1, poll_interval=0.1):
            self.assertEqual(self.lock.lock_counter, 2)
        self.assertFalse(self.is_free())
        self.lock.acquire()
        self.lock.release(force=True)
        self.assertEqual(self.lock.lock_counter, 0)
        self.assertFalse(self.owner_died())

    def test_a_lock_that_is_not_obtained_is_a_timeout(self):
        holder = self.holder()
        start = time.monotonic()
        with self.assertRaises(TimeoutError) as caught:
            self.lock.acquire(timeout=0.05)
        self.assertGreaterEqual(time.monotonic() - start, 0.05)
        self.assertIs(type(caught.exception), anonlock.Timeout)
        self.assertEqual(caught.exception.lock_file, self.path)
        self.assertIn(self.path, str(caught.exception))

        self.lock.timeout = 0.01
        for request in (
            self.lock,
            self.lock.shared(),
            anonlock.Lock(self.path, 0),
            anonlock.Lock(self.path, blocking=False),
            anonlock.Lock(self.path).slot(2, timeout=0.01),
        ):
            with self.assertRaises(anonlock.Timeout), request:
                pass
        holder.stdin.close()
        for unlimited in (-1, float("inf"), 1e18, 1e300):
            with self.lock.acquire(unlimited) as hold:
                self.assertFalse(hold.owner_died)

    def test_a_try_gets_past_a_dead_holder(self):
        holder = self.holder()
        holder.kill()
        holder.wait()
        self.assertTrue(self.lock.acquire(blocking=False).owner_died)

    def test_it_decorates(self):
        self.assertFalse(self.lock(self.is_free)())
        self.assertRaises(TypeError, self.lock, lambda: (yield))

    def test_it_can_be_subclassed(self):
        class InDirectory(anonlock.Lock):
            def __init__(self, *, directory):
                super().__init__(pathlib.Path(directory, "lock"))

        with InDirectory(directory=self.directory):
            self.assertFalse(self.is_free())

    def test_a_new_file_gets_its_mode(self):
        lock = anonlock.Lock(os.fsencode(self.path) + b"\xff", mode=0o666)
        self.assertEqual(os.stat(lock.lock_file).st_mode & 0o777, 0o666)

    @as_root
    def test_no_mode_is_set_on_another_users_file_or_through_their_link(self):
        theirs, ours, link = (pathlib.Path(self.directory, it) for it in ("theirs", "ours", "link"))
        theirs.touch(0o600)
        ours.touch(0o600)
        link.symlink_to(ours)
        for path in (theirs, link):
            os.lchown(path, 65534, 65534)
        anonlock.FileLock(theirs, mode=0o666).acquire()
        anonlock.Lock(link, mode=0o666)
        self.assertEqual([it.stat().st_mode & 0o777 for it in (theirs, ours)], [0o600, 0o600])


class Errors(Scene):
    def test_a_system_error_keeps_its_class(self):
        with self.assertRaisesRegex(FileNotFoundError, "create the directory") as caught:
            anonlock.Lock(self.directory + "/missing/lock")
        self.assertEqual(caught.exception.errno, errno.ENOENT)
        self.assertRaises(NotADirectoryError, anonlock.Lock, self.path + "/lock")
        self.assertRaises(IsADirectoryError, anonlock.Lock, self.directory)

    def test_another_file_is_left_alone(self):
        notes = pathlib.Path(self.directory, "notes")
        notes.write_text("precious")
        self.assertRaisesRegex(OSError, "not an anonlock file", anonlock.Lock, notes)
        self.assertEqual(notes.read_text(), "precious")

    def test_bad_values_are_refused(self):
        for mistake in (
            lambda: anonlock.Lock.named("a/b"),
            lambda: anonlock.Lock.named("build\n"),
            lambda: anonlock.Lock.named("a\n"),
            lambda: anonlock.inspect_named("a\r"),
            lambda: anonlock.Lock.named("\udcff"),
            lambda: anonlock.Lock(self.path + "\0"),
            lambda: anonlock.Lock(self.path + "2", mode=0o7),
            lambda: anonlock.Lock(self.path + "2", mode=-1),
            lambda: self.lock.slot(0),
            lambda: self.lock.slot(1 << 70),
            lambda: self.lock.acquire(float("nan")),
        ):
            self.assertRaises(ValueError, mistake)
        self.assertRaises(TypeError, anonlock.Lock, None)
        self.assertRaises(TypeError, self.lock.slot, 2.5)
        self.assertRaises(TypeError, anonlock.Request().acquire)

    def test_truncation_is_survived(self):
        with self.lock:
            os.truncate(self.path, 0)
        with self.lock:
            self.assertFalse(self.is_free())

    def test_truncation_is_survived_after_faulthandler_is_enabled(self):
        path = self.path + "2"
        process = self.python(f"""
            import faulthandler, os
            lock = anonlock.Lock({path!r})
            faulthandler.enable()
            with lock:
                os.truncate(lock.lock_file, 0)
            with lock:
                print("survived")
        """)
        self.assertEqual((process.communicate()[0], process.returncode), ("survived\n", 0))
