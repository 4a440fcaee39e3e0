//! `anonlock run` takes the lock that was asked for, and otherwise stays out of the command's way.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::process::Command;
use std::time::{Duration, Instant};

use crate::common::terminal::Terminal;
use crate::common::{ANONLOCK, HOLD, Process, Scene, text};
use anonlock::State;

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

/// The exit status, stdout and stderr.
pub fn outcome(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    (output.status.code().unwrap(), text(&output.stdout), text(&output.stderr))
}

fn silent(status: i32) -> (i32, String, String) {
    (status, String::new(), String::new())
}

#[track_caller]
fn assert_refused(command: &mut Command, status: i32, phrase: &str) {
    let (found, stdout, stderr) = outcome(command);
    assert_eq!((found, &*stdout), (status, ""), "{command:?}: {stderr}");
    assert!(stderr.contains(phrase), "{command:?}: {stderr}");
}

#[test]
fn streams_pass_through_untouched() {
    let scene = Scene::new();
    let mut job = Process::spawn(&mut scene.run(&["-c", "tee copy; printf trouble >&2"]));
    job.child.stdin.as_mut().unwrap().write_all(b"one\0two\n").unwrap();
    assert!(job.finish().success());
    assert_eq!([job.line(), job.line(), job.stderr()], ["one\0two", "", "trouble"]);
}

#[test]
fn arguments_pass_through_untouched() {
    let scene = Scene::new();
    let arguments: [&[u8]; 8] = [b"-n", b"--", b"", b"a b", b"\xff\xfe", b"--help", b"-c", b"$x\n"];
    for start in ["printf %s/", "-- printf %s/", "-F printf %s/"] {
        let output = scene.run(&words(start)).args(arguments.map(OsStr::from_bytes)).output();
        assert_eq!(output.unwrap().stdout, b"-n/--//a b/\xff\xfe/--help/-c/$x\n/", "{start}");
    }
    let mut command = scene.anonlock(&["run"]);
    command.args([&b"-f"[..], b"\xfe", b"-c", b"printf '\xff'"].map(OsStr::from_bytes));
    assert_eq!(command.output().unwrap().stdout, b"\xff");
    assert!(scene.directory.path().join(OsStr::from_bytes(b"\xfe")).exists());
}

#[test]
fn the_exit_status_is_the_commands_own_and_nothing_is_said() {
    let scene = Scene::new();
    let scripts = [
        ("exit 0", 0),
        ("exit 1", 1),
        ("exit 127", 127),
        ("exit 255", 255),
        ("kill -KILL $$", 137),
        ("kill -INT $$", 130),
        ("kill -TERM $$", 143),
        ("kill -40 $$", 168),
    ];
    for (script, status) in scripts {
        let mut job = scene.run(&["-c", script]);
        assert_eq!(
            outcome(crate::common::terminal::with_signals(&mut job, &[], &[])),
            silent(status),
            "{script}"
        );
    }
}

#[test]
fn a_command_that_cannot_run_gives_126_or_127_and_frees_the_lock() {
    let scene = Scene::new();
    std::fs::write(scene.path("data"), "").unwrap();
    // Only root can search this directory.
    std::fs::DirBuilder::new().mode(0o600).create(scene.path("closed")).unwrap();
    let cases = [("missing", 127), ("", 127), ("data", 126), ("./data", 126), ("/", 126)];
    for option in ["-x", "-F"] {
        for (program, status) in cases {
            let mut job = scene.run(&[option, program]);
            assert_refused(job.env("PATH", "closed:."), status, &format!("run {program}:"));
            assert!(scene.snapshot().members.is_empty() && !scene.snapshot().owner_died);
        }
    }
}

#[test]
fn a_script_whose_interpreter_is_missing_is_not_called_missing() {
    let scene = Scene::new();
    let make = r"printf '#!/bin/sh\r\n' > script; chmod +x script";
    assert!(scene.output(&[], make).status.success());
    assert_refused(&mut scene.run(&["./script"]), 127, "interpreter");
}

#[test]
fn a_script_without_an_interpreter_line_runs() {
    let scene = Scene::new();
    assert!(scene.output(&[], "echo 'exit $#' > script; chmod +x script").status.success());
    assert_eq!(outcome(scene.run(&["./script"]).args(vec!["x"; 50_000])), silent(50_000 % 256));
}

