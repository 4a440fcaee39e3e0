//! A data file does not silently become a lock.

use std::fs;

use crate::common::Scene;
use crate::common::shell::Shell;

#[test]
fn a_lock_that_is_also_the_output_is_refused_and_nothing_is_written() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "bash", ": > log; ln log link");
    for command in [
        "anonlock run -f log -- echo x",
        "anonlock run -v -f link -F echo x",
        "anonlock run -f other -f log echo x",
        "anonlock stress -f log",
        "hold 9 9>>log",
        "hold -v -j 2 9 9>>link",
    ] {
        let (status, said) = shell.ask(&format!("{command} >>log"));
        assert!(status == 65 && said.contains("a file of its own"), "{command}: {said}");
        for redirection in ["2>>log", ">log 2>&1"] {
            assert_eq!(shell.ask(&format!("{command} {redirection}")), (65, "".into()));
        }
        assert_eq!(fs::read(scene.path("log")).unwrap(), b"", "{command}");
    }
    assert_eq!([shell.ask("hold 2 2>>log").0, shell.ask("hold -u 2 2>>log").0], [65, 65]);
    assert!(fs::read(scene.path("log")).unwrap().is_empty() && !scene.path("other").exists());
    shell.ok("anonlock run -f lock echo x >>log 2>&1");
}

#[test]
fn a_file_that_grows_for_more_members_brings_no_warning() {
    let scene = Scene::new();
    let mut job = scene.holder(&[]);
    let length = scene.lock.metadata().unwrap().len();
    let _members = [0; 40].map(|_| anonlock::Lock::open(&scene.lock).unwrap());
    assert!(scene.lock.metadata().unwrap().len() > length);
    assert!(job.finish().success());
    assert_eq!(job.stderr(), "");
}
