//! With `--reentrant`, a block runs under a job's hold, and a job or a block under a block's.

use crate::common::shell::{Shell, each_shell};
use crate::common::{Scene, eventually, skip, text};
use anonlock::State;

/// The outer hold, what the inner one asks for, and the slot that it gets, or `None` for a refusal.
const TABLE: [(&str, &str, Option<&str>); 9] = [
    ("-x", "-x", Some("")),
    ("-x", "-s", Some("")),
    ("-x", "-j3", Some("0")),
    ("-s", "-x", None),
    ("-s", "-s", Some("")),
    ("-s", "-j3", None),
    ("-j3", "-x", None),
    ("-j3", "-s", Some("")),
    ("-j3", "-j2", Some("0")),
];

#[track_caller]
fn assert_follows_table((status, said): (i32, String), slot: Option<&str>, case: &str) {
    match slot {
        Some(slot) => assert_eq!((status, said.trim()), (0, slot), "{case}"),
        None => assert!(status == 7 && said.contains("never upgrades"), "{case}: {said}"),
    }
}

#[test]
fn a_block_runs_under_the_hold_of_a_job_even_if_it_empties_the_file() {
    let scene = Scene::new();
    let mut shell = Shell::start(&scene, "sh");
    for (outer, inner, slot) in TABLE {
        for (option, opening) in [("", ">>"), ("", ">"), ("-o", ">"), ("-F", ">")] {
            let block = format!(r#""$ANONLOCK" hold --reentrant -E 7 {inner} 9 9{opening}lock"#);
            let line = format!("anonlock run -f lock {outer} {option} -c '{block}'");
            assert_follows_table(shell.ask(&line), slot, &line);
        }
    }
}

#[test]
fn a_job_or_a_second_block_runs_under_the_hold_of_a_block() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    for (outer, inner, slot) in TABLE {
        shell.says(&format!("hold {outer} 9"));
        let job = format!("anonlock run -f lock --reentrant -E 7 {inner} -c 'echo $ANONLOCK_SLOT'");
        let block = format!("hold --reentrant -E 7 {inner} 8 8>>lock");
        for line in [&job, &block, &format!(": > lock; {job}")] {
            assert_follows_table(shell.ask(line), slot, &format!("{outer}: {line}"));
        }
        assert!(!scene.is_free());
        shell.ok("hold -u 9");
    }
}

#[test]
fn a_reentrant_block_does_not_end_the_outer_hold_and_locks_by_itself_without_one() {
    each_shell(|scene, name| {
        let script = r#"exec 9>>lock; "$ANONLOCK" hold --reentrant 9 || exit
            try() { env -u ANONLOCK_HOLDS "$ANONLOCK" run -nf lock echo free || echo busy; }
            try; "$ANONLOCK" hold -u 9; try"#;
        let alone = scene.program(name).args(["-c", script]).output().unwrap();
        let wrapped = scene.run(&[name, "-c", script]).output().unwrap();
        assert_eq!([text(&alone.stdout), text(&wrapped.stdout)], ["busy\nfree\n", "busy\nbusy\n"]);
    });
}

#[test]
fn a_hold_that_has_ended_or_is_anothers_covers_nothing() {
    let scene = Scene::new();
    let attached = anonlock::Lock::open(&scene.lock).unwrap();
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock 8>>other; hold 9; hold -u 9; hold 8");
    shell.ok("export ANONLOCK_HOLDS=$(anonlock run -f lock printenv ANONLOCK_HOLDS)");
    // It has the number and the epoch of the job that has ended.
    let _holder = scene.holder(&[]);
    drop(attached);
    for opening in ["7>>lock", "7>lock"] {
        assert_eq!(shell.ask(&format!("hold --reentrant -n 7 {opening}")), (1, "".into()));
        assert_eq!(shell.ask("anonlock run -f lock --reentrant -n echo ran"), (1, "".into()));
    }
}

#[test]
fn a_reentrant_block_on_the_same_descriptor_keeps_the_hold_that_it_finds() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    let hold = || Vec::from_iter(scene.snapshot().members.iter().map(|it| (it.state, it.slot)));
    for (outer, inner, slot) in TABLE {
        shell.says(&format!("hold {outer} 9"));
        let (before, line) = (hold(), format!("hold --reentrant -E 7 {inner} 9"));
        assert_follows_table(shell.ask(&line), slot, &format!("{outer}: {line}"));
        assert_eq!(hold(), before, "{outer}: {line}");
        shell.ok("hold -u 9");
    }
}

/// Each script opens the lock on descriptor 9, so an inner one does not inherit the outer one's.
const SELF_LOCKING: &str = r#"exec 9>>lock; "$ANONLOCK" hold --reentrant -w 20 9 || exit; "$@""#;

#[test]
fn a_script_that_locks_itself_runs_under_the_block_of_one_that_calls_it() {
    each_shell(|scene, name| {
        std::fs::write(scene.path("script"), SELF_LOCKING).unwrap();
        let mut shell = Shell::start(scene, name);
        let inner = format!(r#"{name} script "$ANONLOCK" run --reentrant -nf lock echo ran"#);
        let python = "python3 -c 'import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))'";
        for between in ["", &format!("{name} script"), python] {
            if shell.ask(&format!("{between} true")).0 != 0 {
                return skip("there is no python3");
            }
            assert_eq!(shell.says(&format!("{name} script {between} {inner}")), "ran");
        }
        assert!(scene.is_free());
    });
}

#[test]
fn so_it_does_if_the_subshell_that_took_the_hold_becomes_that_script() {
    each_shell(|scene, name| {
        std::fs::write(scene.path("script"), SELF_LOCKING).unwrap();
        let mut shell = Shell::after(scene, name, "exec 9>>lock");
        assert_eq!(shell.says(&format!("( hold 9 && exec {name} script echo ran )")), "ran");
    });
}

#[test]
fn an_ancestors_block_covers_what_the_table_says() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    for (outer, inner, slot) in TABLE {
        shell.says(&format!("hold {outer} 9"));
        let job =
            format!("anonlock run -nf lock --reentrant -E 7 {inner} -c 'echo $ANONLOCK_SLOT'");
        let block = format!("hold -n --reentrant -E 7 {inner} 9");
        for line in [format!("( exec 9>&-; {job} )"), format!("( exec 9>>lock; {block} )")] {
            assert_follows_table(shell.ask(&line), slot, &format!("{outer}: {line}"));
        }
        shell.ok("hold -u 9");
    }
}

#[test]
fn what_a_script_started_before_its_block_waits_for_that_block() {
    each_shell(|scene, name| {
        let mut shell = Shell::after(scene, name, "mkfifo cue");
        shell.ok("( read -r go < cue; exec 9>>lock; hold --reentrant 9 && : > ran ) &
            exec 9>>lock; hold 9; echo > cue");
        let waits = || scene.snapshot().members.iter().any(|it| it.state == State::Waiting);
        eventually("it waits or runs", || waits() || scene.path("ran").exists());
        assert!(!scene.path("ran").exists());
        shell.ok("hold -u 9; wait");
        assert!(scene.path("ran").exists());
    });
}

#[test]
fn an_inner_script_that_empties_the_file_is_told_the_remedy_and_does_not_hang() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "exec 9>lock; hold 9");
    let (status, said) = shell.ask("( exec 9>lock; hold --reentrant -w 20 -E 7 9 )");
    assert!(status == 7 && said.contains("open the file with >>"), "{said}");
}
