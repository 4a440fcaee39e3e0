//! `--slots K` gives a job K slots at once, or none.

use crate::common::{Process, Scene, text};
use serde_json::{Value, json};

fn holder(scene: &Scene, options: &[&str], slots: &str) -> Process {
    let mut job = scene.start(options);
    assert_eq!(job.line(), format!("in {slots}"));
    job
}

fn dump(scene: &Scene, options: &[&str]) -> String {
    text(&scene.anonlock(&["dump", "-f", "lock"]).args(options).output().unwrap().stdout)
}

#[test]
fn a_job_gets_the_lowest_free_slots_all_at_once_and_in_its_turn() {
    let scene = Scene::new();
    let mut singles = [0, 1, 2].map(|slot| holder(&scene, &["-j4"], &slot.to_string()));
    assert_eq!(scene.output(&["-n", "-j4", "--slots=2"], "true").status.code(), Some(1));
    let mut pair = scene.waiter(&["-j4", "--slots=2"]);
    // A slot is free, but it is not this one's turn.
    let mut later = scene.waiter(&["-j4"]);
    assert_eq!(scene.snapshot().members.len(), 5);
    singles[0].finish();
    assert_eq!(pair.line(), "in 0,3");
    assert_eq!(scene.output(&["-n", "-j4"], "true").status.code(), Some(1));
    pair.finish();
    // It may take the first that is given back.
    let other = 3 - later.entered().unwrap();
    holder(&scene, &["-j4", "--slots=1"], &other.to_string());
}

#[test]
fn dump_shows_it_as_one_job() {
    let scene = Scene::new();
    let job = holder(&scene, &["-j40", "--slots=3"], "0,1,2");
    let members =
        serde_json::from_str::<Value>(&dump(&scene, &["--json"])).unwrap()["members"].take();
    assert_eq!(members.as_array().unwrap().len(), 1);
    assert_eq!(
        ["pid", "slot", "slots"].map(|key| members[0][key].clone()),
        [json!(job.child.id()), json!(0), json!([0, 1, 2])]
    );
    assert!(dump(&scene, &[]).contains("sharing, slots 0,1,2"));
    // The library has no list of slots, so it shows a member for each.
    assert_eq!(Vec::from_iter(scene.snapshot().members.iter().flat_map(|it| it.slot)), [0, 1, 2]);
}

#[test]
fn a_waiter_has_one_kernel_lock_until_it_is_first() {
    let scene = Scene::new();
    let mut first = scene.holder(&[]);
    let mut jobs = [(); 3].map(|()| scene.waiter(&["-j8", "--slots=8"]));
    let infos = std::fs::read_dir(format!("/proc/{}/fdinfo", jobs[2].pid())).unwrap();
    let infos = infos.flat_map(|entry| std::fs::read_to_string(entry.unwrap().path()));
    assert_eq!(infos.map(|info| info.matches("OFDLCK ADVISORY  WRITE").count()).sum::<usize>(), 1);
    first.finish();
    for job in &mut jobs {
        assert_eq!(job.line(), "in 0,1,2,3,4,5,6,7");
        job.finish();
    }
}

#[test]
fn the_slots_end_together_however_the_job_does() {
    let scene = Scene::new();
    let _in_use = anonlock::Lock::open(&scene.lock).unwrap();
    let all = Vec::from_iter((0..40).map(|slot| slot.to_string())).join(",");
    for (option, killed) in [("-q", false), ("-q", true), ("-F", false), ("-o", true)] {
        let mut job = holder(&scene, &[option, "-j40", "--slots=40"], &all);
        assert_eq!(scene.output(&["-n", "-j40"], "true").status.code(), Some(1));
        if killed {
            job.kill()
        } else {
            _ = job.finish()
        }
        assert_eq!(
            text(&scene.output(&["-n", "-j40", "--slots=40"], "echo $ANONLOCK_SLOT").stdout).trim(),
            all
        );
    }
}

#[test]
fn jobs_that_come_and_go_never_share_a_slot() {
    let scene = Scene::new();
    let script = "set -- $(echo $ANONLOCK_SLOT | tr , ' '); for s; do [ $s -lt 4 ] || exit; done; mkdir $@ && rmdir $@";
    let mut jobs = Vec::from_iter((0..40).map(|nth| {
        Process::spawn(&mut scene.run(&["-j4", &format!("--slots={}", nth % 4 + 1), "-c", script]))
    }));
    jobs.iter_mut().for_each(|job| assert!(job.finish().success(), "{}", job.stderr()));
    assert!(scene.snapshot().members.is_empty());
}

#[test]
fn reentrant_takes_the_lowest_of_the_outer_jobs_slots_and_never_more() {
    let scene = Scene::new();
    let inner = |outer: &[&str], slots: u8| {
        let script = format!(
            r#""$ANONLOCK" run -f lock --reentrant -j4 --slots {slots} printenv ANONLOCK_SLOT"#
        );
        let output = scene.output(outer, &script);
        (output.status.code().unwrap(), text(&output.stdout))
    };
    assert_eq!(inner(&["-x"], 3), (0, "0,1,2\n".into()));
    let _first = holder(&scene, &["-j4"], "0");
    assert_eq!(inner(&["-j4", "--slots=2"], 1), (0, "1\n".into()));
    assert_eq!(inner(&["-j4", "--slots=3"], 2), (0, "1,2\n".into()));
    assert_eq!(inner(&["-j4", "--slots=2"], 3), (1, "".into()));
}

#[test]
fn more_slots_than_there_are_is_bad_usage() {
    let scene = Scene::new();
    for options in
        [&["--slots=2"][..], &["-s", "--slots=1"], &["-j2", "--slots=3"], &["-j2", "--slots=0"]]
    {
        let output = scene.output(options, "true");
        assert!(output.status.code() == Some(64) && text(&output.stderr).contains("--slots"));
    }
    assert!(!scene.lock.exists());
}
