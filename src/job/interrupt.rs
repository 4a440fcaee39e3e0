//! A job's sleep, which a signal handler can end even just before it has begun.

use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::time::Duration;

use crate::member::Member;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);
/// The member that is inside [`sleep`], or null.
static SLEEPER: AtomicPtr<Member> = AtomicPtr::new(ptr::null_mut());

pub fn sleep(member: &Member, futex_value: u64, time: Duration) {
    SLEEPER.store(ptr::from_ref(member).cast_mut(), SeqCst);
    if !INTERRUPTED.load(SeqCst) {
        member.queue().sleep(futex_value, time);
    }
    SLEEPER.store(ptr::null_mut(), SeqCst);
    INTERRUPTED.store(false, SeqCst);
}

/// Ends the next sleep of a job. Call it only from a signal handler, on the thread that waits. The
/// signal itself ends a sleep that has begun, even if the file was cut.
pub fn interrupt_sleep() {
    INTERRUPTED.store(true, SeqCst);
    // SAFETY: the pointer is set only while `sleep`, which we have interrupted, borrows the member.
    let sleeper = unsafe { SLEEPER.load(SeqCst).as_ref() };
    // It may have read the flag already. A changed word keeps the kernel from putting it to sleep.
    if let Some(member) = sleeper.filter(|member| member.table().intact()) {
        member.queue().futex(member.id()).fetch_or(1, SeqCst);
    }
}
