//! Whenever a job would wait, `dump` and `list` say for whom and why.

use std::fs::{self, File};

use nix::fcntl::{F_SETLK, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::common::{HOLD, Process, Scene, await_kernel_state, eventually, skip, text};

#[track_caller]
fn printed(scene: &Scene, args: &[&str]) -> String {
    let output = scene.anonlock(args).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    text(&output.stdout)
}

fn dump_json(scene: &Scene) -> Value {
    serde_json::from_str(&printed(scene, &["dump", "--json", "-f", "lock"])).unwrap()
}

#[track_caller]
fn assert_blocked(scene: &Scene, kind: &str, reason: &str, pid: u32) {
    let obstacles = &dump_json(scene)["obstacles"];
    assert_eq!((obstacles.as_array().unwrap().len(), &obstacles[0]["kind"]), (1, &json!(kind)));
    assert!(obstacles[0]["pids"].as_array().unwrap().contains(&json!(pid)), "{obstacles}");
    let picture = printed(scene, &["dump", "-f", "lock"]);
    let lines: Vec<&str> = picture.lines().collect();
    assert_eq!(lines[0], "lock: blocked");
    assert!(lines[1].contains(reason) && lines[1].contains(&format!("pid {pid} (")), "{picture}");
}

fn stop(pid: Pid) {
    kill(pid, Signal::SIGSTOP).unwrap();
    await_kernel_state(pid, "T");
}

fn child_of(pid: Pid) -> Pid {
    let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
    Pid::from_raw(children.split(' ').next().unwrap().parse().unwrap())
}

#[test]
fn an_exclusive_flock_is_shown_with_the_shell_that_has_it() {
    for (option, blocks) in [("-x", true), ("-s", false)] {
        let scene = Scene::new();
        let script = format!("exec 9>>lock; flock {option} 9; {HOLD}");
        let mut shell = Process::spawn(scene.program("sh").args(["-c", &script]));
        shell.entered();
        assert_eq!(scene.output(&["-ns"], "true").status.success(), !blocks);
        if blocks {
            assert_blocked(&scene, "flock", "has a flock", shell.child.id());
            let name = format!("anonlock.{}.named", nix::unistd::geteuid());
            fs::hard_link(&scene.lock, scene.path(&name)).unwrap();
            let list = printed(&scene, &["list"]);
            assert!(list.contains(&format!("blocked (flock)  {}", shell.pid())), "{list}");
            shell.finish();
        }
        assert_eq!(dump_json(&scene)["obstacles"], json!([]));
    }
}

#[test]
fn a_deleted_files_users_are_shown_even_if_the_name_is_missing() {
    for change in ["rm lock", "rm lock; : > lock", "rm target", "mv target old"] {
        let scene = Scene::new();
        if change.contains("target") {
            std::os::unix::fs::symlink("target", &scene.lock).unwrap();
        }
        let mut holder = scene.holder(&[]);
        assert!(scene.program("sh").args(["-c", change]).status().unwrap().success());
        let existed = scene.lock.exists();
        assert_blocked(&scene, "deleted", "deleted or replaced", holder.child.id());
        holder.finish();
        let status = scene.anonlock(&["dump", "-f", "lock"]).output().unwrap().status;
        assert_eq!(status.code(), Some(if existed { 0 } else { 66 }), "{change}");
    }
}

#[test]
fn another_programs_fcntl_lock_is_shown() {
    for (l_start, l_len) in [(0, 0), (10, 2), (100, 100)] {
        let scene = Scene::new();
        assert!(scene.is_free());
        let file = File::open(&scene.lock).unwrap();
        // SAFETY: zeros are a valid `flock`.
        let zeros = unsafe { std::mem::zeroed() };
        let range = libc::flock { l_type: libc::F_RDLCK as i16, l_start, l_len, ..zeros };
        fcntl(&file, F_SETLK(&range)).unwrap();
        assert_eq!(scene.output(&["-w", "1ms"], "true").status.code(), Some(1));
        assert_blocked(&scene, "fcntl", "with fcntl", std::process::id());
    }
}

#[test]
fn a_holder_is_stopped_if_its_wrapper_or_its_command_is() {
    for (options, stop_command) in [(&[][..], false), (&[], true), (&["-o"], true), (&["-s"], true)]
    {
        let scene = Scene::new();
        let (holder, _waiter) = (scene.holder(options), scene.waiter(&[]));
        let stopped = || json!([0, 1].map(|at| dump_json(&scene)["members"][at]["stopped"].take()));
        assert_eq!(stopped(), json!([false, false]));
        stop(if stop_command { child_of(child_of(holder.pid())) } else { holder.pid() });
        assert_eq!(stopped(), json!([true, false]), "{options:?}");
        let picture = printed(&scene, &["dump", "-f", "lock"]);
        assert!(picture.contains("a holder is stopped") && picture.contains("ing, stopped"));
        assert_eq!(dump_json(&scene)["obstacles"], json!([]));
    }
}

#[test]
fn a_stopped_holder_in_another_pid_namespace_is_found() {
    let scene = Scene::new();
    let unshare = || {
        let mut command = scene.program("unshare");
        command.args(["-rpf", "--kill-child", crate::common::ANONLOCK, "run", "-f", "lock", "-c"]);
        command
    };
    if !unshare().arg("true").output().is_ok_and(|output| output.status.success()) {
        return skip("cannot make a PID namespace");
    }
    let mut outer = Process::spawn(unshare().arg(HOLD));
    outer.entered();
    let holder = || scene.snapshot().members.remove(0);
    assert_eq!((holder().pid, holder().stopped), (1, false));
    stop(child_of(outer.pid()));
    eventually("the holder shows as stopped", || holder().stopped);
}

#[test]
fn a_stopped_process_that_owns_registers_is_shown() {
    use std::os::unix::fs::FileExt;

    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let waiter = scene.waiter(&[]);
    stop(waiter.pid());
    holder.finish();
    assert_eq!(dump_json(&scene)["obstacles"], json!([]));
    // As if member 1 had been stopped between winning the registers and noting its hold.
    let registers: [u64; 3] = [2; 3];
    let file = File::options().write(true).open(&scene.lock).unwrap();
    file.write_all_at(bytemuck::cast_slice(&registers), 112 + 8 * 2).unwrap();
    assert_eq!(scene.output(&["-w", "1ms"], "true").status.code(), Some(1));
    let lock = dump_json(&scene);
    assert_eq!(lock["obstacles"], json!([{"kind": "stopped", "pids": [waiter.child.id()]}]));
}
