//! `anonlock list` shows each of this user's named locks.

use crate::common::{HOLD, Process, Scene, skip, text};
use crate::jobs::tree::unprivileged;
use anonlock::State;
use serde_json::{Value, json};

fn list(scene: &Scene, options: &[&str]) -> String {
    let output = scene.anonlock(&["list"]).args(options).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    text(&output.stdout)
}

fn file_name(name: &str) -> String {
    format!("anonlock.{}.{name}", nix::unistd::geteuid())
}

#[test]
fn it_shows_each_lock_with_its_holder_and_queue() {
    let mut scene = Scene::new();
    scene.lock = scene.path(&file_name("build"));
    let (holder, _waiter) = (scene.holder(&[]), scene.waiter(&[]));
    let mut reader = Process::spawn(&mut scene.anonlock(&["run", "--name=db", "-s", "-c", HOLD]));
    reader.entered();
    assert!(scene.anonlock(&["run", "true"]).status().unwrap().success());

    let table = list(&scene, &[]);
    let rows: Vec<Vec<&str>> = table.lines().map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(rows.len(), 4, "{table}");
    assert_eq!(rows[1][..3], ["build", "held", &holder.pid().to_string()]);
    assert!(rows[1][3].ends_with('s'), "{table}");
    assert_eq!(rows[1][4..6], ["1", "/bin/sh"]);
    assert_eq!(rows[2][..5], ["db", "shared", "by", "1", &reader.pid().to_string()]);
    assert_eq!(rows[3], ["default", "free", "-", "-", "0", "-"]);

    let locks: Value = serde_json::from_str(&list(&scene, &["--json"])).unwrap();
    assert_eq!(json!([0, 1, 2].map(|at| &locks[at]["name"])), json!(["build", "db", "default"]));
    assert_eq!(locks[0]["members"][1]["state"], State::Waiting.to_string());
}

#[test]
fn a_bad_file_spoils_only_its_own_line() {
    let scene = Scene::new();
    assert!(scene.anonlock(&["run", "--name", "sound", "true"]).status().unwrap().success());
    std::fs::write(scene.path(&file_name("foreign\nfile")), "not a lock").unwrap();
    nix::unistd::mkfifo(&scene.path(&file_name("pipe")), nix::sys::stat::Mode::S_IRWXU).unwrap();
    std::os::unix::fs::symlink(file_name("sound"), scene.path(&file_name("link"))).unwrap();
    std::fs::write(scene.path("anonlock.4294967294.theirs"), "").unwrap();

    let table = list(&scene, &[]);
    assert_eq!((table.lines().count(), table.matches("unusable: ").count()), (5, 3), "{table}");
    assert!(table.lines().last().unwrap().starts_with("sound"));
    let locks: Vec<Value> = serde_json::from_str(&list(&scene, &["--json"])).unwrap();
    let errors: Vec<bool> = locks.iter().map(|lock| lock["error"].is_string()).collect();
    assert_eq!(errors, [true, true, true, false]);
}

#[test]
fn no_locks_is_an_empty_list_and_no_directory_an_error() {
    let scene = Scene::new();
    assert_eq!(list(&scene, &[]), "");
    assert_eq!(list(&scene, &["--json"]), "[]\n");
    let output = scene.anonlock(&["list"]).env("ANONLOCK_DIR", "missing").output().unwrap();
    assert_eq!(output.status.code(), Some(66));
}

#[test]
fn it_takes_files_and_directories_and_goes_on_after_a_missing_one() {
    let scene = Scene::new();
    let holder = scene.holder(&[]);
    let script = "mkdir -p in/a; anonlock run -f in/a/1 true; echo text > in/notes; ln -s ../lock in/2; ln -s in link";
    super::remedies::typed(&scene, script);
    let table = list(&scene, &["lock", "link", "in/notes"]);
    let rows: Vec<Vec<&str>> = table.lines().map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| row[0])),
        ["PATH", "lock", "link/a/1", "in/notes"]
    );
    assert_eq!(
        (rows[0][5], rows[1][2], rows[3][1]),
        ("USER", &*holder.pid().to_string(), "unusable:")
    );

    let output = scene.anonlock(&["list", "--json", "missing", "in"]).output().unwrap();
    let locks: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (output.status.code(), locks.len(), &locks[0]["path"]),
        (Some(66), 1, &json!("in/a/1"))
    );
}

#[test]
fn it_reads_the_processes_once_for_all_locks() {
    let scene = Scene::new();
    let _jobs = ["--name=a", "--name=b", "--name=c"].map(|name| {
        let mut job = Process::spawn(&mut scene.anonlock(&["run", "-F", name, "-c", HOLD]));
        job.entered();
        job
    });
    let traced = scene
        .program("strace")
        .args(["-e", "trace=%file", crate::common::ANONLOCK, "list"])
        .output();
    let Some(output) = traced.ok().filter(|it| it.status.success()) else {
        return crate::common::skip("strace does not work");
    };
    assert_eq!(text(&output.stdout).matches(" held ").count(), 3);
    // Once for the processes' states, and once for their descriptors.
    assert_eq!(text(&output.stderr).matches("\"/proc\",").count(), 2);
}

#[test]
fn wide_characters_keep_the_columns_in_line() {
    let scene = Scene::new();
    for name in ["abcdef", "日本語"] {
        assert!(scene.anonlock(&["run", "--name", name, "true"]).status().unwrap().success());
    }
    let listed = text(&scene.anonlock(&["list"]).output().unwrap().stdout);
    assert!(listed.contains("abcdef  free") && listed.contains("日本語  free"), "{listed}");
}

#[test]
fn another_users_lock_of_the_same_name_is_pointed_out_and_listed_by_all() {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can be another user");
    }
    let scene = Scene::new();
    let mut theirs = Process::spawn(&mut unprivileged(&scene, &["run", "--name=sync", "-c", HOLD]));
    theirs.entered();
    // Root made this one, so it is not that user's.
    std::fs::write(scene.path("anonlock.12345.sync"), "").unwrap();
    let path = scene.path("anonlock.65534.sync").display().to_string();
    let said = |tool: &str| text(&scene.anonlock(&[tool, "--name=sync"]).output().unwrap().stderr);
    for _missing_and_then_free in 0..2 {
        for said in ["stop", "wait", "dump"].map(said) {
            assert!(said.contains("user nobody") && said.contains(&format!("-f {path}")), "{said}");
            assert!(!said.contains("12345"), "{said}");
        }
        assert!(scene.anonlock(&["run", "--name=sync", "true"]).status().unwrap().success());
    }

    let all = list(&scene, &["--all"]);
    let rows = Vec::from_iter(all.lines().map(|it| Vec::from_iter(it.split_whitespace().take(3))));
    assert_eq!(rows[1..], [["sync", "root", "free"], ["sync", "nobody", "held"]]);
    assert_eq!(list(&scene, &[]).lines().count(), 2);
    let seen = unprivileged(&scene, &["list", "--all", "--json"]).output().unwrap().stdout;
    let seen: Value = serde_json::from_slice(&seen).unwrap();
    assert_eq!((&seen[0]["owner"], &seen[1]), (&json!("nobody"), &Value::Null));

    assert!(scene.anonlock(&["stop", "-f", &path]).output().unwrap().status.success());
    assert_eq!((theirs.finish().code(), said("wait")), (Some(143), String::new()));
}
