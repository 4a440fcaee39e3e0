//! `anonlock prune` removes idle locks and nothing else, and never makes room for a second holder.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::time::{Duration, SystemTime};

use crate::common::{ANONLOCK, HOLD, Process, Scene, eventually, skip, text};

#[track_caller]
fn shell(scene: &Scene, script: &str) -> String {
    let script = format!(r#"anonlock() {{ "$ANONLOCK" "$@"; }}; {script}"#);
    let output = scene.program("sh").args(["-ec", &script]).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{script}: {output:?}");
    text(&output.stdout)
}

#[test]
fn it_removes_idle_locks_at_any_depth_and_follows_no_link_on_the_way() {
    let scene = Scene::new();
    shell(
        &scene,
        "mkdir -p in/a/b out; for f in in/1 in/a/b/2 out/3; do anonlock run -f $f true; done
         : > in/empty; echo text > in/notes; mkfifo in/fifo; ln -s ../out in/dir; ln -s ../out/3 in/3",
    );
    let files = || shell(&scene, "find in out ! -type d | sort | xargs");
    let before = files();
    let plan = shell(&scene, "anonlock prune --dry-run in");
    assert_eq!((&*plan, files()), ("would remove in/1\nwould remove in/a/b/2\n", before));
    assert_eq!(shell(&scene, "anonlock prune in in/empty in/fifo"), "");
    assert_eq!(files(), "in/3 in/dir in/empty in/fifo in/notes out/3\n");
    assert_eq!(fs::read(scene.path("in/notes")).unwrap(), b"text\n");
    let said = shell(&scene, "anonlock prune -v in/notes out/3");
    assert_eq!(said, "kept in/notes: not a lock\nremoved out/3\n");
}

#[test]
fn without_a_path_it_takes_only_the_named_locks() {
    let scene = Scene::new();
    shell(&scene, "anonlock run --name a true; anonlock run -f lock true; anonlock prune");
    assert_eq!(shell(&scene, "ls"), "lock\n");
}

#[test]
fn it_keeps_what_is_needed_and_says_why() {
    let scene = Scene::new();
    scene.holder(&[]).kill();
    shell(
        &scene,
        "for f in block flock job open one; do anonlock run -f $f true; done; ln one two",
    );
    drop(anonlock::Mutex::<u64>::open(scene.path("value")).unwrap());
    let _users = [
        "exec 9>>block; \"$ANONLOCK\" hold 9; sh -c \"$0\"",
        "flock flock -c \"$0\"",
        "\"$ANONLOCK\" run -f job -c \"$0\"",
        "exec 9<open; sh -c \"$0\"",
    ]
    .map(|script| {
        let mut user = Process::spawn(scene.program("sh").args(["-c", script, HOLD]));
        user.entered();
        user
    });
    let expected = "\
kept ./block: in use
kept ./flock: in use
kept ./job: in use
kept ./lock: its last exclusive holder never finished
kept ./one: it has several hard links
kept ./open: in use
kept ./two: it has several hard links
kept ./value: it has a Mutex's value
";
    for _ in 0..2 {
        assert_eq!(shell(&scene, "anonlock prune -v ."), expected);
    }
}

#[test]
fn a_lock_is_as_old_as_its_last_use() {
    for place in [std::env::temp_dir(), "/dev/shm".into()] {
        let directory = tempfile::tempdir_in(place).unwrap();
        let scene = Scene { lock: directory.path().join("lock"), directory };
        let age = || {
            let then = SystemTime::now() - Duration::from_secs(7200);
            File::open(&scene.lock).unwrap().set_modified(then).unwrap();
        };
        let prune = || shell(&scene, "anonlock prune -v --older-than 1h lock");
        assert!(scene.is_free());
        age();
        assert!(scene.is_free());
        assert_eq!(prune(), "kept lock: used too recently\n");
        age();
        eventually("it is removed", || prune() == "removed lock\n");
    }
}

#[test]
fn a_link_and_its_target_are_still_one_lock_afterwards() {
    let scene = Scene::new();
    symlink("target", &scene.lock).unwrap();
    assert!(scene.is_free());
    assert_eq!(shell(&scene, "anonlock prune -v ."), "removed ./target\n");
    let _holder = scene.holder(&[]);
    assert_eq!(shell(&scene, "anonlock run -n -f target true || echo busy"), "busy\n");
}

#[test]
fn it_goes_on_after_a_failure_and_reports_it() {
    let scene = Scene::new();
    assert!(scene.is_free());
    fs::write(scene.path("newer"), b"\x7fANONLCK\x02\0\0\0").unwrap();
    let output = scene.anonlock(&["prune", "newer", "missing", "lock"]).output().unwrap();
    let said = text(&output.stderr);
    assert!(said.contains("has format 2") && said.contains("missing: cannot"), "{said}");
    assert_eq!((output.status.code(), shell(&scene, "ls")), (Some(66), "newer\n".into()));
}

#[test]
fn it_follows_a_link_that_is_given() {
    let scene = Scene::new();
    shell(
        &scene,
        "mkdir in; for f in in/1 2; do anonlock run -f $f true; done; ln -s in dir; ln -s 2 file",
    );
    assert_eq!(shell(&scene, "anonlock prune -v dir file"), "removed dir/1\nremoved ./2\n");
    assert_eq!(shell(&scene, "anonlock prune -v dir file; ls in"), "kept file: not a lock\n");
}

#[test]
fn it_keeps_a_lock_that_something_was_appended_to() {
    let scene = Scene::new();
    // The second is as long as a lock with room for twice the members.
    for rows in ["echo row", "yes row | head -c 5120"] {
        shell(&scene, &format!("rm -f lock; ( anonlock hold 9 && {rows} >>lock ) 9>>lock"));
        let before = fs::read(&scene.lock).unwrap();
        let said = shell(&scene, "anonlock prune -v .");
        assert_eq!(said, "kept ./lock: it has bytes that are not the lock's own\n");
        assert_eq!(fs::read(&scene.lock).unwrap(), before);
    }
}

#[test]
fn it_removes_a_lock_that_has_grown() {
    let scene = Scene::new();
    let script =
        "anonlock stress -f lock --workers 40 --seconds 1ms >/dev/null; anonlock run -f lock true";
    assert_eq!(shell(&scene, &format!("{script}; anonlock prune -v .")), "removed ./lock\n");
}

#[test]
fn looking_at_files_leaves_their_access_times() {
    let scene = Scene::new();
    shell(&scene, "anonlock run -f lock true; echo text > notes; touch -a -d @1000 lock notes .");
    for line in
        ["prune --older-than 1h .", "prune --dry-run .", "list .", "dump -f lock", "wait -f lock"]
    {
        let script = format!("anonlock {line} >/dev/null; stat -c %X lock notes .");
        assert_eq!(shell(&scene, &script), "1000\n1000\n1000\n", "{line}");
    }
}

/// The `fcntl` calls of a dry run, or `None` without `strace`.
fn calls(scene: &Scene) -> Option<Vec<String>> {
    assert!(scene.is_free());
    let words = ["-fqq", "-e", "trace=fcntl", ANONLOCK, "prune", "--dry-run", "lock"];
    let output = scene.program("strace").args(words).output().ok().filter(|it| it.status.success());
    let calls = output.map(|it| text(&it.stderr).lines().map(Into::into).collect());
    calls.or_else(|| {
        skip("strace does not work");
        None
    })
}

#[test]
fn it_says_so_if_leases_are_turned_off() {
    let scene = Scene::new();
    let Some(calls) = calls(&scene) else { return };
    let nth = 1 + calls.iter().position(|call| call.contains("F_SETLEASE")).unwrap();
    let inject = format!("inject=fcntl:error=EINVAL:when={nth}");
    let words = ["-f", "-o", "/dev/null", "-e", &inject, ANONLOCK, "prune", "lock"];
    let said = text(&scene.program("strace").args(words).output().unwrap().stderr);
    assert!(said.contains("fs.leases-enable") && !said.contains("owner"), "{said}");
    assert!(scene.lock.exists());
}

/// After the lease, a forked child no longer knows the descriptor as one that it must close.
#[test]
fn no_lock_of_the_pruner_outlasts_its_lease() {
    let Some(calls) = calls(&Scene::new()) else { return };
    let end = calls.iter().position(|call| call.contains("F_SETLEASE, F_UNLCK")).unwrap();
    let last = calls[..end].iter().rfind(|call| call.contains("F_OFD_SETLK")).unwrap();
    assert!(last.contains("F_UNLCK"), "{calls:#?}");
}
