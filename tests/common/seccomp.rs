//! Making the kernel answer a system call without carrying it out.

use std::os::unix::process::CommandExt;
use std::process::Command;

/// In `program` and its descendants, `call` fails with `errno`, or succeeds if that is 0. With a
/// `second` argument, only such calls do.
pub fn answer(mut program: Command, call: i64, second: Option<i32>, errno: i32) -> Command {
    let step = |code: u32, jf: u8, k: u32| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let (load, unless) =
        (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, libc::BPF_JMP | libc::BPF_JEQ);
    let filter = [
        step(load, 0, 0),
        step(unless, 3, call as u32),
        step(load, 0, if cfg!(target_endian = "little") { 24 } else { 28 }),
        step(unless, second.is_some().into(), second.unwrap_or(0) as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    // SAFETY: the closure only makes system calls, and the filter outlives them.
    unsafe {
        program.pre_exec(move || {
            let program = libc::sock_fprog { len: 6, filter: filter.as_ptr().cast_mut() };
            nix::sys::prctl::set_no_new_privs()?;
            let set = libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program);
            Ok(nix::Error::result(set).map(drop)?)
        })
    };
    program
}
