//! `anonlock hold` leaves the lock with a descriptor of the shell that calls it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::shell::{Shell, each_shell};
use crate::common::{ALGORITHMS, Scene, eventually};
use anonlock::{Algorithm, Lock, State};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const OPENINGS: [&str; 3] = ["9>>lock", "9<>lock", "9>lock"];

/// Waits until so many are in the queue, and returns the last.
#[track_caller]
fn await_waiters(scene: &Scene, count: usize) -> Pid {
    let mut waiters = Vec::new();
    eventually("they are in the queue", || {
        waiters = scene.snapshot().members;
        waiters.retain(|member| member.state == State::Waiting);
        waiters.len() == count
    });
    Pid::from_raw(waiters[count - 1].pid as i32)
}

fn states(scene: &Scene) -> Vec<State> {
    scene.snapshot().members.iter().map(|member| member.state).collect()
}

fn locks_on_nine(shell: &Shell) -> usize {
    fs::read_to_string(format!("/proc/{}/fdinfo/9", shell.pid())).unwrap().matches("lock:").count()
}

#[test]
fn it_lasts_until_unlock_or_the_last_close_and_that_is_no_death() {
    each_shell(|scene, name| {
        for (opening, algorithm) in OPENINGS.into_iter().zip(ALGORITHMS.into_iter().cycle()) {
            for end in ["hold -u 9", "hold --unlock 8", "exec 8>&- 9>&-", "exit", "kill -9 $$"] {
                fs::write(&scene.lock, "").unwrap();
                let line = format!("exec {opening} 8>&9; hold --algorithm {algorithm} 9");
                let mut shell = Shell::after(scene, name, &line);
                assert!(!scene.is_free(), "{name} {line}");
                let children = format!("/proc/{0}/task/{0}/children", shell.pid());
                assert_eq!(fs::read_to_string(children).unwrap_or_default(), "");
                shell.send(end);
                match end {
                    "exit" | "kill -9 $$" => _ = shell.process.finish(),
                    _ => shell.goes_on(),
                }
                let lock = scene.snapshot();
                assert!(lock.members.is_empty() && !lock.owner_died, "{name} {end}: {lock:?}");
                assert!(lock.registers.iter().all(Option::is_none), "{name} {end}: {lock:?}");
                let next = scene.output(&["-n"], r#"test -z "$ANONLOCK_OWNER_DIED""#);
                assert!(next.status.success(), "{name} {end}: {next:?}");
            }
        }
    });
}

#[test]
fn a_subshell_or_a_group_holds_it_for_its_length() {
    each_shell(|scene, name| {
        let mut shell = Shell::start(scene, name);
        let probe = "anonlock run -f lock -n echo free || echo busy";
        for opening in OPENINGS {
            let line = format!("( hold 9 && {probe} ) {opening}; {probe}");
            assert_eq!(shell.says(&line), "busy\nfree");
            let line = format!("{{ hold 9; kept=yes; {probe}; }} {opening}; {probe}; echo $kept");
            assert_eq!(shell.says(&line), "busy\nfree\nyes");
        }
    });
}

#[test]
fn a_child_that_has_the_descriptor_keeps_the_hold_but_not_past_unlock() {
    each_shell(|scene, name| {
        let mut shell = Shell::after(scene, name, "exec 9>>lock; hold 9; sleep 1000 &");
        shell.ok("exec 9>&-");
        assert!(!scene.is_free());
        shell.ok("kill -9 $!; wait $! 2>/dev/null || :");
        assert!(scene.is_free());
        shell.ok("exec 9>>lock; hold 9; sleep 1000 & hold -u 9");
        assert!(scene.is_free());
    });
}

#[test]
fn blocks_jobs_and_programs_take_turns_in_one_queue() {
    each_shell(|scene, name| {
        let mut first = Shell::after(scene, name, "exec 9>>lock; hold 9");
        let mut job = scene.waiter(&[]);
        let mut second = Shell::start(scene, name);
        second.send("exec 9<>lock; hold 9 && echo second >> order");
        await_waiters(scene, 2);
        // By default a handle may go ahead of a waiter that was woken and has not yet run.
        let mut lock =
            anonlock::Options::new().order(anonlock::Order::Fifo).open(&scene.lock).unwrap();
        let order = scene.path("order");
        let program = std::thread::spawn(move || {
            let guard = lock.lock().unwrap();
            (guard.owner_died(), fs::read_to_string(order).unwrap())
        });
        await_waiters(scene, 3);
        let mut last = Shell::start(scene, name);
        last.send("exec 9>>lock; hold 9 && echo last >> order");
        await_waiters(scene, 4);

        first.ok("exec 9>&-");
        job.entered();
        assert!(!scene.path("order").exists());
        job.finish();
        second.goes_on();
        await_waiters(scene, 2);
        second.ok("hold -u 9");
        assert_eq!(program.join().unwrap(), (false, "second\n".into()));
        last.goes_on();
    });
}

#[test]
fn a_try_or_a_timeout_fails_with_the_conflict_status_and_leaves_nothing() {
    each_shell(|scene, name| {
        for opening in OPENINGS {
            let mut holder = scene.holder(&[]);
            let mut shell = Shell::after(scene, name, &format!("exec {opening}"));
            for (options, status) in [("-n", 1), ("-s -w 20ms", 1), ("-j2 -nE 7", 7), ("-nE0", 0)] {
                assert_eq!(shell.ask(&format!("hold {options} 9")), (status, "".into()));
            }
            let (status, said) = shell.ask("hold -vn 9");
            assert!(status == 1 && said.contains(&format!("pid {}", holder.pid())), "{said}");
            assert_eq!(shell.ask("hold -vqn 9"), (1, "".into()));
            assert_eq!(locks_on_nine(&shell), 0);
            assert!(holder.finish().success() && scene.is_free());
        }
    });
}

#[test]
fn a_wait_that_is_killed_leaves_nothing_on_the_descriptor() {
    each_shell(|scene, name| {
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            let mut holder = scene.holder(&[]);
            let mut shell = Shell::start(scene, name);
            shell.send("exec 9>>lock; hold 9");
            let waiter = await_waiters(scene, 1);
            let mut behind = scene.waiter(&[]);
            kill(waiter, signal).unwrap();
            assert_eq!(shell.answer().0, 128 + signal as i32);
            assert_eq!(locks_on_nine(&shell), 0);
            holder.finish();
            behind.entered();
            behind.finish();
            shell.ok("hold -n 9");
        }
    });
}

