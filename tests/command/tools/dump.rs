//! `anonlock dump` shows a lock as it is, and leaves it so.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use crate::common::terminal::Terminal;
use crate::common::{ANONLOCK, HOLD, Process, Scene, eventually, skip, text};
use anonlock::{Lock, Options};
use serde_json::{Value, json};

#[track_caller]
fn dump(scene: &Scene, options: &[&str]) -> String {
    let output = scene.anonlock(&["dump", "-f", "lock"]).args(options).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    text(&output.stdout)
}

fn dump_json(scene: &Scene) -> Value {
    serde_json::from_str(&dump(scene, &["--json"])).unwrap()
}

#[track_caller]
fn row<'a>(picture: &'a str, first: &str) -> Vec<&'a str> {
    let line = picture.lines().find(|line| line.starts_with(first)).expect(picture);
    line.split("  ").map(str::trim).filter(|cell| !cell.is_empty()).collect()
}

#[test]
fn it_shows_the_holder_and_then_the_waiters_by_turn() {
    let scene = Scene::new();
    let jobs = [scene.holder(&[]), scene.waiter(&[]), scene.waiter(&["-s"])];
    let (picture, lock) = (dump(&scene, &[]), dump_json(&scene));
    let headline = picture.lines().next().unwrap();
    assert!(headline.starts_with(&format!("lock: held by pid {} for ", jobs[0].pid())));
    assert!(headline.ends_with(", 2 waiting"), "{headline}");
    for (id, state) in ["holding", "waiting, turn 1", "waiting, turn 2"].into_iter().enumerate() {
        assert_eq!(row(&picture, &format!("#{id}"))[1..3], [&jobs[id].pid().to_string(), state]);
        let member = &lock["members"][id];
        assert_eq!((&member["id"], &member["pid"]), (&json!(id), &json!(jobs[id].child.id())));
        assert_eq!(member["state"], state[..7]);
        assert!(member["seconds"].is_f64());
        assert!(member["command"].as_str().unwrap().starts_with("/bin/sh -c echo"));
    }
    let facts = ["format", "path", "algorithm", "contenders", "owner_died"].map(|key| &lock[key]);
    assert_eq!(json!(facts), json!([1, "lock", "rmw", 2, false]));
}

#[test]
fn it_shows_what_each_waiter_wants_and_whom_it_is_behind() {
    let scene = Scene::new();
    let _holder = scene.holder(&["-j4", "--time-limit=2h"]);
    let _waiters =
        [&["-j4", "--slots=4"][..], &["-j4"], &["-x"], &["-s"]].map(|it| scene.waiter(it));
    let (picture, lock) = (dump(&scene, &[]), dump_json(&scene));
    let column = |key: &str| Value::from_iter((0..5).map(|nth| lock["members"][nth][key].clone()));
    let slots = |slots: u8| json!({"mode": "slots", "slots": slots, "of": 4});
    let wants = json!([null, slots(4), slots(1), {"mode": "exclusive"}, {"mode": "shared"}]);
    assert_eq!(column("wants"), wants);
    let id = column("id");
    assert_eq!(column("behind"), json!([[], [id[0]], [id[1]], [id[2]], [id[3]]]));
    assert_eq!(column("time_limit"), json!([7200.0, null, null, null, null]));
    assert!(row(&picture, "#0")[5].ends_with(" of 2h00m"), "{picture}");
    assert_eq!(row(&picture, "#1")[3..5], ["4 of 4 slots", "#0"]);
    assert_eq!(row(&picture, &format!("#{}", id[2]))[3..5], ["1 of 4 slots", "#1"]);
}

#[test]
fn each_member_has_its_own_name_for_each_register() {
    let scene = Scene::new();
    let mut first = Options::new().registers(11).open(&scene.lock).unwrap();
    let _second = first.try_clone().unwrap();
    let _guard = first.lock().unwrap();
    let (picture, lock, snapshot) = (dump(&scene, &[]), dump_json(&scene), scene.snapshot());
    assert_eq!(lock["registers"], json!(snapshot.registers));
    assert_eq!(lock["members"][0]["seconds"], Value::Null);
    for (column, member) in snapshot.members.iter().enumerate() {
        assert_eq!(lock["members"][column]["permutation"], json!(member.permutation));
        for (local, &physical) in member.permutation.iter().enumerate() {
            let cells = row(&picture, &format!("R[{physical}]"));
            assert_eq!(cells[1], snapshot.registers[physical].map_or("-", |_| "#0"));
            assert_eq!(cells[2 + column], format!("R[{local}]"));
        }
    }
}

#[test]
fn a_dead_holder_shows_as_free_and_the_file_is_not_touched() {
    let scene = Scene::new();
    scene.holder(&[]).kill();
    let before = std::fs::read(&scene.lock).unwrap();
    let picture = dump(&scene, &[]);
    assert!(picture.starts_with("lock: free\nthe last exclusive holder never finished\n"));
    assert_eq!(row(&picture, "#0")[2], "dead");
    assert_eq!(dump_json(&scene)["owner_died"], true);
    assert_eq!(std::fs::read(&scene.lock).unwrap(), before);
}

