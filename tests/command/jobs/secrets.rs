//! Arguments never reach the lock file. Observers take them from `/proc`.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};

use crate::common::{HOLD, Process, Scene, eventually, text};
use anonlock::State;

fn commands(scene: &Scene) -> Vec<String> {
    scene.snapshot().members.into_iter().map(|member| member.command).collect()
}

#[test]
fn the_file_has_no_argument_and_observers_see_the_jobs_own_words() {
    let script = &format!("{HOLD} # hunter2");
    let joined = &format!("--command={script}");
    let forms: [&[&str]; 5] = [
        &["/bin/sh", "-c", script],
        &["-o", "--", "/bin/sh", "-c", script],
        &["-F", "/bin/sh", "-c", script],
        &["-c", script, "-w", "1h"],
        &[joined, "-q"],
    ];
    for form in forms {
        let scene = Scene::new();
        let mut holder = Process::spawn(&mut scene.run(form));
        holder.entered();
        let mut waiter = Process::spawn(&mut scene.run(form));
        scene.await_state(waiter.pid(), State::Waiting);
        assert_eq!(commands(&scene), [0; 2].map(|_| format!("/bin/sh -c {script}")), "{form:?}");
        waiter.kill();
        holder.kill();
        assert!(!text(&fs::read(&scene.lock).unwrap()).contains("hunter2"), "{form:?}");
        assert!(commands(&scene).iter().all(|command| command == "/bin/sh"), "{form:?}");
    }
}

#[test]
fn a_job_shows_its_command_line_after_its_wrapper_has_gone() {
    let scene = Scene::new();
    let script = "echo in; exec cat";
    let mut job = Process::spawn(&mut scene.run(&["-c", script]));
    job.entered();
    let _input = job.kill_wrapper();
    assert_eq!(commands(&scene), [format!("/bin/sh -c {script}")]);
}

#[test]
fn a_block_shows_its_script_while_it_waits_and_while_it_holds() {
    let scene = Scene::new();
    let script = format!("#!/bin/sh\nexec 9>>lock; \"$ANONLOCK\" hold 9; {HOLD}");
    // Another test's child may have a file of ours open for a moment, and then it cannot be run.
    scene.program("sh").args(["-c", r#"echo "$0" > backup"#, &script]).status().unwrap();
    fs::set_permissions(scene.path("backup"), fs::Permissions::from_mode(0o755)).unwrap();
    let mut holder = scene.holder(&[]);
    let mut block = Process::spawn(scene.program("sh").args(["-c", "exec ./backup hunter2"]));
    eventually("it waits", || scene.snapshot().members.iter().any(|it| it.state == State::Waiting));
    assert_eq!(commands(&scene)[1], "/bin/sh ./backup hunter2");
    holder.finish();
    block.entered();
    assert_eq!(commands(&scene), ["/bin/sh ./backup hunter2"]);
    assert!(!text(&fs::read(&scene.lock).unwrap()).contains("hunter2"));
}

#[test]
fn a_pid_that_is_another_jobs_does_not_show_that_jobs_arguments() {
    let (scene, elsewhere) = (Scene::new(), Scene::new());
    let job = scene.holder(&[]);
    let mut other = Process::spawn(&mut elsewhere.run(&["-c", &format!("{HOLD} # other")]));
    other.entered();
    let word = |process: &Process| u64::from(process.child.id()).to_ne_bytes();
    let place = fs::read(&scene.lock).unwrap().chunks(8).position(|it| it == word(&job)).unwrap();
    let file = fs::File::options().write(true).open(&scene.lock).unwrap();
    file.write_all_at(&word(&other), 8 * place as u64).unwrap();
    assert_eq!(commands(&scene), [format!("/bin/sh -c {HOLD}")]);
}