#[test]
fn a_string_goes_to_the_users_shell() {
    let scene = Scene::new();
    for (shell, shown) in [("", "/bin/sh\n"), ("bash", "bash\n")] {
        assert_eq!(outcome(scene.run(&["-c", "echo $0"]).env("SHELL", shell)).1, shown);
    }
    assert_eq!(outcome(&mut scene.run(&["--command", "exit 3"])), silent(3));
}

#[test]
fn closed_streams_stay_closed_and_nothing_is_written_into_the_lock() {
    let scene = Scene::new();
    let check = "for fd in 0 1 2; do test -e /proc/$$/fd/$fd && exit 9; done; exit 7";
    for option in ["-x", "-o", "-F"] {
        let script = r#"exec "$ANONLOCK" run -f lock -v "$0" -c "$1" <&- >&- 2>&-"#;
        assert_eq!(outcome(scene.program("sh").args(["-c", script, option, check])), silent(7));
        assert!(!text(&std::fs::read(&scene.lock).unwrap()).contains("anonlock: "));
        assert!(scene.is_free());
    }
}

#[test]
fn the_low_descriptors_are_left_to_the_command() {
    let check = "for fd in 3 4 5 6 7 8 9; do test -e /proc/$$/fd/$fd && exit 9; done; exit 7";
    let script = format!("exec 3<&- 4<&- 5<&- 6<&- 7<&- 8<&- 9<&-; $ANONLOCK run -c '{check}'");
    assert_eq!(outcome(Scene::new().program("sh").args(["-c", &script])), silent(7));
}

#[test]
fn a_name_is_a_private_file_and_the_default_name_is_default() {
    let scene = Scene::new();
    let mut holder = Process::spawn(&mut scene.anonlock(&["run", "-c", HOLD]));
    holder.entered();
    let file = format!("anonlock.{}.default", nix::unistd::geteuid());
    assert_eq!(scene.path(&file).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let same_file = format!("--file {file}");
    for (lock, status) in [("", 1), ("--name default", 1), (&same_file, 1), ("--name other", 0)] {
        let mut job = scene.anonlock(&["run", "-n"]);
        job.args(words(lock)).arg("true").env("TMPDIR", "/none").env("XDG_RUNTIME_DIR", "/none");
        assert_eq!(outcome(&mut job), silent(status), "{lock}");
    }
}

#[test]
fn a_name_lives_in_dev_shm() {
    let scene = Scene::new();
    let name = format!("test{}", scene.directory.path().file_name().unwrap().to_string_lossy());
    let mut job = scene.anonlock(&["run", "--name", &name, "true"]);
    assert_eq!(outcome(job.env_remove("ANONLOCK_DIR").env("TMPDIR", ".")), silent(0));
    std::fs::remove_file(format!("/dev/shm/anonlock.{}.{name}", nix::unistd::geteuid())).unwrap();
}

#[test]
fn every_option_and_alias_means_what_it_does_in_flock() {
    let scene = Scene::new();
    let _reader = scene.holder(&["-s"]);
    let cases: [(i32, &[&str]); 4] = [
        (1, &["-n", "--nb", "--nonblock", "--nonblocking", "-n -n", "-n -w 1h", "-w 1h -n"]),
        (1, &["-w 0", "-w.01", "--wait .01", "--timeout=.01", "-nx", "-ne", "-n -s --exclusive"]),
        (9, &["-nE9", "-w .01 -E 9", "-n --conflict-exit-code 9", "-n -E 1 -E 9", "-nE9 -j1"]),
        (0, &["-s", "--shared", "-x -s", "-j 2", "--jobs 2", "-s --close", "-s --no-fork"]),
    ];
    for (status, lines) in cases {
        for line in lines {
            let ran = if status == 0 { "ran\n" } else { "" };
            let found = outcome(scene.run(&words(line)).args(["echo", "ran"]));
            assert_eq!(found, (status, ran.into(), String::new()), "{line}");
        }
    }
    assert_eq!(outcome(&mut scene.run(&words("-n -E 0 false"))), silent(0));
}

#[test]
fn a_timed_wait_lasts_its_duration() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    for duration in [
        "0.18",
        ".18",
        "180ms",
        "0.18s",
        "0.003m",
        "0.00005h",
        ".0000021d",
        "100ms80ms",
        "180000us",
    ] {
        let start = Instant::now();
        assert_eq!(outcome(&mut scene.run(&["-w", duration, "echo"])), silent(1), "{duration}");
        assert!(start.elapsed() >= Duration::from_millis(180), "{duration}");
    }
    let long = ["300", "5m", "2h", "1e30", "1d", "1m30s", "5min", "1h 30min", "infinity"];
    let waiters = long.map(|duration| scene.waiter(&["-w", duration]));
    holder.finish();
    for mut waiter in waiters {
        waiter.entered();
        assert!(waiter.finish().success());
    }
}

