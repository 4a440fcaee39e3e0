//! `--urgent` goes ahead of the other waiters, and takes nothing from a holder.

use anonlock::State;

use crate::common::shell::Shell;
use crate::common::{Process, Scene, eventually, text};

#[test]
fn urgent_jobs_and_blocks_go_first_and_keep_their_own_order() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let queue = |option: &str, name: &str| {
        let job = Process::spawn(&mut scene.run(&[option, "-c", &format!("echo {name} >> order")]));
        scene.await_state(job.pid(), State::Waiting);
        job
    };
    let mut jobs = vec![queue("-x", "plain1"), queue("--urgent", "urgent1"), queue("-s", "plain2")];
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    shell.send("hold --urgent 9; echo block >> order; hold -u 9");
    eventually("the block waits", || {
        scene.snapshot().members.iter().filter(|it| it.state == State::Waiting).count() == 4
    });
    jobs.push(queue("--urgent", "urgent2"));

    let picture = text(&scene.anonlock(&["dump", "-f", "lock"]).output().unwrap().stdout);
    assert!(picture.contains("turn 3, urgent") && !picture.contains("turn 4, urgent"), "{picture}");
    assert!(!scene.path("order").exists() && holder.finish().success());
    assert!(jobs.iter_mut().all(|job| job.finish().success()));
    let order = std::fs::read_to_string(scene.path("order")).unwrap();
    assert_eq!(order, "urgent1\nblock\nurgent2\nplain1\nplain2\n");
}

#[test]
fn an_urgent_job_takes_the_free_slots_that_a_larger_job_is_saving() {
    let scene = Scene::new();
    let mut holder = scene.holder(&["-j4"]);
    let mut large = scene.waiter(&["-j4", "--slots=4"]);
    assert_eq!(scene.output(&["-n", "-j4"], "true").status.code(), Some(1));
    let urgent = scene.output(&["-n", "-j4", "--slots=2", "--urgent"], "echo $ANONLOCK_SLOT");
    assert_eq!(text(&urgent.stdout), "1,2\n");
    assert_eq!(scene.output(&["-n", "--urgent"], "true").status.code(), Some(1));
    holder.finish();
    assert_eq!(large.line(), "in 0,1,2,3");
}

#[test]
fn the_waiter_that_was_passed_goes_on_when_the_urgent_one_is_killed() {
    let scene = Scene::new();
    let (mut holder, mut plain) = (scene.holder(&[]), scene.waiter(&[]));
    scene.waiter(&["--urgent"]).kill();
    holder.finish();
    plain.entered();
}
