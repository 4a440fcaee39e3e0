"""`inspect` and `prune`."""

import contextlib
import json
import os
import pathlib
import signal
import sqlite3
import subprocess

import anonlock
from common import ANONLOCK, Scene, eventually


class Inspect(Scene):
    def test_it_shows_what_dump_shows_under_declared_names(self):
        def fields(value):
            self.assertEqual(vars(value).keys(), type(value).__annotations__.keys())
            return vars(value)

        holder = self.holder()
        holder.send_signal(signal.SIGSTOP)
        eventually(lambda: anonlock.inspect(self.path).members[0].stopped)
        command = ["flock", "-x", self.path, "-c", "echo; exec cat"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as flock:
            flock.stdout.readline()
            snapshot = anonlock.inspect(pathlib.Path(self.path))
            dump = subprocess.check_output([ANONLOCK, "dump", "-f", self.path, "--json"])
        self.assertEqual(json.loads(json.dumps(snapshot, default=fields)), json.loads(dump))
        self.assertEqual(snapshot.members[0].pid, holder.pid)
        self.assertEqual(snapshot.obstacles[0].kind, "flock")

    def test_a_name_is_that_of_the_lock(self):
        self.assertRaises(FileNotFoundError, anonlock.inspect_named, "build")
        with anonlock.Lock.named("build"):
            member = anonlock.inspect_named("build").members[0]
        self.assertEqual((member.state, member.pid), ("holding", os.getpid()))


class Prune(Scene):
    def outcomes(self, *path, **options):
        return {os.path.basename(it.path): it.outcome for it in anonlock.prune(*path, **options)}

    def test_only_idle_locks_go(self):
        idle = anonlock.FileLock(self.directory + "/deep/idle")
        with idle, self.assertRaises(KeyError), anonlock.FileLock(self.directory + "/died"):
            raise KeyError
        pathlib.Path(self.directory, "notes").write_text("precious")
        expected = {"idle": "removed", "died": "owner_died", "lock": "in_use"}
        self.assertEqual(self.outcomes(self.directory, older_than=3600)["idle"], "too_recent")
        self.assertEqual(self.outcomes(self.directory, dry_run=True), expected)
        self.assertTrue(os.path.exists(idle.lock_file))
        self.assertEqual(self.outcomes(pathlib.Path(self.directory)), expected)
        self.assertFalse(os.path.exists(idle.lock_file))
        self.assertEqual(self.outcomes(self.directory + "/notes"), {"notes": "not_a_lock"})

    def test_a_link_that_is_given_is_followed_and_added_rows_are_kept(self):
        for name in ("idle", "rows"):
            anonlock.FileLock(f"{self.directory}/real/{name}")(int)()
        with open(self.directory + "/real/rows", "a") as rows:
            rows.write("precious\n")
        os.symlink("real", self.directory + "/link")
        expected = {"idle": "removed", "rows": "has_other_data"}
        self.assertEqual(self.outcomes(self.directory + "/link"), expected)

    def test_a_child_that_is_forked_meanwhile_keeps_no_lock(self):
        output = self.output_of("""
            import os, threading, warnings
            warnings.simplefilter("ignore")  # of a fork beside threads
            path, (wait, end) = lock.lock_file + "2", os.pipe()
            anonlock.Lock(path)
            forked = threading.Event()
            def prune():
                while not forked.is_set():
                    anonlock.prune(path, dry_run=True)
            (pruner := threading.Thread(target=prune)).start()
            for _ in range(100):
                if os.fork() == 0:
                    os.close(end)
                    os.read(wait, 1)
                    os._exit(0)
            forked.set()
            pruner.join()
            with anonlock.FileLock(path, blocking=False):
                print("in")
        """)
        self.assertEqual(output, "in\n")

    def test_an_open_transaction_keeps_its_lock(self):
        path = self.directory + "/rows.db"
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute("create table rows (row)")
            database.execute("begin exclusive")
            self.outcomes(self.directory)
            self.outcomes(path)
            output = self.output_of(f"""
                import sqlite3
                try:
                    sqlite3.connect({path!r}, timeout=0).execute("begin exclusive")
                except sqlite3.OperationalError as error:
                    print(error)
            """)
        self.assertEqual(output, "database is locked\n")

    def test_without_a_path_it_takes_the_named_locks(self):
        path = anonlock.Lock.named("build").lock_file
        self.assertEqual(
            anonlock.prune(), [anonlock.Pruned(path=path, outcome="removed", error=None)]
        )

    def test_failures_are_reported(self):
        self.assertRaises(FileNotFoundError, anonlock.prune, self.path + "2")
        self.assertRaises(ValueError, anonlock.prune, self.path, older_than=-1)
        damaged = pathlib.Path(self.directory, "damaged")
        damaged.write_bytes(pathlib.Path(self.path).read_bytes()[:8] + b"\xff" * 100)
        [found] = anonlock.prune(damaged)
        self.assertEqual((found.outcome, type(found.error)), ("failed", OSError))