#[test]
fn bad_usage_gives_64_and_creates_nothing() {
    let scene = Scene::new();
    let long_name = format!("--name {} echo", "n".repeat(129));
    let cases = [
        ("", "COMMAND"),
        ("--bogus echo", "--bogus"),
        ("-c echo echo", "cannot be used with"),
        ("-f lock --name a -j 2 echo", "several locks"),
        ("--time-limit 1 -F echo", "cannot be used with"),
        ("--time-limit 0 echo", "infinity"),
        ("--time-limit -1 echo", "200ms"),
        ("--kill-after 1 echo", "--time-limit"),
        ("-o -F echo", "cannot be used with"),
        ("-s -j 2 echo", "cannot be used with"),
        ("-w soon echo", "200ms"),
        ("-w -1 echo", "200ms"),
        ("-w nan echo", "200ms"),
        ("-w 1x echo", "200ms"),
        ("-w 1m-30s echo", "200ms"),
        ("-E 256 echo", "255"),
        ("-j 0 echo", "16384"),
        ("-j 16385 echo", "16384"),
        ("--name a/b echo", "'/'"),
        ("--name= echo", "128"),
        (&long_name, "128"),
        ("--mode 9 echo", "octal"),
        ("--mode 4755 echo", "777"),
        ("--algorithm cas echo", "rmw, rw"),
        ("--contenders 1 echo", "2 to 64"),
        ("--contenders 65 echo", "2 to 64"),
        ("--registers 0 echo", "nearest valid: 1"),
        ("--registers 6 echo", "nearest valid: 5 and 7"),
        ("--registers 257 echo", "limit is 255"),
        ("--contenders 5 --registers 25 echo", "5 processes"),
        ("--algorithm rw --registers 1 echo", "nearest valid: 3"),
    ];
    for (line, phrase) in cases {
        assert_refused(scene.anonlock(&["run"]).args(words(line)), 64, phrase);
        assert_eq!(scene.directory.path().read_dir().unwrap().count(), 0, "{line}");
    }
}

#[test]
fn the_shape_is_set_at_creation_and_later_comes_from_the_file() {
    let cases = [
        ("", "rmw 2 3"),
        ("--contenders 4", "rmw 4 5"),
        ("--contenders 7", "rmw 7 11"),
        ("--registers 1", "rmw 2 1"),
        ("--algorithm rw --registers 25", "rw 2 25"),
        ("--algorithm rw", "rw 2 3"),
    ];
    for (options, shape) in cases {
        let scene = Scene::new();
        for (options, mode) in [(options, "0666"), ("", "600"), (options, "600")] {
            let found = outcome(scene.run(&words(options)).args(["--mode", mode, "true"]));
            assert_eq!((found.0, found.2.is_empty()), (0, mode == "0666"), "{options}");
            let lock = scene.snapshot();
            let (n, m) = (lock.contenders, lock.registers.len());
            assert_eq!(format!("{} {n} {m}", lock.algorithm), shape);
            assert_eq!(scene.lock.metadata().unwrap().permissions().mode() & 0o777, 0o666);
        }
    }
}

#[test]
fn a_shape_that_contradicts_the_file_is_refused_with_both_shown() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    for _while_held_and_while_idle in 0..2 {
        for asked in ["algorithm rw", "contenders 3", "registers 7"] {
            for phrase in [asked, "has algorithm rmw, contenders 2, registers 3"] {
                assert_refused(&mut scene.run(&words(&format!("--{asked} echo"))), 65, phrase);
            }
        }
        holder.finish();
    }
}