#[test]
fn a_kill_at_any_step_of_the_hand_over_leaves_the_descriptor_usable() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    if shell.ask("strace -o trace true").0 != 0 {
        return crate::common::skip("strace cannot be run");
    }
    let _attached = Lock::open(&scene.lock).unwrap();
    let mut half_moved = 0;
    for (next, holds) in [("hold -n 9", true), ("hold -u 9", false)] {
        for call in 1.. {
            let killed = format!("strace -o trace -e inject=fcntl:signal=KILL:when={call}");
            if shell.ask(&format!(r#"{killed} "$ANONLOCK" hold 9"#)).0 == 0 {
                shell.ok("hold -u 9");
                break;
            }
            let is_half_moved = locks_on_nine(&shell) > 0;
            half_moved += usize::from(is_half_moved);
            assert_eq!(
                shell.ask("anonlock wait -nf lock").0,
                i32::from(is_half_moved),
                "call {call}"
            );
            shell.ok(next);
            assert_eq!(scene.is_free(), !holds, "call {call}, and then {next}");
            shell.ok("hold -u 9");
            assert!(locks_on_nine(&shell) == 0 && !scene.snapshot().owner_died, "call {call}");
        }
    }
    assert!(half_moved >= 6, "only {half_moved} kills fell in the hand-over");
}

#[test]
fn a_repeat_succeeds_at_once_even_with_others_waiting() {
    each_shell(|scene, name| {
        for (mode, printed) in [("-x", ""), ("-s", ""), ("-j 2", "0")] {
            let mut shell = Shell::after(scene, name, "exec 9>>lock 8>&9; hold -u 9; hold -u 9");
            assert_eq!(shell.says(&format!("hold {mode} 9")), printed);
            let mut waiter = scene.waiter(&[]);
            for repeat in [format!("hold {mode} 9"), format!("hold -n {mode} 8")] {
                assert_eq!(shell.says(&repeat), printed);
            }
            assert_eq!(states(scene).len(), 2);
            shell.ok("hold -u 9");
            waiter.entered();
            shell.ok("hold -u 9");
            assert!(!scene.is_free(), "-u released another's hold");
            waiter.finish();
        }
    });
}

