//! When a lock is held through inherited descriptors, `dump` and those who wait say who has them.

use crate::common::forks::alone;
use crate::common::shell::{Shell, each_shell};
use crate::common::{Process, Scene, eventually, text};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

/// Starts a child that lives until the job's input ends, and prints its pid.
const CHILD: &str = "exec 3<&0; cat <&3 & echo $!";

fn dump(scene: &Scene, options: &[&str]) -> String {
    text(&scene.anonlock(&["dump", "-f", "lock"]).args(options).output().unwrap().stdout)
}

fn members(scene: &Scene) -> Value {
    serde_json::from_str::<Value>(&dump(scene, &["--json"])).unwrap()["members"].clone()
}

/// The lock has one holder, which these processes carry.
#[track_caller]
fn assert_carried_by(scene: &Scene, pids: &mut [u32]) {
    pids.sort_unstable();
    assert_eq!(members(scene)[0]["carriers"], json!(pids));
    let waiting = text(&scene.output(&["-v", "-w", "50ms"], "true").stderr);
    for said in [dump(scene, &[]), waiting.lines().next().unwrap().to_owned()] {
        let named = said.split_once("carried by ").expect(&said).1;
        assert!(pids.iter().all(|pid| named.contains(&format!("pid {pid} ("))), "{said}");
    }
}

#[test]
fn those_of_a_block_are_all_who_have_its_descriptor() {
    each_shell(|scene, name| {
        let mut shell = Shell::after(scene, name, "exec 9>>lock; hold 9");
        let _bystander = Shell::after(scene, name, "exec 9>>lock");
        let child = shell.says("sleep 1000 & echo $!").parse().unwrap();
        assert_eq!(members(scene)[0]["pid"], shell.pid());
        assert_carried_by(scene, &mut [shell.pid(), child]);
        shell.ok("exec 9>&-");
        assert_carried_by(scene, &mut [child]);
    });
}

#[test]
fn each_sharer_has_its_own() {
    each_shell(|scene, name| {
        let shells = [0; 2].map(|_| Shell::after(scene, name, "exec 9>>lock; n=$(hold -j 2 9)"));
        for (slot, shell) in shells.iter().enumerate() {
            assert_eq!(members(scene)[slot]["carriers"], json!([shell.pid()]));
        }
    });
}

#[test]
fn a_job_without_a_wrapper_has_them() {
    let scene = Scene::new();
    let mut job = Process::spawn(&mut scene.run(&["-F", "-c", &format!("{CHILD}; wait")]));
    let child = job.line().parse().unwrap();
    assert_carried_by(&scene, &mut [job.child.id(), child]);
}

#[test]
fn a_job_has_them_once_its_wrapper_has_gone() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let scene = Scene::new();
        let mut job = Process::spawn(&mut scene.run(&["-c", &format!("{CHILD}; echo $$; wait")]));
        let [child, command]: [u32; 2] = [0; 2].map(|_| job.line().parse().unwrap());
        assert_eq!(members(&scene)[0]["carriers"], json!([]));
        assert!(!dump(&scene, &[]).contains("carried"));
        let _input = job.child.stdin.take();
        job.signal(signal);
        job.finish();
        match signal {
            Signal::SIGKILL => assert_carried_by(&scene, &mut [command, child]),
            _ => assert_carried_by(&scene, &mut [child]),
        }
    }
}

#[test]
fn dump_names_the_users_of_a_file_that_a_script_has_emptied() {
    each_shell(|scene, name| {
        let holder = Shell::after(scene, name, "exec 9>lock; hold 9");
        let (status, said) = Shell::start(scene, name).ask("exec 9>lock; anonlock dump -f lock");
        assert!(status == 75 && said.contains(&format!("pid {} ({name})", holder.pid())), "{said}");
    });
}

#[test]
fn a_waiter_that_has_inherited_the_hold_says_so_and_goes_on_after_unlock() {
    each_shell(|scene, name| {
        let mut shell = Shell::after(scene, name, "exec 7>>lock; hold 7");
        assert!(!shell.ask("anonlock run -f lock -vn true 7>&-").1.contains("inherited"));
        shell.ok("anonlock run -f lock -v true 2>said &");
        eventually("it says why it waits", || {
            let said = std::fs::read_to_string(scene.path("said")).unwrap_or_default();
            said.contains("inherited that hold, on descriptor 7")
        });
        shell.ok("hold -u 7 && wait $!");
    });
}

/// Alone, since a child that another test has just forked would carry the hold too.
#[test]
fn a_program_that_carries_its_hold_is_named() {
    alone(|scene| {
        let mut lock = anonlock::Lock::open(&scene.lock).unwrap();
        let _carried = anonlock::Guard::carry(lock.lock().unwrap()).unwrap();
        assert_carried_by(scene, &mut [std::process::id()]);
    });
}
