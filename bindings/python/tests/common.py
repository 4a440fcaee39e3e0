"""What the tests share. `cargo test --test bindings` runs them. $ANONLOCK is the command."""

import asyncio
import faulthandler
import importlib.util
import json
import os
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
import traceback
import unittest
from concurrent.futures import ThreadPoolExecutor

import anonlock

ANONLOCK = os.environ["ANONLOCK"]
as_root = unittest.skipUnless(os.geteuid() == 0, "only root can give a file to another user")


def needs(module):
    return unittest.skipUnless(importlib.util.find_spec(module), f"there is no {module}")


def eventually(happened):
    """Polls for an event. The limit only turns a hang into a failure."""
    deadline = time.monotonic() + 60
    while not happened():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.002)


def in_thread(function):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def in_loop(test):
    return lambda self: asyncio.run(test(self))


def descriptors():
    return len(os.listdir("/proc/self/fd"))


def can_take(request):
    try:
        with request.acquire(blocking=False):
            return True
    except anonlock.Timeout:
        return False


class Scene(unittest.TestCase):
    """A lock in a temporary directory, and real processes on it."""

    def setUp(self):
        # A hang becomes a failure, with every thread's stack.
        faulthandler.register(signal.SIGALRM, chain=True)
        signal.alarm(120)
        directory = tempfile.TemporaryDirectory()
        self.addCleanup(directory.cleanup)
        self.directory = os.environ["ANONLOCK_DIR"] = directory.name
        self.path = os.path.join(directory.name, "lock")
        self.lock = anonlock.Lock(self.path)

    def is_free(self, *options):
        job = [ANONLOCK, "run", "-f", self.path, "-q", "-n", "-E", "42", *options, "--", "true"]
        return {0: True, 42: False}[subprocess.call(job)]

    def owner_died(self):
        with anonlock.Lock(self.path, timeout=60).shared() as hold:
            return hold.owner_died

    def waiters(self):
        dump = subprocess.check_output([ANONLOCK, "dump", "-f", self.path, "--json"])
        return sum(member["state"] == "waiting" for member in json.loads(dump)["members"])

    def python(self, script):
        """Starts a script that has `lock`."""
        start = f"import anonlock, sys\nlock = anonlock.Lock({self.path!r})\n"
        pipe = subprocess.PIPE
        command = [sys.executable, "-uc", start + textwrap.dedent(script)]
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True)
        self.addCleanup(lambda: (process.kill(), process.__exit__(None, None, None)))
        return process

    def output_of(self, script):
        """Runs a script that has `lock` to its end, which must be quiet and successful."""
        process = self.python(script)
        output, errors = process.communicate()
        self.assertEqual((process.returncode, errors), (0, ""), output)
        return output

    def whole_file_locker(self):
        """A process that has an `fcntl` lock on all of another file, and that file's path."""
        path = os.path.join(tempfile.mkdtemp(dir=self.directory), "lock")
        process = self.python(f"""
            import fcntl
            file = open({path!r}, "w")
            fcntl.lockf(file, fcntl.LOCK_EX)
            print("in")
            sys.stdin.read()
        """)
        self.assertEqual(process.stdout.readline(), "in\n")
        return process, path

    def holder(self):
        """A process that holds the lock until its input is closed."""
        process = self.python("with lock: print('in'); sys.stdin.read()")
        self.assertEqual(process.stdout.readline(), "in\n")
        return process

    def fork(self, function):
        """Runs it in a child. Returns a function that waits for that, and checks its success."""
        pid = os.fork()
        if pid == 0:
            try:
                function()
                os._exit(0)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
        return lambda: self.assertEqual(os.waitpid(pid, 0)[1], 0)


class FileScene(Scene):
    def setUp(self):
        super().setUp()
        del self.lock  # It would keep a deleted file in use.