#[test]
fn another_mode_converts_the_hold_by_giving_it_up_first() {
    each_shell(|scene, name| {
        let mut shell = Shell::after(scene, name, "exec 9>>lock; hold -s 9; hold -n 9");
        assert_eq!(states(scene), [State::Holding]);
        assert_eq!(shell.says("hold -n -j 3 9"), "0");
        shell.ok("hold -n -s 9");
        assert_eq!(scene.snapshot().members[0].slot, None);

        let mut other = Shell::after(scene, name, "exec 9>>lock; hold -s 9");
        assert_eq!(other.ask("hold -n -x 9").0, 1);
        assert_eq!((states(scene), locks_on_nine(&other)), (vec![State::Sharing], 0));

        other.ok("hold -s 9");
        shell.send("hold -x 9");
        await_waiters(scene, 1);
        other.send("hold -x 9");
        shell.goes_on();
        shell.ok("hold -u 9");
        other.goes_on();

        assert_eq!(other.ask("hold -s --algorithm rw 9").0, 65);
        assert_eq!(states(scene), [State::Holding], "a mistake must not cost the hold");
    });
}

#[test]
fn a_slot_is_printed_and_the_lowest_free_one_is_taken() {
    each_shell(|scene, name| {
        let take = "exec 9>>lock; slot=$(hold -n -j 3 9) && echo $slot";
        let mut job = scene.start(&["-j3"]);
        assert_eq!(job.entered(), Some(0));
        let mut shells = [0; 3].map(|_| Shell::start(scene, name));
        assert_eq!(shells[0].says(take), "1");
        assert_eq!(shells[1].says(take), "2");
        assert_eq!(shells[2].ask(take), (1, "".into()));
        shells[0].ok("exec 9>&-");
        assert_eq!(shells[2].says("hold -n -j 9 9"), "1");
        job.finish();
        assert_eq!(shells[1].says("hold -n -j 2 9"), "0", "slot 2 is not one of two");
        let (status, said) = shells[0].ask("exec 9>>lock; hold -j 3 9 > /dev/full");
        assert!(status == 74 && locks_on_nine(&shells[0]) == 0, "{said}");
    });
}

#[test]
fn verbose_tells_of_a_death_and_a_block_does_not_clear_it() {
    each_shell(|scene, name| {
        let mut shell = Shell::start(scene, name);
        assert!(!shell.says("( hold -v 9 ) 9>>lock").contains("never finished"));
        scene.holder(&[]).kill();
        shell.ok("( hold 9 && hold -u 9 ) 9>>lock");
        assert!(shell.says("( hold -v 9 ) 9>>lock").contains("never finished"));
    });
}

#[test]
fn a_block_and_flock_exclude_each_other() {
    each_shell(|scene, name| {
        let mut theirs = Shell::after(scene, name, "exec 9>>lock");
        let mut ours = Shell::after(scene, name, "exec 9>>lock");
        for (mode, end) in [("-x", "hold -u 9"), ("-s", "exec 9>>lock")] {
            ours.ok(&format!("hold {mode} 9"));
            assert_eq!(theirs.ask("flock -xn 9").0, 1);
            ours.ok(end);
            theirs.ok("flock -xn 9");
            assert_eq!(ours.ask(&format!("hold -w 10ms {mode} 9")).0, 1);
            assert_eq!(locks_on_nine(&ours), 0);
            theirs.ok("flock -u 9");
        }
        theirs.ok("flock -x 9");
        ours.send("hold 9");
        eventually("it waits for the flock", || states(scene) == [State::Holding]);
        theirs.ok("flock -u 9");
        ours.goes_on();
        ours.ok("hold -u 9");
        theirs.ok("flock -x 9 && hold -n 9");
        assert!(!scene.is_free(), "a script may call both on one descriptor");
    });
}

#[test]
fn emptying_the_file_harms_no_holder_and_no_waiter() {
    each_shell(|scene, name| {
        let (mut holder, mut waiter) = (scene.holder(&[]), scene.waiter(&[]));
        let mut shell = Shell::after(scene, name, "exec 9>lock");
        assert_eq!(shell.ask("hold -n 9").0, 1);
        assert!(holder.finish().success() && holder.stderr().is_empty());
        waiter.entered();
        shell.send("exec 9>lock; hold 9");
        assert!(waiter.finish().success() && waiter.stderr().is_empty());
        shell.goes_on();
        assert!(!scene.is_free());
    });
}

