//! `stop` ends the jobs that hold a lock, and nothing else.

use std::fs;
use std::os::unix::fs::FileExt;

use super::cut_short::{DAEMON, start, stop, unshare};
use super::run::outcome;
use super::time_limit::{alive, status};
use super::tree::{add_tick, can_run, start_ticking, unprivileged};
use crate::common::shell::Shell;
use crate::common::terminal::with_signals;
use crate::common::{ANONLOCK, HOLD, Process, Scene, await_kernel_state, eventually, skip};
use nix::sys::signal::Signal::*;
use nix::sys::signal::killpg;

fn run_stop(scene: &Scene, options: &[&str]) -> (i32, String, String) {
    outcome(scene.anonlock(&["stop", "-f", "lock"]).args(options))
}

#[test]
fn it_ends_all_the_work_and_spares_daemons_and_the_next_job() {
    for option in ["-x", "-o"] {
        let scene = Scene::new();
        let script = format!("{DAEMON} (trap '' TERM; exec ./tick) & wait");
        let mut job = start_ticking(&scene, &mut scene.run(&[option, "-c", &script]));
        job.entered();
        let next = format!("echo $ANONLOCK_OWNER_DIED; {HOLD}");
        let mut next = Process::spawn(&mut scene.run(&["-c", &next]));
        scene.await_state(next.pid(), anonlock::State::Waiting);

        let (code, said, _) = run_stop(&scene, &["--dry-run"]);
        assert!(
            code == 0 && said.starts_with(&format!("would stop pid {} (", job.pid())),
            "{said}"
        );
        assert_eq!(alive(&scene, "work").len(), 1);

        let (code, said, _) = run_stop(&scene, &["--kill-after", ".1"]);
        assert!(code == 0 && said.starts_with(&format!("stopped pid {} (", job.pid())), "{said}");
        assert_eq!((alive(&scene, "work").len(), alive(&scene, "daemon").len()), (0, 1));
        assert_eq!((status(&mut job), next.line()), (Some(143), "1".into()));
        assert!(next.finish().success());
    }
}

#[test]
fn it_ends_a_job_that_is_stopped() {
    for signal in [SIGSTOP, SIGTSTP] {
        let scene = Scene::new();
        let mut job = start_ticking(&scene, &mut scene.run(&["-c", "./tick; true"]));
        killpg(job.pid(), signal).unwrap();
        await_kernel_state(job.pid(), "T");
        assert_eq!(run_stop(&scene, &["--kill-after", "1h"]).0, 0);
        assert!(alive(&scene, "work").is_empty() && scene.is_free());
        assert_eq!(status(&mut job), Some(143));
    }
}

#[test]
fn it_ends_a_background_job_that_stops_again_whenever_it_is_continued() {
    let scene = Scene::new();
    let mut shell = super::keys::shell(&scene);
    for _ in 0..20 {
        shell.press("\"$ANONLOCK\" $job cat & wait $!\n");
        assert_eq!(super::keys::last_status(&mut shell), "149");
        let mut stop = Process::spawn(&mut scene.anonlock(&["stop", "-f", "lock"]));
        assert_eq!(status(&mut stop), Some(0));
    }
}

#[test]
fn after_the_wrapper_has_gone_dump_shows_the_work_and_stop_takes_that_pid() {
    for signal in [SIGTERM, SIGKILL] {
        let scene = Scene::new();
        let script = format!("{DAEMON} exec 32>&- 33>&- 34>&-; ./tick & read -r line");
        let mut job = start_ticking(&scene, &mut scene.run(&["bash", "-c", &script]));
        job.entered();
        let input = job.child.stdin.take();
        stop(&mut job, signal);
        drop(input);
        let work = alive(&scene, "work")[0];
        eventually("it is shown", || scene.snapshot().members[0].pid == work.as_raw() as u32);
        assert!(outcome(&mut scene.anonlock(&["list", "."])).1.contains(&format!(" {work} ")));
        assert_eq!(run_stop(&scene, &["--pid", &work.to_string()]).0, 0);
        assert!(alive(&scene, "work").is_empty() && scene.snapshot().owner_died && scene.is_free());
    }
}

#[test]
fn with_its_keeper_killed_a_job_is_shown_by_a_live_pid_and_left_alone() {
    let scene = Scene::new();
    let mut job = start_ticking(&scene, &mut scene.run(&["-c", "kill -KILL $PPID; exec ./tick"]));
    job.finish();
    let work = alive(&scene, "work")[0];
    assert_eq!(scene.snapshot().members[0].pid, work.as_raw() as u32);
    let (code, _, said) = run_stop(&scene, &[]);
    assert!(code == 1 && said.contains(&format!("pid {work} ")), "{said}");
    assert_eq!(alive(&scene, "work"), [work]);
}

