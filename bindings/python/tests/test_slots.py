"""Slots, which work as a semaphore."""

import asyncio
import contextlib
import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import anonlock
from common import Scene, can_take, eventually, in_loop, in_thread


def slot_of(slots):
    with slots as hold:
        return hold.slot


class Slots(Scene):
    def taken(self):
        members = anonlock.inspect(self.path).members
        return sorted(it.slot for it in members if it.state == "sharing")

    def test_each_request_takes_its_own(self):
        slots = self.lock.slot(4)
        with slots as a, slots as b, self.lock.slot(4) as c, slots.acquire() as d:
            self.assertEqual([it.slot for it in (a, b, c, d)], [0, 1, 2, 3])
            self.assertFalse(self.is_free("-j", "4"))
        self.assertTrue(self.is_free())

    @in_loop
    async def test_each_request_of_a_task_takes_its_own(self):
        slots = self.lock.slot(3)
        async with slots as a, slots as b:
            with slots as c:
                self.assertEqual([it.slot for it in (a, b, c)], [0, 1, 2])
        self.assertTrue(self.is_free())

    def test_a_throttle_keeps_to_its_number(self):
        slots, finish = self.lock.slot(2), threading.Semaphore(0)
        with ThreadPoolExecutor(8) as threads:
            for started in range(8):
                if started >= 2:
                    self.assertFalse(can_take(slots))
                    threading.Thread(
                        target=lambda: (eventually(self.waiters), finish.release())
                    ).start()
                slots.acquire()
                threads.submit(finish.acquire, timeout=9).add_done_callback(
                    lambda _: slots.release()
                )
            finish.release(2)
        self.assertTrue(self.is_free())

    def test_a_release_frees_the_callers_latest_or_else_the_oldest(self):
        slots = self.lock.slot(4)
        slots.acquire()
        slots.acquire()
        in_thread(slots.acquire)
        slots.release()
        self.assertEqual(self.taken(), [0, 2])
        in_thread(self.lock.slot(4).release)
        self.assertEqual(self.taken(), [2])

    def test_a_hold_frees_its_own_slot_in_any_thread(self):
        slots = self.lock.slot(3)
        holds = [slots.acquire() for _ in range(3)]
        self.assertEqual(in_thread(lambda: slot_of(holds[1])), 1)
        self.assertEqual(self.taken(), [0, 2])

    def test_a_release_too_many_is_an_error_and_ends_no_block(self):
        slots = self.lock.slot(2)
        self.assertRaises(ValueError, slots.release)
        for block in (lambda: slots, slots.acquire, lambda: self.lock):
            with block():
                self.assertRaises(ValueError, slots.release)
                self.assertRaises(ValueError, in_thread, slots.release)
                self.assertFalse(self.is_free())
        slots.acquire()
        self.fork(lambda: self.assertRaises(ValueError, slots.release))()
        self.assertEqual(self.taken(), [0])

    def test_the_lock_releases_its_callers_slots(self):
        for _ in range(3):
            self.lock.slot(3).acquire()
        in_thread(self.lock.release)
        self.lock.release()
        self.assertEqual((self.taken(), self.lock.lock_counter), ([0, 1], 2))
        self.lock.release(force=True)
        self.assertTrue(self.is_free())

    def test_an_exclusive_hold_serves_slots_only_while_it_lasts(self):
        slots = self.lock.slot(1)
        self.lock.acquire()
        self.assertEqual([slots.acquire().slot for _ in range(2)], [0, 0])
        in_thread(slots.release)
        self.lock.release()
        self.assertFalse(can_take(slots) or self.is_free("-j", "9"))
        in_thread(slots.release)
        self.assertTrue(self.is_free())

    @in_loop
    async def test_waiting_for_ones_own_blocks_is_refused(self):
        slots = self.lock.slot(2)
        with slots, slots.acquire():
            for inner in (slots, self.lock.slot(2, timeout=60)):
                self.assertRaisesRegex(RuntimeError, "wait for itself", slot_of, inner)
            self.assertRaises(RuntimeError, slots.acquire)
            self.assertFalse(can_take(slots))
        with self.assertRaisesRegex(RuntimeError, "wait for itself"):
            async with slots, slots, slots:
                pass
        self.assertTrue(self.is_free())

    @in_loop
    async def test_an_inner_block_passes_a_writer_that_waits_for_the_outer_one(self):
        async def write():
            async with self.lock:
                pass

        slots = self.lock.slot(2, timeout=5)
        with slots:
            writer = self.python("with lock: pass")
            eventually(self.waiters)
            self.assertEqual(slot_of(slots), 1)
        self.assertEqual(writer.wait(), 0)
        other = anonlock.Lock(self.path).slot(2)
        other.acquire()
        async with slots:
            writer = asyncio.create_task(write())
            await asyncio.to_thread(eventually, self.waiters)
            asyncio.get_running_loop().call_soon(other.release)
            async with slots as inner:
                self.assertEqual(inner.slot, 0)
        await writer

    @in_loop
    async def test_tasks_that_queue_together_are_not_urgent(self):
        holder, work = self.holder(), self.lock.slot(2)(asyncio.sleep)
        tasks = asyncio.gather(work(0), work(0))
        await asyncio.to_thread(eventually, lambda: self.waiters() == 2)
        self.assertFalse(any(it.urgent for it in anonlock.inspect(self.path).members))
        holder.stdin.close()
        await tasks

    def test_generators_that_end_out_of_order_free_their_own(self):
        def rows():
            with slots as hold:
                yield hold.slot

        slots = self.lock.slot(3)
        first, second = rows(), rows()
        self.assertEqual((next(first), next(second)), (0, 1))
        with slots:
            first.close()
            self.assertEqual(self.taken(), [1, 2])
            in_thread(second.close)
            self.assertEqual(self.taken(), [2])

    @in_loop
    async def test_async_generators_that_end_out_of_order_free_their_own(self):
        async def rows():
            async with slots as hold:
                yield hold.slot

        slots = self.lock.slot(2)
        first, second = rows(), rows()
        self.assertEqual((await first.__anext__(), await second.__anext__()), (0, 1))
        await first.aclose()
        self.assertEqual(self.taken(), [1])
        await second.aclose()

    def test_exit_stacks_free_their_own(self):
        slots = self.lock.slot(3)
        with contextlib.ExitStack() as outer:
            outer.enter_context(slots)
            with slots:
                with contextlib.ExitStack() as inner:
                    inner.enter_context(slots)
                self.assertEqual(self.taken(), [0, 1])
            self.assertEqual(self.taken(), [0])

    @in_loop
    async def test_exit_stacks_and_wrappers_that_end_out_of_order_free_their_own(self):
        class Wrapper:
            def __enter__(self):
                return slots.__enter__()

            def __exit__(self, *error):
                slots.__exit__(*error)

        slots = self.lock.slot(3)
        for enter in (
            lambda stack: asyncio.sleep(0, stack.enter_context(slots)),
            lambda stack: asyncio.sleep(0, stack.enter_context(Wrapper())),
            lambda stack: stack.enter_async_context(slots),
        ):
            first, second = contextlib.AsyncExitStack(), contextlib.AsyncExitStack()
            self.assertEqual([(await enter(it)).slot for it in (first, second)], [0, 1])
            await first.aclose()
            self.assertEqual(self.taken(), [1])
            await second.aclose()

    def test_an_exit_stack_releases_what_was_acquired_and_pushed(self):
        for request in (self.lock, self.lock.slot(2)):
            with contextlib.ExitStack() as stack:
                request.acquire()
                stack.push(request)
            self.assertTrue(self.is_free())

    def test_a_pushed_exit_ends_no_block_of_another_thread(self):
        slots, other = self.lock.slot(2), contextlib.ExitStack()
        in_thread(lambda: other.enter_context(slots))
        with contextlib.ExitStack() as stack:
            slots.acquire()
            stack.push(slots)
        self.assertEqual(self.taken(), [0])
        slots.acquire()
        other.close()
        self.assertEqual(self.taken(), [1])

    def test_a_block_that_keeps_an_exclusive_hold_has_all_the_slots(self):
        slots = self.lock.slot(2, timeout=2)
        self.lock.acquire()
        with slots:
            self.lock.release()
            self.assertRaisesRegex(RuntimeError, "wait for itself", slot_of, slots)

    def test_a_hold_starts_only_one_block(self):
        slots = self.lock.slot(3)
        first, _ = slots.acquire(), slots.acquire()
        with first, slots as third:
            self.assertRaises(RuntimeError, slot_of, first)
        for ended in (first, third):
            self.assertRaises(RuntimeError, slot_of, ended)
        self.assertEqual(self.taken(), [1])

    @in_loop
    async def test_a_plain_block_in_a_tasks_block_waits_for_a_slot_of_another(self):
        slots = self.lock.slot(2)
        in_thread(slots.acquire)
        async with slots:
            threading.Thread(target=lambda: (eventually(self.waiters), slots.release())).start()
            self.assertEqual(slot_of(slots), 0)

    def test_an_acquire_passes_a_writer_that_waits_for_the_one_before(self):
        slots = self.lock.slot(2, timeout=5)
        with contextlib.ExitStack() as stack:
            stack.callback(self.lock.release, force=True)
            slots.acquire()
            writer = self.python("with lock: pass")
            eventually(self.waiters)
            self.assertEqual(slots.acquire().slot, 1)
        self.assertEqual(writer.wait(), 0)

    def test_a_throttle_does_not_pass_a_writer(self):
        slots = self.lock.slot(2)
        slots.acquire()
        slots.acquire()
        writer = self.python("with lock: pass")
        eventually(self.waiters)
        threading.Thread(
            target=lambda: (eventually(lambda: self.waiters() == 2), slots.release())
        ).start()
        self.assertRaises(anonlock.Timeout, slots.acquire, timeout=1.5)
        slots.release()
        self.assertEqual(writer.wait(), 0)

    def test_a_copy_is_the_same_slots_and_holds_none(self):
        slots = self.lock.slot(2, timeout=7)
        slots.acquire()
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            self.assertEqual(pool.map(slot_of, [slots]), [1])
        copy = pickle.loads(pickle.dumps(slots))
        self.assertEqual(copy.timeout, 7)
        self.assertRaises(ValueError, copy.release)
        os.remove(self.path)
        self.assertRaises(BlockingIOError, pickle.loads(pickle.dumps(slots)).acquire)

    @in_loop
    async def test_a_task_waits_for_a_slot_that_a_thread_releases(self):
        slots = self.lock.slot(1)
        slots.acquire()
        release = asyncio.to_thread(lambda: (eventually(self.waiters), slots.release()))
        releaser = asyncio.ensure_future(release)
        async with slots as hold:
            self.assertEqual(hold.slot, 0)
        await releaser