#[test]
fn a_waiter_survives_a_wake_that_comes_while_it_mends_its_emptied_mapping() {
    let scene = Scene::new();
    let mut shell = Shell::start(&scene, "sh");
    if shell.ask("strace -o trace true").0 != 0 {
        return crate::common::skip("strace cannot be run");
    }
    let mut wait = |options: &str| {
        let mut holder = scene.holder(&[]);
        shell.send(&format!(r#"strace -o trace -e mmap {options} "$ANONLOCK" hold 9 9>>lock"#));
        let threads = format!("/proc/{}/task", await_waiters(&scene, 1));
        eventually("it watches the holder", || fs::read_dir(&threads).unwrap().count() == 2);
        fs::write(&scene.lock, "").unwrap();
        let trace = || fs::read_to_string(scene.path("trace")).unwrap();
        eventually("it faults", || trace().contains("--- SIGBUS"));
        holder.finish();
        shell.goes_on();
        trace().split("--- SIGBUS").next().unwrap().matches("mmap(").count()
    };
    // The handler's own call does nothing but bring the signal.
    let mending = wait("") + 1;
    wait(&format!("-e inject=mmap:retval=4096:signal=URG:when={mending}"));
}

#[test]
fn a_descriptor_knows_its_hold_after_the_file_is_emptied() {
    each_shell(|scene, name| {
        let mut first = Shell::after(scene, name, "exec 9>>lock; slot=$(hold -j 2 9)");
        let mut second = Shell::start(scene, name);
        assert_eq!(second.says("exec 9>>lock; hold -j 2 9"), "1");
        let mut third = Shell::after(scene, name, "exec 9>lock");
        assert_eq!(second.says("hold -n -j 2 9"), "1");
        first.ok("hold -u 9");
        assert_eq!(third.ask("hold -n 9").0, 1);
        second.ok("hold -n -x 9");
        third.ok("exec 9>lock");
        second.ok("hold -n 9");
        third.send("hold 9");
        second.ok("hold -u 9");
        third.goes_on();
    });
}

#[test]
fn blocks_of_every_kind_and_jobs_count_together() {
    each_shell(|scene, name| {
        let add = "read -r n < count; echo $((n + 1)) > count";
        let lines = [
            format!("( hold 9 || exit; {add} ) 9>>lock"),
            format!("( hold 9 || exit; {add}; hold -u 9 ) 9<>lock"),
            format!("( hold 9 || exit; {add} ) 9>lock"),
            format!("( hold -s 9 && hold -x 9 || exit; {add} ) 9>lock"),
            format!("( flock 9; {add} ) 9>lock"),
            format!("anonlock run -f lock -c '{add}'"),
        ];
        fs::write(scene.path("count"), "0\n").unwrap();
        let shells = lines.map(|line| {
            let mut shell = Shell::start(scene, name);
            shell.send(&format!("for round in $(seq 40); do {line} || echo failed; done"));
            shell
        });
        shells.into_iter().for_each(|mut shell| shell.goes_on());
        assert_eq!(fs::read_to_string(scene.path("count")).unwrap(), "240\n");
    });
}

#[test]
fn of_tries_that_each_empty_the_file_one_wins() {
    each_shell(|scene, name| {
        let mut shells = [0; 4].map(|_| Shell::start(scene, name));
        for _ in 0..10 {
            shells.iter_mut().for_each(|shell| shell.send("exec 9>lock; hold -n 9"));
            let mut statuses = shells.each_mut().map(|shell| shell.answer().0);
            statuses.sort_unstable();
            assert_eq!(statuses, [0, 1, 1, 1]);
            shells.iter_mut().for_each(|shell| shell.ok("exec 9>&-"));
        }
    });
}

#[test]
fn processes_that_share_a_descriptor_share_its_hold() {
    each_shell(|scene, name| {
        let mut holder = scene.holder(&[]);
        let mut shell = Shell::start(scene, name);
        shell.send("exec 9>>lock; for each in 1 2 3; do hold 9 || echo failed & done; wait");
        await_waiters(scene, 3);
        holder.finish();
        shell.goes_on();
        assert_eq!(states(scene), [State::Holding]);

        let busy = "for round in $(seq 25); do hold $mode 9 && hold -u 9 || echo failed; done";
        shell.ok(&format!("for mode in -x -x -s -s; do {busy} & done; wait"));
        assert!(locks_on_nine(&shell) == 0 && scene.is_free());
    });
}

#[test]
#[cfg_attr(target_env = "musl", ignore = "musl's allocator makes the first call of munmap")]
fn a_waiter_whose_descriptor_gets_and_loses_a_hold_asks_again() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    if shell.ask("strace -o trace true").0 != 0 {
        return crate::common::skip("strace cannot be run");
    }
    let mut holder = scene.holder(&[]);
    shell.ok("hold 9 &");
    await_waiters(&scene, 1);
    // It stops when it has left the queue, and drops its mapping.
    shell.ok(r#"strace -o trace -e inject=munmap:signal=STOP:when=1 "$ANONLOCK" hold 9 &"#);
    let second = await_waiters(&scene, 2);
    holder.finish();
    let trace = || fs::read_to_string(scene.path("trace")).unwrap();
    eventually("it has stopped", || trace().contains("stopped by SIGSTOP"));
    shell.ok("hold -u 9");
    kill(second, Signal::SIGCONT).unwrap();
    shell.ok("wait $!");
    assert!(!scene.is_free());
}

#[test]
fn an_unfit_descriptor_is_refused_with_the_remedy_and_nothing_is_changed() {
    each_shell(|scene, name| {
        fs::write(scene.path("data"), "precious\n").unwrap();
        fs::write(scene.path("empty"), "").unwrap();
        let mut shell = Shell::after(scene, name, "mkfifo pipe");
        for (redirection, cause, remedy) in [
            ("9>&-", "not open", "9>>FILE"),
            ("9<empty", "read-only", "9>>FILE"),
            ("9<.", "directory", "9>>FILE"),
            ("9>/dev/null", "device", "9>>FILE"),
            ("9<>pipe", "pipe", "9>>FILE"),
            ("9>>data", "not an anonlock file", "a file of its own"),
            ("9<>data", "not an anonlock file", "a file of its own"),
        ] {
            for option in ["-x", "-n -s", "-u"] {
                let (status, said) = shell.ask(&format!("hold {option} 9 {redirection}"));
                assert!(status == 65 && said.contains(cause) && said.contains(remedy), "{said}");
            }
        }
        assert_eq!(shell.ask("hold 1 >>empty").0, 65);
        assert_eq!(fs::read(scene.path("data")).unwrap(), b"precious\n");
        assert_eq!(fs::read(scene.path("empty")).unwrap(), b"");
    });
}

#[test]
fn a_word_that_is_no_number_is_bad_usage() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    for words in ["lock", "9x", "''", "-- -1", "99999999999", "", "9 true", "-j 0 9", "-f lock 9"] {
        assert_eq!(shell.ask(&format!("hold {words}")).0, 64, "{words}");
    }
    assert!(shell.ask("hold lock").1.contains("exec 9>>FILE"));
    assert_eq!(fs::read(&scene.lock).unwrap(), b"");
}

#[test]
fn the_shape_options_make_the_file() {
    each_shell(|scene, name| {
        let line = "exec 9>>lock; hold --algorithm rw --contenders 6 --registers 11 --mode 0660 9";
        Shell::after(scene, name, line);
        let lock = scene.snapshot();
        assert_eq!((lock.algorithm, lock.contenders, lock.registers.len()), (Algorithm::Rw, 6, 11));
        assert_eq!(scene.lock.metadata().unwrap().permissions().mode() & 0o777, 0o660);
    });
}

#[test]
fn bash_may_choose_the_descriptor() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "bash", "exec {fd}>>lock; hold $fd");
    assert!(!scene.is_free());
    shell.ok("exec {fd}>&-");
    assert!(scene.is_free());
}