#[test]
fn pid_picks_one_sharer_and_without_it_all_are_ended() {
    let scene = Scene::new();
    let [mut one, mut two, mut three] =
        [&["-j4", "--slots=2"][..], &["-j4"], &["-s"]].map(|it| scene.holder(it));
    assert_eq!(run_stop(&scene, &["--pid", &std::process::id().to_string()]).0, 1);
    assert_eq!(run_stop(&scene, &["--pid", &one.pid().to_string()]).1.lines().count(), 1);
    assert_eq!((status(&mut one), scene.snapshot().members.len()), (Some(143), 2));
    assert_eq!(run_stop(&scene, &[]).1.lines().count(), 2);
    assert_eq!([status(&mut two), status(&mut three)], [Some(143); 2]);
    assert!(!scene.snapshot().owner_died);
}

#[test]
fn a_lock_that_is_free_or_missing_gives_0_and_is_not_created() {
    let scene = Scene::new();
    assert!(run_stop(&scene, &[]).0 == 0 && !scene.lock.exists());
    assert!(scene.is_free() && run_stop(&scene, &[]).0 == 0);
}

#[test]
fn a_holder_that_is_not_a_job_is_named_and_left_alone() {
    let scene = Scene::new();
    let assert_left = |pid: u32| {
        let (code, stopped, said) = run_stop(&scene, &[]);
        assert!(
            code == 1 && stopped.is_empty() && said.contains(&format!("pid {pid} (")),
            "{said}"
        );
        assert!(!scene.is_free());
    };
    let mut lock = anonlock::Lock::open(&scene.lock).unwrap();
    let guard = lock.lock().unwrap();
    assert_left(std::process::id());
    drop(guard);

    // The job inside has the descriptors too, but of a hold that is not its own.
    let mut job =
        Process::spawn(&mut scene.run(&["-F", ANONLOCK, "run", "-f", "other", "-c", HOLD]));
    job.entered();
    assert_left(job.child.id());
    assert!(job.finish().success());

    assert_left(Shell::after(&scene, "bash", "exec 9>>lock; hold 9").pid());
}

