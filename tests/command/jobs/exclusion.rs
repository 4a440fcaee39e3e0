//! Never two holders. `flock` does nothing in these tests, so that only the registers can exclude.

use std::process::Command;

use crate::common::{HOLD, Process, Scene, seccomp, text};

fn shell_without_flock(scene: &Scene, script: &str) -> Command {
    let mut shell = scene.program("sh");
    shell.args(["-c", script]);
    seccomp::answer(shell, libc::SYS_flock, None, 0)
}

#[test]
fn jobs_and_blocks_exclude_each_other_with_no_flock() {
    let try_all = r#"flock -n lock echo "flock does nothing"
        for mode in $modes; do
            "$ANONLOCK" run -f lock -n $mode echo "a job got in with $mode"
            "$ANONLOCK" hold -n $mode 9 9>>lock && echo "a block got in with $mode"
        done"#;
    for (held, modes) in [("-x", "-x -s -j2"), ("-s", "-x")] {
        let job = format!(r#""$ANONLOCK" run -f lock {held} -c '{HOLD}'"#);
        let block = format!(r#"exec 9>>lock; "$ANONLOCK" hold {held} 9; {HOLD}"#);
        for holder in [job, block] {
            let scene = Scene::new();
            let mut holder = Process::spawn(&mut shell_without_flock(&scene, &holder));
            holder.entered();
            let output = shell_without_flock(&scene, try_all).env("modes", modes).output().unwrap();
            assert_eq!(text(&[output.stdout, output.stderr].concat()), "flock does nothing\n");
        }
    }
}

#[test]
fn two_hundred_jobs_on_a_missing_file_count_to_two_hundred() {
    let shapes = [
        "--algorithm rmw",
        "--algorithm rmw --registers 1",
        "--algorithm rmw --contenders 2 --registers 9",
        "--algorithm rmw --contenders 64",
        "--algorithm rw",
        "--algorithm rw --contenders 4",
        "--algorithm rw --contenders 4 --registers 25",
    ];
    for shape in shapes {
        let scene = Scene::new();
        std::fs::write(scene.path("counter"), "0\n").unwrap();
        // Every job waits for the end of one pipe, so that they all find the lock file missing.
        let script = format!(
            r#"exec 3<&0
            for job in $(seq 200); do
                (read -r go <&3; exec "$ANONLOCK" run -f lock {shape} -c 'read -r n < counter; echo $((n + 1)) > counter') &
            done
            echo ready; wait"#
        );
        let mut jobs = Process::spawn(&mut shell_without_flock(&scene, &script));
        assert_eq!(jobs.line(), "ready");
        assert!(jobs.finish().success());
        assert_eq!(jobs.stderr(), "", "{shape}");
        assert_eq!(std::fs::read_to_string(scene.path("counter")).unwrap(), "200\n", "{shape}");
    }
}
