//! A job that waits says for whom, and why.

use crate::common::{HOLD, Process, Scene, await_kernel_state, text};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// What a job says when it starts to wait, and what a try says.
fn messages(scene: &Scene) -> [String; 2] {
    let script = r#"exec "$ANONLOCK" run -f lock -v true 2>&1"#;
    let tried = text(&scene.output(&["-vn"], "true").stderr);
    [Process::spawn(scene.program("sh").args(["-c", script])).line(), tried]
}

#[test]
fn a_stopped_holder_is_called_stopped() {
    let scene = Scene::new();
    let mut holder = Process::spawn(&mut scene.run(&["-c", "echo $$; exec cat"]));
    let command = Pid::from_raw(holder.line().parse().unwrap());
    assert!(messages(&scene).iter().all(|said| !said.contains("stopped")));
    kill(command, Signal::SIGSTOP).unwrap();
    await_kernel_state(command, "T");
    for said in messages(&scene) {
        assert!(said.contains(&format!("holder {} is stopped", holder.pid())), "{said}");
    }
}

#[test]
fn the_holder_of_an_exclusive_flock_is_named_also_to_those_behind() {
    let scene = Scene::new();
    let mut flock = Process::spawn(scene.program("flock").args(["lock", "sh", "-c", HOLD]));
    flock.entered();
    let named = format!("pid {} (flock)", flock.pid());
    let check =
        |said: &String| assert!(said.contains("has a flock") && said.contains(&named), "{said}");
    messages(&scene).iter().for_each(check);
    let first = scene.start(&[]);
    scene.await_state(first.pid(), anonlock::State::Holding);
    messages(&scene).iter().for_each(check);
}

#[test]
fn the_users_of_a_deleted_file_are_named() {
    let scene = Scene::new();
    let holder = scene.holder(&[]);
    std::fs::remove_file(&scene.lock).unwrap();
    for said in messages(&scene) {
        assert!(
            said.contains("deleted") && said.contains(&format!("pid {} (", holder.pid())),
            "{said}"
        );
    }
}

#[test]
fn a_job_that_has_room_names_the_waiter_ahead_and_not_the_holder() {
    let scene = Scene::new();
    let (holder, large) = (scene.holder(&["-j4"]), scene.waiter(&["-j4", "--slots=4"]));
    let script = r#"exec "$ANONLOCK" run -f lock -v -j4 true 2>&1"#;
    let tried = text(&scene.output(&["-vn", "-j4"], "true").stderr);
    let behind = format!("behind pid {} (", large.pid());
    for said in [Process::spawn(scene.program("sh").args(["-c", script])).line(), tried] {
        assert!(said.contains(&behind) && said.contains("wants 4 of 4 slots"), "{said}");
        assert!(!said.contains("held by"), "{said}");
    }
    for said in messages(&scene) {
        assert!(said.contains(&format!("held by pid {} (", holder.pid())), "{said}");
        assert!(said.contains(&behind), "{said}");
    }
}