#[test]
fn a_lock_file_given_as_to_flock_is_pointed_to_the_file_option() {
    let scene = Scene::new();
    std::fs::write(scene.path("old.lock"), "").unwrap();
    let pointed = |line, status| {
        assert_refused(scene.anonlock(&["run"]).args(words(line)), status, "anonlock run -f ");
    };
    pointed("lockfile echo", 127);
    let mut default_holder =
        Process::spawn(&mut scene.anonlock(&["run", "-c", crate::common::HOLD]));
    default_holder.entered();
    pointed("-n -E 0 new.lock echo", 127);
    pointed("-n ./old.lock -c echo", 126);
    default_holder.finish();
    for line in ["missing", "-- missing x", "-f lock missing x"] {
        let (status, _, stderr) = outcome(scene.anonlock(&["run"]).args(words(line)));
        assert_eq!((status, stderr.lines().count()), (127, 1), "{line}: {stderr}");
    }
}

#[test]
fn after_a_second_only_a_terminal_is_told_who_holds_the_lock_and_only_once() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let mut piped = scene.waiter(&[]);
    let mut quiet = Terminal::start(scene.run(&["--quiet", "true"]));
    scene.await_state(quiet.pid(), State::Waiting);
    let start = Instant::now();
    let mut told = Terminal::start(scene.run(&["true"]));
    let notice = told.expect("\n");
    assert!(start.elapsed() >= Duration::from_secs(1));
    let who = format!("lock: held by pid {} (/bin/sh -c echo", holder.pid());
    assert!(notice.contains(&who) && notice.contains(" since "), "{notice}");

    // The others wait for as long as this one does.
    let (_, shown) = Terminal::start(scene.run(&["-w", "1.2", "true"])).finish();
    assert!(shown.lines().nth(1).unwrap().starts_with("anonlock: did not get"), "{shown}");
    holder.finish();
    assert!(piped.finish().success());
    assert_eq!([piped.stderr(), quiet.finish().1, told.finish().1], ["", "", ""]);
    assert_eq!(Terminal::start(scene.run(&["true"])).finish().1, "");
}

#[test]
fn verbose_says_what_was_waited_for_and_how_it_ended() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let held = format!("{}: held by pid {}", scene.lock.display(), holder.pid());
    assert_refused(&mut scene.run(&words("-q -v -n echo")), 1, &format!("did not get {held}"));
    assert_eq!(outcome(&mut scene.run(&words("-v -q -n echo"))), silent(1));

    let script = r#"exec "$0" run -f "$PWD/lock" --verbose echo ran 2>&1"#;
    let mut waiter = Process::spawn(scene.program("sh").args(["-c", script, ANONLOCK]));
    assert!(waiter.line().contains(&format!("lock: held by pid {}", holder.pid())));
    holder.kill();
    assert!(waiter.line().starts_with("anonlock: got "));
    assert!(waiter.line().ends_with("never finished"));
    assert_eq!([waiter.line(), waiter.line()], ["ran", ""]);
}

#[test]
fn with_abandon_on_error_a_repair_that_fails_is_tried_again() {
    let scene = Scene::new();
    for (script, status, notice) in [("exit 3", 3, true), ("exit 1", 1, true), ("true", 0, false)] {
        assert_eq!(scene.output(&["--abandon-on-error"], script).status.code(), Some(status));
        assert_eq!(scene.snapshot().owner_died, notice, "{script}");
    }
    assert_refused(&mut scene.run(&words("--abandon-on-error -F true")), 64, "cannot be used with");
}

#[test]
fn a_name_without_its_option_is_pointed_out_on_a_terminal() {
    let scene = Scene::new();
    let on_terminal = |line: &str| Terminal::start(scene.anonlock(&words(line))).finish().1;
    assert!(on_terminal("run -n true -- ./job").contains("--name true"));
    for line in ["run -- true -- ./job", "run --name a true -- ./job", "run true a -- b"] {
        assert_eq!(on_terminal(line), "", "{line}");
    }
    assert_eq!(outcome(&mut scene.anonlock(&words("run -n true -- ./job"))), silent(0));
}