#[test]
fn a_block_inside_a_job_on_the_same_lock_fails_instead_of_hanging() {
    each_shell(|scene, name| {
        let mut shell = Shell::start(scene, name);
        for opening in OPENINGS {
            let job = format!(r#"{name} -c '"$ANONLOCK" hold -E 7 9 {opening}'"#);
            let (status, said) = shell.ask(&format!("anonlock run -f lock {job}"));
            assert!(status == 7 && said.contains("inside"), "{said}");
        }
        let release = r#"for own in 32 33 34; do "$ANONLOCK" hold -u $own; done"#;
        let still = r#"! env -u ANONLOCK_HOLDS "$ANONLOCK" run -f lock -n true"#;
        let said = shell.says(&format!("anonlock run -f lock -c '{release}; {still}'"));
        assert!(said.contains("carries a job's lock"), "{said}");
    });
}

#[test]
fn the_descriptors_file_counts_and_not_its_name() {
    each_shell(|scene, name| {
        let mut first = Shell::after(scene, name, "exec 9>>lock; hold 9");
        let mut second = Shell::after(scene, name, "exec 9>>lock; rm lock");
        assert_eq!(second.ask("hold -n 9").0, 1);
        assert!(!scene.lock.exists());
        first.ok("hold 9 && hold -u 9");

        let mut job = scene.holder(&[]);
        assert_eq!(second.ask("rm lock; exec 9>>lock; hold -n 9").0, 1);
        job.finish();
        second.ok("hold -n 9");
    });
}

#[test]
fn a_block_that_wins_a_deleted_file_fails_and_holds_nothing() {
    each_shell(|scene, name| {
        let mut shell = Shell::start(scene, name);
        for deletion in ["rm lock", "rm lock; : > lock", "ln lock link; rm lock"] {
            let (status, said) = shell.ask(&format!("exec 9>>lock; {deletion}; hold -E 0 9"));
            assert!(status == 65 && said.contains("open it again"), "{deletion}: {said}");
            assert_eq!(locks_on_nine(&shell), 0);
        }
        shell.ok("exec 9>>lock; mv lock 'lock (deleted)'; hold 9");

        let mut holder = scene.holder(&[]);
        shell.send("exec 9>>lock; hold 9");
        await_waiters(scene, 1);
        fs::remove_file(&scene.lock).unwrap();
        holder.finish();
        assert_eq!(shell.answer().0, 65);
    });
}

#[test]
fn ksh_is_told_how_to_pass_the_descriptor_on() {
    let scene = Scene::new();
    let script = r#"exec 9>>lock; "$ANONLOCK" hold 9; "$ANONLOCK" hold 9 9>&9 &&
        ! "$ANONLOCK" run -nf lock true"#;
    let Ok(output) = scene.program("ksh").args(["-c", script]).output() else {
        return crate::common::skip("there is no ksh");
    };
    let said = crate::common::text(&output.stderr);
    assert!(output.status.success() && said.contains("9>&9"), "{said}");
}

#[test]
fn it_is_refused_where_the_kernel_lists_no_locks() {
    let scene = Scene::new();
    let mut shell = Shell::start(&scene, "sh");
    // Its `/proc` has the descriptors, and no `fdinfo`.
    let sandbox = r#"mount --rbind /proc real && mount -t tmpfs none /proc && mkdir /proc/self &&
        ln -s "$PWD/real/self/fd" "$PWD/real/self/stat" /proc/self && exec "$ANONLOCK" "$@""#;
    fs::write(scene.path("sandbox"), sandbox).unwrap();
    if shell.ask("mkdir real; unshare -rm sh sandbox -V").0 != 0 {
        return crate::common::skip("cannot make namespaces");
    }
    let (status, said) = shell.ask("exec 9>>lock; unshare -rm sh sandbox hold 9");
    assert!(status == 74 && said.contains("lists no locks"), "{said}");
    assert!(scene.is_free());
}

#[test]
fn a_hold_that_is_stopped_in_the_hand_over_makes_no_other_deaf_or_late() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    if shell.ask("strace -o trace true").0 != 0 {
        return crate::common::skip("strace cannot be run");
    }
    // Its last `flock` is the descriptor's own, half-way through the move.
    shell.ok(r#"strace -o trace -e flock "$ANONLOCK" hold 9; hold -u 9"#);
    let trace = || fs::read_to_string(scene.path("trace")).unwrap();
    let stop = format!("-e inject=flock:signal=STOP:when={}", trace().matches("flock(").count());
    shell.ok(&format!(r#"strace -o trace {stop} "$ANONLOCK" hold 9 &"#));
    eventually("it has stopped", || trace().contains("stopped by SIGSTOP"));
    for options in ["-n", "-u -w 10ms"] {
        let (status, said) = shell.ask(&format!("hold -E 7 {options} 9"));
        assert!(status == 7 && said.contains("may be stopped"), "{options}: {said}");
    }
    let pid = shell.says("hold 9 & echo $!");
    eventually("it has blocked its signals", || {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        status.contains("anonlock") && !status.contains("SigBlk:\t0000000000000000")
    });
    assert_eq!(shell.ask("kill $!; wait $!").0, 143);
}

#[test]
fn a_windows_line_end_is_dropped_from_the_number() {
    let scene = Scene::new();
    let _shell = Shell::after(&scene, "sh", r#"cr=$(printf '\r'); exec 9>>lock; hold "9$cr""#);
    assert!(!scene.is_free());
}