#[test]
fn a_nested_job_on_another_lock_is_told_from_the_outer_one() {
    let scene = Scene::new();
    let script = format!(r#""$ANONLOCK" run -f lock -c '{HOLD}'; echo $?; read -r line; exit 5"#);
    let (mut outer, input) = start(&mut scene.anonlock(&["run", "-f", "other", "-c", &script]), 1);
    assert_eq!((run_stop(&scene, &[]).0, outer.line()), (0, "143".into()));
    drop(input);
    assert_eq!(outer.finish().code(), Some(5));
}

fn holder_of(scene: &Scene, options: &[&str]) -> Process {
    let mut job = Process::spawn(scene.anonlock(&["run", "-c", HOLD]).args(options));
    job.entered();
    job
}

#[track_caller]
fn assert_cancelled(scene: &Scene, job: &mut Process) {
    assert_eq!(job.finish().code(), Some(143));
    assert!(job.stderr().contains("was stopped by "));
    let log = fs::read_to_string(scene.path("log")).unwrap();
    let line: serde_json::Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
    assert!(line["end"] == "stopped" && line["status"] == 143 && line["pid"] == job.child.id());
    assert!(!scene.path("began").exists() && !scene.snapshot().owner_died);
}

#[test]
fn it_ends_a_job_that_has_this_lock_and_waits_for_another() {
    let scene = Scene::new();
    let mut other = holder_of(&scene, &["-fother"]);
    for (ignored, blocked) in [(&[][..], &[][..]), (&[SIGTERM, SIGCONT], &[SIGTERM, SIGCONT])] {
        let mut job = scene.run(&["-fother", "--joblog=log", "touch", "began"]);
        let mut job = Process::spawn(with_signals(&mut job, ignored, blocked));
        scene.await_state(job.pid(), anonlock::State::Holding);
        assert_eq!(run_stop(&scene, &["--kill-after", "1h"]).0, 0);
        assert_cancelled(&scene, &mut job);
    }
    assert!(other.finish().success());
}

#[test]
fn pid_cancels_a_waiting_job_but_not_a_waiting_block() {
    let scene = Scene::new();
    let (mut holder, mut first) = (scene.holder(&[]), scene.waiter(&[]));
    let mut job = Process::spawn(&mut scene.run(&["--joblog=log", "touch", "began"]));
    scene.await_state(job.pid(), anonlock::State::Waiting);
    let (code, said, _) = run_stop(&scene, &["--pid", &job.pid().to_string()]);
    assert!(code == 0 && said.starts_with(&format!("stopped pid {} (", job.pid())), "{said}");
    assert_cancelled(&scene, &mut job);

    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    shell.send("hold 9");
    let block = || scene.snapshot().members.pop().filter(|it| it.pid != first.child.id());
    eventually("it waits", || block().is_some_and(|it| it.state == anonlock::State::Waiting));
    let (code, _, said) = run_stop(&scene, &["--pid", &block().unwrap().pid.to_string()]);
    assert!(code == 1 && said.contains("a block"), "{said}");
    assert!(holder.finish().success() && first.finish().success());
    shell.goes_on();
}

#[test]
fn a_pid_that_runs_on_under_another_lock_is_a_failure() {
    let scene = Scene::new();
    let mut job = scene.holder(&[]);
    let pid = job.pid().to_string();
    let stop = || scene.anonlock(&["stop", "--pid", &pid]).output().unwrap().status.code();
    assert_eq!(stop(), Some(1));
    assert!(job.finish().success() && stop() == Some(0));
}

#[test]
fn pid_may_be_any_process_of_the_job() {
    let scene = Scene::new();
    let mut spared = scene.holder(&["-s"]);
    let nested = r#""$ANONLOCK" run -f other -c 'echo $$; exec sleep 600'"#;
    for option in ["-q", "-o"] {
        for script in ["echo $$; cat", "echo $PPID; cat", "sleep 600 & echo $!; wait", nested] {
            let mut job = Process::spawn(&mut scene.run(&["-s", option, "-c", script]));
            let (code, said, _) = run_stop(&scene, &["--pid", &job.line()]);
            assert_eq!((code, said.lines().count()), (0, 1), "{script}");
            assert_eq!(status(&mut job), Some(143));
        }
    }
    assert!(spared.finish().success());
}

#[test]
fn every_lock_that_is_named_counts_and_a_job_with_two_is_stopped_once() {
    let scene = Scene::new();
    let locks = [&["--name=a"][..], &["--name=b"], &["-flock", "--name=c"]];
    let mut jobs = locks.map(|options| holder_of(&scene, options));
    let (code, said, _) = run_stop(&scene, &["--name=a", "--name=b", "--name=c", "--name=none"]);
    assert_eq!((code, said.lines().count()), (0, 3), "{said}");
    assert!(jobs.iter_mut().all(|job| status(job) == Some(143)));
}

#[test]
fn a_keeper_that_the_wrapper_has_adopted_is_not_taken_for_its_own() {
    let scene = Scene::new();
    let Some(mut command) = unshare(&scene, &["--pid", "--fork", "--mount-proc"]) else { return };
    // The keeper of `a` stays for its work, and becomes the child of pid 1.
    let entry = format!(
        r#""$ANONLOCK" run --name a -c 'sleep 600 & exit 124'; exec "$ANONLOCK" run --name b -c '{HOLD}'"#
    );
    let (mut container, _input) = start(command.args(["sh", "-c", &entry]), 1);
    let dry_run = outcome(&mut scene.anonlock(&["stop", "--name=b", "--dry-run"]));
    assert!(dry_run.0 == 0 && dry_run.1.lines().count() == 1, "{dry_run:?}");
    let mut stop = Process::spawn(&mut scene.anonlock(&["stop", "--name=b"]));
    assert_eq!((status(&mut stop), container.finish().code()), (Some(0), Some(143)));
}

#[test]
fn a_job_that_cannot_be_asked_is_not_called_stopped() {
    let scene = Scene::new();
    let script = format!(r#"ulimit -i 0; exec "$ANONLOCK" run -f lock -c '{HOLD}'"#);
    let mut job = Process::spawn(scene.program("bash").args(["-c", &script]));
    job.entered();
    let (code, stopped, said) = run_stop(&scene, &[]);
    assert!(code == 1 && stopped.is_empty() && said.contains("ulimit -i"), "{said}");
    assert!(job.finish().success());
}

#[test]
fn dump_and_list_show_a_job_that_is_being_ended() {
    let scene = Scene::new();
    let script = "trap 'echo told' TERM; echo in; until [ -e done ]; do sleep .01; done";
    let mut job = Process::spawn(&mut scene.run(&["--time-limit=2h", "-c", script]));
    job.entered();
    let shown =
        || [&["dump", "-flock"][..], &["list", "."]].map(|it| outcome(&mut scene.anonlock(it)).1);
    assert!(shown().iter().all(|shown| !shown.contains("being ended")));
    let mut stop = Process::spawn(&mut scene.anonlock(&["stop", "-flock", "--kill-after=1h"]));
    assert_eq!(job.line(), "told");
    assert!(shown().iter().all(|shown| shown.contains("being ended")));
    let json = outcome(&mut scene.anonlock(&["dump", "-flock", "--json"])).1;
    assert!(json.contains(r#""being_ended":true"#) && json.contains(r#""time_limit":7200"#));
    fs::write(scene.path("done"), "").unwrap();
    assert_eq!((status(&mut stop), status(&mut job)), (Some(0), Some(143)));
}

#[test]
fn a_pid_that_two_containers_use_is_refused() {
    let scene = Scene::new();
    let mut containers = Vec::new();
    for _ in 0..2 {
        let Some(mut it) = unshare(&scene, &["--pid", "--fork", "--mount-proc"]) else { return };
        containers.push(start(it.args([ANONLOCK, "run", "-flock", "-s", "-c", HOLD]), 1));
    }
    let (code, stopped, said) = run_stop(&scene, &["--pid=1"]);
    assert!(code == 1 && stopped.is_empty() && said.contains("several jobs"), "{said}");
    assert_eq!(run_stop(&scene, &[]).1.lines().count(), 2);
}

#[test]
fn many_sharers_are_all_ended() {
    let scene = Scene::new();
    let mut jobs = Vec::from_iter((0..60).map(|_| scene.start(&["-s"])));
    jobs.iter_mut().for_each(|job| _ = job.entered());
    assert_eq!(run_stop(&scene, &[]).1.lines().count(), 60);
    assert!(scene.is_free() && jobs.iter_mut().all(|job| status(job) == Some(143)));
}

#[test]
fn a_pid_in_the_lock_file_gets_no_signal() {
    let scene = Scene::new();
    let mut bystander = Process::spawn(&mut scene.anonlock(&["run", "-f", "other", "-c", HOLD]));
    bystander.entered();
    let mut job = scene.holder(&[]);
    let word = |job: &Process| u64::from(job.child.id()).to_ne_bytes();
    let at = fs::read(&scene.lock).unwrap().chunks(8).position(|it| it == word(&job)).unwrap();
    let file = fs::File::options().write(true).open(&scene.lock).unwrap();
    file.write_all_at(&word(&bystander), 8 * at as u64).unwrap();
    assert_eq!(scene.snapshot().members[0].pid, bystander.child.id());
    assert_eq!((run_stop(&scene, &[]).0, status(&mut job)), (0, Some(143)));
    assert!(bystander.finish().success());
}

#[test]
fn it_ends_a_job_in_another_pid_namespace() {
    let scene = Scene::new();
    let Some(mut command) = unshare(&scene, &["--pid", "--fork", "--mount-proc"]) else { return };
    let (mut job, _input) = start(command.args([ANONLOCK, "run", "-f", "lock", "-c", HOLD]), 1);
    assert_eq!((run_stop(&scene, &[]).0, job.finish().code()), (0, Some(143)));
}

#[test]
fn another_users_job_gives_77_but_root_may_end_it() {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can be another user");
    }
    let scene = Scene::new();
    let mut roots = scene.holder(&["--mode", "666"]);
    for options in [&[][..], &["--dry-run"]] {
        let (code, _, said) = outcome(unprivileged(&scene, &["stop", "-f", "lock"]).args(options));
        assert!(code == 77 && said.contains("may not signal"), "{said}");
    }
    assert!(roots.finish().success());

    for by_root in [false, true] {
        let (mut job, _input) = start(&mut unprivileged(&scene, &["run", "-flock", "-c", HOLD]), 1);
        let words = ["stop", "-f", "lock"];
        let mut command =
            if by_root { scene.anonlock(&words) } else { unprivileged(&scene, &words) };
        assert_eq!((outcome(&mut command).0, job.finish().code()), (0, Some(143)));
        let user = if by_root { "root" } else { "nobody" };
        assert!(job.stderr().contains(&format!("was stopped by {user},")));
    }
}

#[test]
fn work_that_the_job_may_not_signal_gives_77_and_keeps_the_lock() {
    if !can_run("setpriv nobody") {
        return;
    }
    let scene = Scene::new();
    add_tick(&scene);
    drop(unprivileged(&scene, &[]));
    // Like `sudo`, it makes the step root's.
    let prepare = "cp $(command -v setpriv) as-root && chmod 4755 as-root";
    assert!(scene.program("sh").args(["-c", prepare]).status().unwrap().success());
    let step = "./as-root --reuid 0 ./tick; true";
    let mut job = Process::spawn(&mut unprivileged(&scene, &["run", "-flock", "-c", step]));
    eventually("it ticks", || {
        scene.path("ready").exists() || job.child.try_wait().unwrap().is_some()
    });
    if !scene.path("ready").exists() {
        return skip("set-user-ID programs do not work here");
    }
    let (code, _, said) = run_stop(&scene, &["--kill-after", "0"]);
    assert!(code == 77 && said.contains("(tick)") && !scene.is_free(), "{said}");
    fs::remove_file(scene.path("tick")).unwrap();
    assert_eq!(job.finish().code(), Some(143));
}
