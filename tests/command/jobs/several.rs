//! A job with several locks takes all of them or none, in an order that every job agrees on.

use super::cut_short::{DAEMON, WORKER, start, stop};
use crate::common::shell::Shell;
use crate::common::{HOLD, Process, Scene, eventually, skip, text};
use anonlock::State;
use nix::sys::signal::Signal::SIGTERM;

/// Whether a job gets the lock in the file `a`, which comes before the scene's own.
fn a_is_free(scene: &Scene) -> bool {
    scene.anonlock(&["run", "-nfa", "true"]).status().unwrap().success()
}

/// The files that a job with these options takes, in order, by what each resolves to.
fn order(scene: &Scene, options: &str) -> Vec<u64> {
    let output = scene.anonlock(&["run", "-vn"]).args(options.split(' ')).arg("true").output();
    let output = output.unwrap();
    assert!(output.status.success(), "{output:?}");
    let inode = |line: &str| {
        let file = scene.path(line.split(' ').nth(2).unwrap()).metadata().unwrap();
        std::os::unix::fs::MetadataExt::ino(&file)
    };
    text(&output.stderr).lines().map(inode).collect()
}

#[test]
fn every_file_and_name_is_held() {
    let scene = Scene::new();
    let mut job = scene.holder(&["--name", "n", "-fa", "--name", "m"]);
    let tries = || {
        ["-fa", "-flock", "--name=n", "--name=m"]
            .map(|lock| scene.anonlock(&["run", "-n", lock, "true"]).status().unwrap().success())
    };
    assert_eq!(tries(), [false; 4]);
    assert!(job.finish().success());
    assert_eq!(tries(), [true; 4]);
}

#[test]
fn the_order_does_not_depend_on_the_spelling_and_a_lock_counts_once() {
    let scene = Scene::new();
    let named = format!("anonlock.{}.n", nix::unistd::geteuid());
    Shell::after(&scene, "sh", "mkdir d; ln -s . here; ln -s b z; : > c; ln c a; ln c y");
    // `z` leads to a file that does not exist yet.
    let expected = order(&scene, "-fz -fb -fm -fd/a --name=n -fc");
    assert_eq!(expected.len(), 5);
    for options in [
        "-fa --name=n -fd/a -fm -fb",
        "-fhere/m -fy -fd/../z -fhere/d/a --name=n --name=n",
        &format!("-f{named} -fa -fy -fd//a -f./m -fm -fz --name=n"),
    ] {
        assert_eq!(order(&scene, options), expected, "{options}");
    }
    assert!(scene.output(&["-j2", "-fhere/lock"], "test $ANONLOCK_SLOT = 0").status.success());
}

#[test]
fn jobs_that_name_them_in_opposite_orders_count_together() {
    let script = r#"echo 0 > counter
        add='read -r n < counter; echo $((n + 1)) > counter'
        for locks in '-fa -fb' '-fb -fa' '-fc -fb' '-fa -fc' '-fc -fb -fa'; do
            for job in $(seq 20); do "$ANONLOCK" run -w 2m $locks -c "$add" || echo "status $?"; done &
        done
        wait; cat counter"#;
    let output = Scene::new().program("sh").args(["-c", script]).output().unwrap();
    assert_eq!(text(&[output.stdout, output.stderr].concat()), "100\n");
}

#[test]
fn a_job_that_gives_up_holds_none_and_leaves_no_notice() {
    let scene = Scene::new();
    let _holder = scene.holder(&[]);
    let died = || anonlock::inspect(scene.path("a")).unwrap().owner_died;
    for option in ["-n", "-w50ms"] {
        assert_eq!(scene.output(&["-fa", option, "-E7"], "true").status.code(), Some(7));
        assert!(!died() && a_is_free(&scene));
    }
    for signal in [SIGTERM, nix::sys::signal::SIGKILL] {
        let mut job = scene.waiter(&["-fa"]);
        assert!(!a_is_free(&scene));
        stop(&mut job, signal);
        assert!(!died() && a_is_free(&scene), "{signal}");
    }
}

