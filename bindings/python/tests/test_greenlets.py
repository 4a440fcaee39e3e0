"""Greenlets. Each program runs in a process of its own, since gevent and eventlet change theirs."""

import pathlib
import socket
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

from common import Scene, eventually, needs

COUNT = """
    import os
    total = most_descriptors = 0
    def count():
        global total, most_descriptors
        with take():
            before = total
            sleep(0)
            total = before + 1
            most_descriptors = max(most_descriptors, len(os.listdir("/proc/self/fd")))
    path, shared = lock.lock_file, anonlock.FileLock(lock.lock_file)
    for take in (lambda: lock, lambda: shared, lambda: anonlock.FileLock(path)):
        for greenlet in [spawn(count) for _ in range(200)]:
            join(greenlet)
    print(total, most_descriptors < 40)
"""


class Without(Scene):
    def test_nothing_imports_greenlet(self):
        script = (
            "with lock, anonlock.FileLock(lock.lock_file + '2'): print('greenlet' in sys.modules)"
        )
        self.assertEqual(self.output_of(script), "False\n")


@needs("greenlet")
class Bare(Scene):
    def test_a_hold_from_before_the_import_is_the_main_greenlets(self):
        output = self.output_of("""
            def other():
                lock.release()
                print(lock.is_locked)
                for timeout in (0.01, -1):
                    try:
                        lock.acquire(timeout)
                    except Exception as error:
                        print(type(error).__name__)
            with lock:
                import greenlet
                greenlet.greenlet(other).switch()
                with lock:
                    print(lock.lock_counter)
            print(lock.is_locked)
        """)
        self.assertEqual(output.split(), ["False", "Timeout", "RuntimeError", "2", "False"])

    def test_a_new_greenlet_is_not_taken_for_one_that_ended(self):
        output = self.output_of("""
            from greenlet import greenlet
            greenlet(lock.acquire).switch()
            print(any(greenlet(lambda: lock.is_locked).switch() for _ in range(10)))
        """)
        self.assertEqual(output, "False\n")

    def test_a_task_has_its_hold_in_the_greenlets_that_it_calls(self):
        output = self.output_of("""
            import asyncio, greenlet
            async def main():
                async with lock:
                    print(greenlet.greenlet(lock(lambda: lock.lock_counter)).switch())
            asyncio.run(main())
        """)
        self.assertEqual(output, "2\n")

    def test_a_finalizer_can_take_the_lock_at_exit(self):
        output = self.output_of("""
            import atexit, greenlet, os
            class Late:
                def __del__(self, lock=lock, write=os.write):
                    with lock:
                        write(1, b"%d" % lock.lock_counter)
            late = Late()
            lock.acquire()
            atexit.register(late.__del__)
        """)
        self.assertEqual(output, "22")


@needs("gevent")
class Gevent(Scene):
    def test_greenlets_lose_no_count_and_share_descriptors(self):
        start = "from gevent import spawn, sleep; join = lambda it: it.get()"
        for patch in ("", "from gevent import monkey; monkey.patch_all(); "):
            self.assertEqual(self.output_of(patch + start + textwrap.dedent(COUNT)), "600 True\n")

    def test_a_wait_lets_the_others_run_and_can_be_killed(self):
        self.lock.acquire()
        process = self.python("""
            import gevent, gevent.select
            def step():
                gevent.select.select([0], [], [])
                sys.stdin.readline()
            for take in (lock, anonlock.FileLock(lock.lock_file)):
                waiter = gevent.spawn(take.acquire)
                step()
                waiter.kill()
                print("killed")
                step()
                with gevent.Timeout(0.01, False), take:
                    print("held")
                try:
                    take.acquire(timeout=0.01)
                except anonlock.Timeout:
                    print("timed out")
        """)
        for _ in range(2):
            eventually(self.waiters)
            print(file=process.stdin, flush=True)
            self.assertEqual(process.stdout.readline(), "killed\n")
            eventually(lambda: not self.waiters())
            print(file=process.stdin, flush=True)
            self.assertEqual(process.stdout.readline(), "timed out\n")

    def test_a_waiting_greenlet_goes_on_in_both_parent_and_child(self):
        self.lock.acquire()
        process = self.python("""
            import gevent, gevent.os, os, warnings
            warnings.simplefilter("ignore")  # of a fork beside the thread that waits
            waiter = gevent.spawn(lock(lambda: os.write(1, b"in ")))
            gevent.sleep(0)
            child = gevent.os.fork_gevent()
            waiter.get()
            if child:
                os.waitpid(child, 0)
        """)
        eventually(lambda: self.waiters() == 2)
        self.lock.release()
        self.assertEqual(process.communicate(), ("in in ", ""))

    @needs("gunicorn")
    def test_a_counter_behind_gunicorn_loses_nothing(self):
        counter = pathlib.Path(self.directory, "counter")
        counter.write_text("0")
        pathlib.Path(self.directory, "app.py").write_text(
            textwrap.dedent("""
                import anonlock, pathlib, time
                lock, counter = anonlock.Lock("lock"), pathlib.Path("counter")
                def application(environ, start_response):
                    with lock if environ["PATH_INFO"] == "/0" else anonlock.FileLock("lock"):
                        before = int(counter.read_text())
                        time.sleep(0.001)
                        counter.write_text(str(before + 1))
                    start_response("200 OK", [])
                    return []
            """)
        )
        listener = socket.socket(socket.AF_UNIX)
        self.addCleanup(listener.close)
        listener.bind(self.path + ".socket")
        listener.listen(100)
        options = (
            f"-k gevent -w 2 -b fd://{listener.fileno()} --no-control-socket --log-level error"
        )
        command = [sys.executable, "-m", "gunicorn", *options.split(), "app"]
        server = subprocess.Popen(command, cwd=self.directory, pass_fds=[listener.fileno()])
        self.addCleanup(lambda: (server.terminate(), server.wait()))
        listener.close()  # If the server fails, so do the requests.

        def request(number):
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(self.path + ".socket")
                client.sendall(b"GET /%d HTTP/1.0\r\n\r\n" % (number % 2))
                return client.recv(100).split()[1]

        with ThreadPoolExecutor(20) as clients:
            self.assertEqual(set(clients.map(request, range(300))), {b"200"})
        self.assertEqual(counter.read_text(), "300")


@needs("eventlet")
class Eventlet(Scene):
    def test_green_threads_lose_no_count(self):
        start = "import warnings; warnings.simplefilter('ignore')\n"  # It calls itself deprecated.
        start += "from eventlet import spawn, sleep; join = lambda it: it.wait()"
        self.assertEqual(self.output_of(start + textwrap.dedent(COUNT)), "600 True\n")
