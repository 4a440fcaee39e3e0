//! Never two holders.

use crate::common::{Process, Scene};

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
        let mut jobs = Process::spawn(scene.program("sh").args(["-c", &script]));
        assert_eq!(jobs.line(), "ready");
        assert!(jobs.finish().success());
        assert_eq!(jobs.stderr(), "", "{shape}");
        assert_eq!(std::fs::read_to_string(scene.path("counter")).unwrap(), "200\n", "{shape}");
    }
}
