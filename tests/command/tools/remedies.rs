//! A mistake, or a surrounding that gets in the way, is answered with what to do about it.

use std::os::unix::fs::PermissionsExt;

use crate::common::{ANONLOCK, Process, Scene, skip, text};

/// Runs a line of shell, in which `anonlock` is the command. Returns its status and its messages.
pub fn typed(scene: &Scene, line: &str) -> (i32, String) {
    let script = format!(r#"anonlock() {{ "$ANONLOCK" "$@"; }}; {line}"#);
    let output = scene.program("sh").args(["-c", &script]).output().unwrap();
    (output.status.code().unwrap(), text(&[output.stdout, output.stderr].concat()))
}

#[test]
fn each_mistake_gets_its_remedy() {
    let scene = Scene::new();
    let mut busy = Process::spawn(&mut scene.anonlock(&["run", "-c", crate::common::HOLD]));
    busy.entered();
    for (line, status, remedy) in [
        ("anonlock ./x.lock true", 64, "anonlock run -f ./x.lock COMMAND"),
        ("anonlock -n x.lock sleep 1", 64, "anonlock run -f FILE COMMAND"),
        ("anonlock -w 5 9", 64, "anonlock hold -w 5 9"),
        ("anonlock run -f -n x.lock true", 64, "anonlock run -n -f x.lock true"),
        ("anonlock run --name -w 5 x ls -l", 64, "anonlock run -w 5 --name x ls -l"),
        ("anonlock status", 64, "use: anonlock dump"),
        ("anonlock kill", 64, "anonlock stop"),
        ("anonlock unlock --name x", 64, "anonlock stop"),
        ("anonlock wait nightly", 64, "anonlock wait --name nightly"),
        ("anonlock run -j -1 true", 64, "'-1' for '--jobs <N>'"),
        ("anonlock hold -nE -1 9", 64, "'-1' for '--conflict-exit-code <N>'"),
        ("anonlock run -w -5s true", 64, "'--timeout <DURATION>': expected a duration"),
        ("anonlock stress --workers -1", 64, "expected a number from 1 to 16384"),
        ("anonlock dump --name -5", 64, "is written --name=-5"),
        (
            r"anonlock run --name $(printf '\377') true",
            64,
            "'--name <NAME>': expected a name in UTF-8",
        ),
        (r"anonlock run -w $(printf '\377') true", 64, "'--timeout <DURATION>': expected"),
        ("ANONLOCK_DIR=none anonlock wait", 66, "ANONLOCK_DIR"),
        ("anonlock 9", 64, "anonlock hold 9"),
        ("anonlock hold --name x 9", 64, "9>>FILE"),
        ("anonlock hold -f x", 64, "9>>FILE"),
        ("anonlock dump nightly", 64, "anonlock dump --name nightly"),
        ("anonlock dump --json /run/x", 64, "anonlock dump -f /run/x"),
        ("anonlock run -f l 'echo a; echo b'", 127, "-c 'echo a; echo b'"),
        ("anonlock run -f l 'ls /none'", 127, "-c 'ls /none'"),
        ("anonlock run -f '~/x/l' true", 66, "did not expand the ~"),
        ("anonlock dump --file=~/l", 66, "did not expand the ~"),
        ("anonlock run -n 9", 127, "anonlock hold"),
        ("anonlock run -u 9", 64, "anonlock hold -u"),
        ("ANONLOCK_DIR=none anonlock run true", 66, "ANONLOCK_DIR"),
    ] {
        let (found, said) = typed(&scene, line);
        assert!(found == status && said.contains(remedy), "{line}: {found} {said}");
    }
    let (_, said) = typed(&scene, "anonlock runn true");
    assert!(said.contains("'run'") && !said.contains("-f"), "{said}");
}

#[test]
fn a_second_string_is_not_dropped_in_silence() {
    let (status, said) = typed(&Scene::new(), "anonlock run -c 'echo one' -c 'echo two'");
    assert!(status == 0 && said.starts_with("two\nanonlock: -c was given more"), "{said}");
}

#[test]
fn a_subcommand_prints_the_version() {
    for (line, name) in [("-V", "anonlock"), ("run -V", "anonlock-run")] {
        let version = format!("{name} {}\n", env!("CARGO_PKG_VERSION"));
        assert_eq!(typed(&Scene::new(), &format!("anonlock {line}")), (0, version));
    }
    assert_eq!(typed(&Scene::new(), "anonlock run printf %s -V"), (0, "-V".into()));
}

#[test]
fn the_long_version_names_the_commit_if_there_is_one() {
    let version = format!("anonlock {}\n", env!("ANONLOCK_LONG_VERSION"));
    assert_eq!(typed(&Scene::new(), "anonlock --version"), (0, version));
}

#[test]
fn a_usage_error_repeats_no_escape_sequence() {
    for line in [
        "run -w @",
        "run --@",
        "run -\x1b",
        "@",
        "dump @",
        "completions @",
        "help @",
        "dump --json=@",
    ] {
        let line = line.replace('@', "\x1b[31mX\x07");
        let output = Scene::new().anonlock(&[]).args(line.split(' ')).output().unwrap();
        let said = text(&output.stderr);
        assert!(output.status.code() == Some(64) && said.contains(r"\x1b"), "{said:?}");
        assert!(!said.contains(['\x1b', '\x07']), "{said:?}");
    }
}

#[test]
fn names_may_have_any_letter_case() {
    let scene = Scene::new();
    assert_eq!(typed(&scene, "anonlock run -f lock --algorithm RW true"), (0, "".into()));
    assert_eq!(scene.snapshot().algorithm, anonlock::Algorithm::Rw);
    assert_eq!(
        typed(&scene, "anonlock completions Bash"),
        typed(&scene, "anonlock completions bash")
    );
    assert_eq!(typed(&scene, "anonlock stress --order FIFO --seconds 1ms").0, 0);
}

#[test]
fn a_mode_that_an_existing_file_lacks_is_reported_with_the_chmod() {
    let scene = Scene::new();
    let job = "anonlock run -f 'my lock' --mode 0666 echo ran";
    let (status, said) =
        typed(&scene, &format!("umask 022; anonlock run -f 'my lock' true; {job}"));
    assert!(status == 0 && said.starts_with("ran\n") && said.contains("mode 0644"), "{said}");
    assert_eq!(scene.path("my lock").metadata().unwrap().permissions().mode() & 0o777, 0o644);
    let chmod = said.split_once("run: ").unwrap().1;
    assert_eq!(typed(&scene, &format!("{chmod}{job}")), (0, "ran\n".into()));
}

#[test]
fn without_dev_shm_the_variable_is_named() {
    let scene = Scene::new();
    let in_namespace = |line: &str| {
        let hide = "mount -t tmpfs none /dev && unset ANONLOCK_DIR";
        typed(&scene, &format!(r#"unshare -rm sh -c '{hide} && "$ANONLOCK" {line}'"#))
    };
    if in_namespace("-V").0 != 0 {
        return skip("cannot make namespaces");
    }
    for line in ["run true", "dump", "list"] {
        let (status, said) = in_namespace(line);
        assert!(status == 66 && said.contains("set ANONLOCK_DIR"), "{line}: {said}");
    }
}

#[test]
fn under_qemu_a_command_that_cannot_run_is_still_explained() {
    let scene = Scene::new();
    let qemu = format!("qemu-{}", std::env::consts::ARCH);
    if scene.program(&qemu).arg("--version").output().is_err() {
        return skip("there is no qemu-user");
    }
    let emulated = |words: &str| typed(&scene, &format!("{qemu} {ANONLOCK} run -f lock {words}"));
    assert_eq!(
        emulated("missing"),
        (127, "anonlock: cannot run missing: command not found\n".into())
    );
    assert_eq!(emulated("/").0, 126);
    assert_eq!(emulated("-c 'exit 127'"), (127, "".into()));
}

#[test]
fn a_job_names_the_users_of_a_lost_file() {
    for change in ["rm lock", ": > lock", "mv target old"] {
        let scene = Scene::new();
        if change.contains("target") {
            std::os::unix::fs::symlink("target", &scene.lock).unwrap();
        }
        let _idle = anonlock::Lock::open(&scene.lock).unwrap();
        let (holder, bystander) = (scene.holder(&[]), Scene::new().holder(&[]));
        let (status, said) =
            typed(&scene, &format!("{change}; anonlock run -f lock -v -w .01 true"));
        let names = |pid: u32| said.lines().all(|line| line.contains(&format!("pid {pid} (")));
        assert!(status == 1 && names(std::process::id()) && names(holder.child.id()), "{said}");
        assert!(!names(bystander.child.id()), "{said}");
    }
}

#[test]
fn a_file_system_that_coreutils_knows_as_shared_is_refused_by_name() {
    let scene = Scene::new();
    // The first word of `struct statfs` is the type.
    let posing = |magic: u64, line: &str| {
        let bytes: String = magic.to_ne_bytes().iter().map(|byte| format!("{byte:02x}")).collect();
        let inject = format!("inject=statfs,fstatfs:poke_exit=@arg2={bytes}");
        typed(&scene, &format!("strace -o trace -e {inject} {line}"))
    };
    if posing(0x6969, "stat -f -c %T .") != (0, "nfs\n".into()) {
        return skip("strace cannot change a call's result");
    }
    for (magic, theirs, ours) in [
        (0x6163_6673, "acfs", "ACFS"),
        (0xbeef_dead, "snfs", "StorNext"),
        (0x0131_11a8, "ibrix", "IBRIX"),
        (0xbacb_acbc, "vmhgfs", "VMware"),
        (0x7c7c_6673, "prl_fs", "Parallels"),
    ] {
        assert_eq!(posing(magic, "stat -f -c %T .").1.trim(), theirs);
        for words in ["run -f lock echo ran", "hold 9 9>>lock"] {
            let (status, said) = posing(magic, &format!("{ANONLOCK} {words}"));
            assert!(status == 65 && said.contains(ours) && said.contains("/dev/shm"), "{said}");
        }
    }
}