#[test]
fn a_large_lock_still_makes_a_small_picture() {
    let scene = Scene::new();
    let mut holder = Options::new().contenders(2).registers(255).open(&scene.lock).unwrap();
    let _idle: Vec<Lock> = (0..200).map(|_| holder.try_clone().unwrap()).collect();
    let _guard = holder.lock().unwrap();
    let picture = dump(&scene, &[]);
    assert!(picture.contains("192 more idle") && picture.contains("#0 owns 128"), "{picture}");
    assert!(picture.lines().count() < 32, "{picture}");
    assert!(picture.lines().all(|line| line.starts_with('#') || line.len() <= 80), "{picture}");
    assert_eq!(dump_json(&scene)["members"].as_array().unwrap().len(), 201);
}

#[test]
fn a_missing_or_foreign_file_is_explained_and_left_alone() {
    let scene = Scene::new();
    std::fs::write(scene.path("notes"), "mine").unwrap();
    for (options, status, cause) in [
        (&["-f", "lock"][..], 66, "lock: no such lock"),
        (&["--watch"], 66, "default: no such lock"),
        (&["-f", "notes"], 65, "notes: not an anonlock file"),
    ] {
        let output = scene.anonlock(&["dump"]).args(options).output().unwrap();
        assert_eq!(output.status.code(), Some(status));
        assert!(text(&output.stderr).contains(cause), "{output:?}");
    }
    assert_eq!(scene.directory.path().read_dir().unwrap().count(), 1);
}

#[test]
fn odd_bytes_reach_neither_the_terminal_nor_the_json() {
    let scene = Scene::new();
    let odd = OsStr::from_bytes(b"\xff\x1b\"\n.");
    let mut job = scene.anonlock(&["run", "-f"]);
    let mut job = Process::spawn(job.arg(odd).args(["sh", "-c", "echo in; read x"]).arg(odd));
    job.entered();
    let dump = |options| scene.anonlock(options).arg(odd).output().unwrap().stdout;
    let lock: Value = serde_json::from_slice(&dump(&["dump", "--json", "-f"])).unwrap();
    assert_eq!(lock["path"], "\\xff\x1b\"\n.");
    assert_eq!(text(&dump(&["dump", "-f"])).matches(r#"\xff\x1b"\n."#).count(), 2);
}

#[test]
fn watch_follows_the_lock_until_its_reader_leaves() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let mut watch = scene.anonlock(&["dump", "-f", "lock", "--watch"]);
    let mut watch = watch.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().starts_with("lock: held"));
    holder.finish();
    assert!(lines.any(|line| line == "lock: free"));
    drop(lines);
    assert!(watch.wait().unwrap().success());
}

#[test]
fn only_a_terminal_gets_colour_and_redrawing() {
    let scene = Scene::new();
    drop(Lock::open(&scene.lock).unwrap());
    let first_line = |options: &[&str], no_color: &str| {
        let mut dump = scene.anonlock(&["dump", "-f", "lock"]);
        dump.args(options).env("TERM", "xterm").env("NO_COLOR", no_color);
        Terminal::start(dump).expect("\r\n")
    };
    assert!(first_line(&[], "").contains("\x1b[32mfree"));
    assert_eq!(first_line(&[], "1"), "lock: free");
    assert!(first_line(&["--watch"], "1").starts_with("\x1b[H"));
    assert!(!dump(&scene, &[]).contains('\x1b'));
}

#[test]
fn a_member_has_its_user_unless_its_pid_tells_nothing() {
    let scene = Scene::new();
    let we = text(&scene.program("id").arg("-un").output().unwrap().stdout).trim().to_owned();
    let mut holder = scene.holder(&[]);
    assert_eq!(row(&dump(&scene, &[]), "#0")[4], we);
    holder.kill();
    assert_eq!(dump_json(&scene)["members"][0]["user"], Value::Null);

    // Here, its pid is that of `init`.
    let words = ["-rpf", "--kill-child", ANONLOCK, "run", "-f", "lock", "cat", "/proc/uptime", "-"];
    let mut contained = Process::spawn(scene.program("unshare").args(words));
    if contained.line().is_empty() {
        return skip("cannot make namespaces");
    }
    let user = dump_json(&scene)["members"][0].clone();
    assert!(
        user["user"].is_null() || user["carriers"] != json!([]) && user["user"] == *we,
        "{user}"
    );
}

#[test]
fn watch_fits_the_terminal() {
    let scene = Scene::new();
    let long = format!("{HOLD}; : {}", "x".repeat(100));
    let mut holder = Process::spawn(&mut scene.run(&["-c", &long]));
    holder.entered();
    let mut watch = scene.program("sh");
    watch.args(["-c", r#"stty rows 8 cols 60; exec "$ANONLOCK" dump -f lock --watch"#]);
    watch.env("NO_COLOR", "1");
    let frame = Terminal::start(watch).expect("\x1b[J").replace("\x1b[H", "").replace("\x1b[K", "");
    let lines = Vec::from_iter(frame.lines());
    assert!(lines.len() == 7 && lines.iter().all(|line| line.len() <= 60), "{frame}");
    assert!(lines[0].starts_with("lock: held") && lines[4].ends_with("..."), "{frame}");
    assert_eq!(lines[6], "... and 4 more lines");
}

#[test]
fn a_program_shows_its_command_line() {
    use std::os::unix::process::CommandExt;
    let scene = Scene::new();
    let mut program = scene.anonlock(&["stress", "-f", "lock", "--workers=1", "--seconds=inf"]);
    let _program = Process::spawn(program.arg0("python3"));
    let command = || anonlock::inspect(&scene.lock).ok()?.members.pop().map(|it| it.command);
    let line = "python3 stress -f lock --workers=1 --seconds=inf";
    eventually("it shows the line", || command().is_some_and(|it| it == line));
}