#[test]
fn a_death_on_any_is_told_and_a_death_is_left_on_all() {
    for died in ["-fa", "-flock"] {
        let scene = Scene::new();
        scene.anonlock(&["run", died, "-c", "kill -9 $$"]).status().unwrap();
        let told = || text(&scene.output(&["-fa"], "echo $ANONLOCK_OWNER_DIED").stdout);
        assert_eq!([told(), told()], ["1\n", "\n"]);
        scene.holder(&["-fa"]).kill();
        assert!(
            scene.snapshot().owner_died && anonlock::inspect(scene.path("a")).unwrap().owner_died
        );
    }
}

#[test]
fn the_work_of_a_job_that_is_cut_short_keeps_all_and_its_daemon_none() {
    let scene = Scene::new();
    let script = format!("{DAEMON} {WORKER} wait");
    let (mut job, work) = start(&mut scene.run(&["-fa", "-c", &script]), 2);
    stop(&mut job, SIGTERM);
    assert!(!scene.is_free() && !a_is_free(&scene));
    drop(work);
    eventually("both are free", || scene.is_free() && a_is_free(&scene));
}

#[test]
fn a_nested_job_is_refused_before_it_waits_and_a_reentrant_one_takes_the_rest() {
    let scene = Scene::new();
    for inner in ["-fa", "-flock"] {
        let output = scene.output(&["-fa"], &format!(r#""$ANONLOCK" run {inner} true"#));
        assert!(text(&output.stderr).contains("deadlock"), "{output:?}");
    }
    let mut other = Process::spawn(&mut scene.anonlock(&["run", "-fa", "-c", HOLD]));
    other.entered();
    let output = scene.output(&[], r#""$ANONLOCK" run -fa -flock -w 1m true"#);
    assert!(text(&output.stderr).contains("deadlock"), "{output:?}");
    other.finish();

    let mut job = scene.holder(&[crate::common::ANONLOCK, "run", "--reentrant", "-fa", "-flock"]);
    assert!(!a_is_free(&scene));
    scene.await_state(job.pid(), State::Holding);
    assert!(job.finish().success() && a_is_free(&scene));
}

#[test]
fn a_lock_that_cannot_be_used_is_reported_before_any_wait() {
    let scene = Scene::new();
    let _holder = scene.holder(&[]);
    std::fs::write(scene.path("notes"), "precious").unwrap();
    assert_eq!(scene.output(&["-fnotes", "-w1m"], "true").status.code(), Some(65));
    assert_eq!(scene.output(&["-fnone/x", "-w1m"], "true").status.code(), Some(66));
    assert_eq!(
        scene.anonlock(&["run", "-fnotes", "-fa", "true"]).output().unwrap().status.code(),
        Some(65)
    );
}

#[test]
fn a_reentrant_job_takes_a_lock_whose_outer_hold_ended_while_it_waited() {
    let scene = Scene::new();
    let mut busy = scene.holder(&[]);
    let script = format!(
        r#"mkfifo cue; "$ANONLOCK" run --reentrant -fa -flock -c '{HOLD}' <>cue & read -r go; exit 0"#
    );
    let mut outer = Process::spawn(&mut scene.anonlock(&["run", "-fa", "-c", &script]));
    eventually("the inner job waits", || {
        scene.snapshot().members.iter().any(|member| member.state == State::Waiting)
    });
    assert!(outer.finish().success() && a_is_free(&scene));
    busy.finish();
    outer.entered();
    let free = [a_is_free(&scene), scene.is_free()];
    std::fs::write(scene.path("cue"), "\n").unwrap();
    assert_eq!(free, [false; 2]);
}

#[test]
fn jobs_agree_on_the_order_where_overlayfs_numbers_directories_anew() {
    // The layers are on two file systems. A remount drops the inodes that nobody has open.
    let script = r#"mkdir lower upper merged && mount -t tmpfs none lower && mount -t tmpfs none upper &&
        mkdir upper/data upper/work lower/1 lower/2 lower/3 &&
        mount -t overlay none -o xino=off,lowerdir=lower,upperdir=upper/data,workdir=upper/work merged || exit 77
        mkfifo cue; cd merged; touch 1/lock 2/lock 3/lock
        set -- $(stat -c '%i %n' 1 2 3 | sort -n | cut -d' ' -f2)
        exec 9>>$1/lock; "$ANONLOCK" hold 9
        "$ANONLOCK" run -v -f 1/lock -f 2/lock -f 3/lock true 2>../cue 9>&- &
        exec 8<../cue; read -r waiting <&8
        mount -o remount . 2>/dev/null; stat $3 $2 >/dev/null
        "$ANONLOCK" run -v -f $2/lock -f $3/lock true 2>&1 | cut -d' ' -f3
        "$ANONLOCK" hold -u 9; tail -n 2 <&8 | cut -d' ' -f3"#;
    let output =
        Scene::new().program("unshare").args(["-rm", "sh", "-c", script]).output().unwrap();
    if !output.status.success() {
        return skip(&format!("cannot mount overlayfs: {}", text(&output.stderr).trim()));
    }
    let stdout = text(&output.stdout);
    let taken = Vec::from_iter(stdout.lines());
    assert!(taken.len() == 4 && taken[..2] == taken[2..], "the jobs disagree: {output:?}");
}

/// Runs a job with so many locks, under these limits on descriptors.
fn with_many(scene: &Scene, locks: usize, limits: [u32; 2], script: &str) -> std::process::Output {
    let [soft, hard] = limits;
    let line = format!(r#"ulimit -Sn {soft} && ulimit -Hn {hard} || exit 99; exec "$@""#);
    let mut job = scene.program("sh");
    job.args(["-c", &line, "sh", crate::common::ANONLOCK, "run"]);
    job.args((0..locks).map(|lock| format!("-f{lock}"))).args(["-c", script]).output().unwrap()
}

#[test]
fn a_thousand_locks_are_held_and_leave_the_command_its_descriptors() {
    let scene = Scene::new();
    let script = r#"ulimit -n; find /proc/$$/fd -lname "$PWD*" -printf '%f\n' | sort -n | head -n 1
        for lock in 0 500 999; do
            ANONLOCK_HOLDS= "$ANONLOCK" run -nf $lock true || "$ANONLOCK" run -n --reentrant -f $lock echo held
        done"#;
    let output = with_many(&scene, 1000, [1024, 4096], script);
    if output.status.code() == Some(99) {
        return skip("the hard limit on descriptors is below 4096");
    }
    assert_eq!(text(&output.stdout), "1024\n1024\nheld\nheld\nheld\n", "{output:?}");
}

#[test]
fn more_locks_than_a_job_can_hold_are_refused_before_any_is_made() {
    for (locks, status, remedy) in [(2001, 64, "at most 2000 locks"), (400, 71, "ulimit -Hn")] {
        let scene = Scene::new();
        let output = with_many(&scene, locks, [1024, 1024], "true");
        assert_eq!(output.status.code(), Some(status), "{output:?}");
        assert!(text(&output.stderr).contains(remedy) && !scene.path("0").exists(), "{output:?}");
    }
    assert!(with_many(&Scene::new(), 300, [1024, 1024], "true").status.success());
}

#[test]
fn a_full_stderr_keeps_no_lock_from_its_next_job() {
    let scene = Scene::new();
    let start = |options: &str| {
        let fill =
            format!(r#"timeout .2 yes >&2; exec "$ANONLOCK" run -v -fa -flock {options} true"#);
        Process::spawn(scene.program("sh").args(["-c", &fill]))
    };
    let status = |mut job: Process| {
        eventually("it ends", || job.child.try_wait().unwrap().is_some());
        job.finish().code()
    };
    let mut holder = scene.holder(&[]);
    assert!(status(start("-n")) == Some(1) && a_is_free(&scene));
    let job = start("");
    scene.await_state(job.pid(), State::Waiting);
    holder.finish();
    assert!(status(job) == Some(0) && a_is_free(&scene) && scene.is_free());
}
