//! Two builds share one live file. The directories `$ONE_BUILD` and `$OTHER_BUILD` each have an
//! `anonlock` and a `compat_peer`.

use std::fs;

use anonlock::State;
use itertools::iproduct;

use crate::common::{ALGORITHMS, Process, Scene, eventually};

/// What `peer.rs` does for `hold`.
const HOLD: &str = r#"echo "in${ANONLOCK_OWNER_DIED:+ after a death}"; read -r line; exit 0"#;
/// The same in a block, which is not told of a death. `$0` is the command.
const BLOCK: &str = r#"exec 9>>lock; "$0" hold "$@" 9 || exit; echo in; read -r line; exit 0"#;
/// What it does in one hold of `add`.
const ADD: &str = "read -r n < count; echo $((n + 1)) 1<> count";

#[derive(Clone, Copy, Debug)]
enum Kind {
    Job,
    Block,
    Daemon,
}

use Kind::{Block, Daemon, Job};

/// One build's programs, on a lock that whoever comes first creates.
struct Build<'a> {
    scene: &'a Scene,
    algorithm: &'static str,
    variable: &'static str,
}

impl Build<'_> {
    fn file(&self, name: &str) -> String {
        format!("{}/{name}", std::env::var(self.variable).expect("run scripts/check-compat"))
    }

    fn start(&self, kind: Kind, options: &[&str]) -> Process {
        let (command, peer) = (self.file("anonlock"), self.file("compat_peer"));
        let (program, args) = match kind {
            Job => {
                (&*command, &["run", "-f", "lock", "-c", HOLD, "--algorithm", self.algorithm][..])
            }
            Block => ("sh", &["-c", BLOCK, &command, "--algorithm", self.algorithm][..]),
            Daemon => (&*peer, &[self.algorithm, "hold"][..]),
        };
        Process::spawn(self.scene.program(program).args(args).args(options))
    }

    #[track_caller]
    fn holder(&self, kind: Kind, options: &[&str]) -> Process {
        let mut process = self.start(kind, options);
        process.entered();
        process
    }

    #[track_caller]
    fn waiter(&self, kind: Kind) -> Process {
        let members = || self.scene.snapshot().members.into_iter();
        let waiting = || members().filter(|member| member.state == State::Waiting).count();
        let (before, process) = (waiting(), self.start(kind, &[]));
        eventually("it is in the queue", || waiting() > before);
        process
    }
}

/// Runs a scenario on a new lock of each algorithm, with the builds in either role.
fn each_way(scenario: impl Fn(&Build, &Build)) {
    let both_ways = [["ONE_BUILD", "OTHER_BUILD"], ["OTHER_BUILD", "ONE_BUILD"]];
    for (algorithm, variables) in iproduct!(ALGORITHMS, both_ways) {
        println!("{algorithm}: {variables:?}");
        let scene = &Scene::new();
        let [one, other] = variables.map(|variable| Build { scene, algorithm, variable });
        scenario(&one, &other);
    }
}

#[test]
fn a_holder_keeps_the_other_out_until_it_leaves() {
    let kinds = [Job, Block, Daemon];
    for (first, options, second) in iproduct!(kinds, [&[][..], &["-s"]], kinds) {
        each_way(|one, other| {
            println!("    {first:?} {options:?}, then {second:?}");
            let mut holder = one.holder(first, options);
            let mut refused = other.start(Job, &["-n"]);
            assert_eq!((refused.line().as_str(), refused.finish().code()), ("", Some(1)));
            let mut waiter = other.waiter(second);
            holder.finish();
            assert_eq!(waiter.line(), "in");
        });
    }
}

#[test]
fn jobs_and_daemons_of_both_lose_no_update() {
    const JOBS: u64 = 20;
    let jobs = format!(r#"for job in $(seq {JOBS}); do "$0" run -f lock -c "$1" || exit; done"#);
    each_way(|one, other| {
        let scene = one.scene;
        fs::write(scene.path("count"), "0\n").unwrap();
        one.holder(Job, &[]).finish();
        let daemons = [one, other].map(|build| {
            Process::spawn(scene.program(&build.file("compat_peer")).args([build.algorithm, "add"]))
        });
        let shells = [one, other].map(|build| {
            Process::spawn(scene.program("sh").args(["-c", &jobs, &build.file("anonlock"), ADD]))
        });
        shells.into_iter().for_each(|mut it| assert!(it.finish().success(), "{}", it.stderr()));
        let holds = daemons.map(|mut daemon| {
            assert_eq!(daemon.line(), "enough");
            daemon.finish();
            daemon.line().parse::<u64>().unwrap()
        });
        let expected = holds[0] + holds[1] + 2 * JOBS;
        assert_eq!(fs::read_to_string(scene.path("count")).unwrap(), format!("{expected}\n"));
    });
}

#[test]
fn the_other_passes_a_dead_waiter_and_is_told_of_a_holders_death() {
    for (first, second) in iproduct!([Job, Daemon], [Job, Daemon]) {
        each_way(|one, other| {
            println!("    {first:?}, then {second:?}");
            let mut holder = one.holder(first, &[]);
            let (mut dead, mut waiter) = (one.waiter(first), other.waiter(second));
            dead.kill();
            holder.kill();
            assert_eq!(waiter.line(), "in after a death");
            waiter.finish();
            assert_eq!(one.start(first, &[]).line(), "in");
        });
    }
}
