//! The commands in the help and in the command's manual work as typed, on a fresh account.

use std::path::Path;
use std::process::Command;

use crate::common::{ANONLOCK, HOLD, Process, Scene, eventually, skip, text};

/// These never end, take seconds, need an image, or install.
const LEFT_OUT: [&str; 4] = ["--watch", "anonlock stress", "podman", "cargo "];

/// An example sleeps so that a job in the background can make its lock. We wait for just that.
const SLEEP: &str = "sleep() { until compgen -G 'anonlock.*'; do command sleep .01; done; }\n";

/// Runs a script in an empty home. `/run/lock` and `/tmp` are the scene's own.
#[track_caller]
fn works(scene: &Scene, script: &str) {
    let lacks = |tool: &str| {
        ["| ", "\n"].iter().any(|before| script.contains(&format!("{before}{tool} ")))
            && scene.program(tool).arg("--version").output().is_err()
    };
    if let Some(tool) = ["jq", "man"].into_iter().find(|tool| lacks(tool)) {
        return skip(&format!("there is no {tool}"));
    }
    let lines = script.lines().filter(|line| !LEFT_OUT.iter().any(|word| line.contains(word)));
    let script =
        Vec::from_iter(lines).join("\n").replace("/run/lock/", "./").replace("/tmp/", "./");
    let script = if script.contains("dump --name") { SLEEP.to_owned() + &script } else { script };
    let path = format!("{}:/usr/bin:/bin", Path::new(ANONLOCK).parent().unwrap().display());
    let mut bash = scene.program("bash");
    bash.args(["-eo", "pipefail", "-c", &script]).env("PATH", path);
    let output = bash.env("HOME", scene.directory.path()).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", text(&output.stderr));
}

/// The blocks of one language in a page of the manual.
fn fenced(page: &str, language: &str) -> Vec<String> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page);
    let page = std::fs::read_to_string(path).unwrap();
    let fence = format!("```{language}\n");
    page.split(&fence).skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect()
}

/// Its scripts, and what is typed in its transcripts.
fn blocks(page: &str) -> Vec<String> {
    let typed = |transcript: String| {
        Vec::from_iter(transcript.lines().filter_map(|line| line.strip_prefix("$ "))).join("\n")
    };
    fenced(page, "sh").into_iter().chain(fenced(page, "console").into_iter().map(typed)).collect()
}

#[test]
fn the_examples_in_the_help_work() {
    for subcommand in
        ["", "run", "hold", "dump", "list", "wait", "stop", "prune", "completions", "man"]
    {
        let scene = Scene::new();
        let help = scene.anonlock(&["help"]).args(subcommand.split_whitespace()).output().unwrap();
        works(&scene, text(&help.stdout).split_once("Examples:").unwrap().1);
    }
}

#[test]
fn the_commands_in_the_manual_work() {
    let pages = ["../README.md", "run.md", "hold.md", "tools.md", "recipes.md", "migrating.md"];
    for block in pages.into_iter().flat_map(blocks) {
        works(&Scene::new(), &block);
    }
}

#[test]
fn the_repair_recipe_mends_what_a_failed_job_left() {
    let scene = Scene::new();
    works(
        &scene,
        "! anonlock run --name index -c 'mkdir index.partial; : > index.partial/x; exit 1'",
    );
    works(&scene, &recipe("index.partial"));
    assert!(scene.path("index.built").exists() && !scene.path("index.partial").exists());
}

#[test]
fn the_recipes_for_other_programs_run_their_jobs() {
    let scene = Scene::new();
    let [cron, unit, rule] =
        ["crontab", "ini", "make"].map(|it| fenced("recipes.md", it).remove(0));
    for line in [cron.trim_start_matches("* "), unit.split_once("ExecStart=").unwrap().1] {
        let line = line.replace("/usr/local/bin/", "").replace("sync-job", "touch ran");
        works(&scene, &format!("{line}rm ran"));
    }
    if scene.program("make").arg("--version").output().is_err() {
        return skip("there is no make");
    }
    std::fs::write(scene.path("Makefile"), rule).unwrap();
    works(&scene, "touch a.o; make a.bin CC='sort'; test -e a.bin");
    // A linker that is killed half-way.
    std::fs::write(scene.path("linker"), r#"echo half > "$2"; kill -KILL $$"#).unwrap();
    works(&scene, "touch b.o; make b.bin CC='sh linker' 2> log || grep 137 log; test ! -e b.bin");
}

#[test]
fn the_recipe_for_a_directory_excludes_flock_and_adds_turns_and_signals() {
    let scene = Scene::new();
    let recipe = blocks("migrating.md").into_iter().find(|block| block.contains("spool")).unwrap();
    let line = recipe.lines().last().unwrap().strip_suffix(r#" echo "mine""#).unwrap();
    let start = |script: &str| {
        let mut job = scene.anonlock(&[]);
        Process::spawn(job.args(line.split(' ').skip(1)).args(["sh", "-c", script]))
    };
    let members = || {
        let file = scene.path(&format!("anonlock.{}.spool", nix::unistd::geteuid()));
        anonlock::inspect(file).unwrap().members
    };
    std::fs::create_dir(scene.path("spool")).unwrap();
    let mut first = start("trap 'exit 7' TERM; echo in; while :; do sleep 0.01; done");
    first.entered();
    let flock = scene.program("flock").args(["-n", "spool", "true"]).status().unwrap();
    assert_eq!(flock.code(), Some(1));
    let waiters = [1, 2, 3].map(|turn| {
        let waiter = start(&format!("echo {turn} >> order"));
        let waiting = || members().iter().filter(|it| it.state == anonlock::State::Waiting).count();
        eventually("the job is in the queue", || waiting() == turn);
        waiter
    });
    first.signal(nix::sys::signal::Signal::SIGTERM);
    assert_eq!(first.finish().code(), Some(7));
    assert!(waiters.into_iter().all(|mut waiter| waiter.finish().success()));
    assert_eq!(std::fs::read_to_string(scene.path("order")).unwrap(), "1\n2\n3\n");
}

/// The recipe that has these words.
fn recipe(words: &str) -> String {
    blocks("recipes.md").into_iter().find(|block| block.contains(words)).unwrap()
}

/// A shell that finds the command by its name.
fn shell(scene: &Scene, script: &str) -> Command {
    let path = format!("{}:/usr/bin:/bin", Path::new(ANONLOCK).parent().unwrap().display());
    let mut shell = scene.program("sh");
    shell.args(["-c", &script.replace("/run/lock/", "./")]).env("PATH", path);
    shell
}

fn await_members(lock: &Path, state: anonlock::State, count: usize) {
    eventually(&format!("{count} are {state}"), || {
        let members = anonlock::inspect(lock).map(|it| it.members).unwrap_or_default();
        members.iter().filter(|it| it.state == state).count() == count
    });
}

#[test]
fn the_recipe_for_one_waiting_run_turns_the_third_away_and_loses_no_event() {
    let scene = Scene::new();
    let script = recipe("place.lock").replace(r#"echo "rebuilding""#, HOLD);
    let start = || Process::spawn(&mut shell(&scene, &script));
    let mut running = start();
    running.entered();
    // Each round begins with the first thing that a run does.
    for _ in 0..3 {
        let mut next = start();
        await_members(&scene.path("work.lock"), anonlock::State::Waiting, 1);
        let mut third = start();
        assert_eq!((third.line().as_str(), third.finish().code()), ("", Some(0)));
        assert!(running.finish().success());
        next.entered();
        running = next;
    }
    running.finish();
    std::fs::write(scene.path("place.lock"), "notes").unwrap();
    assert_eq!(start().finish().code(), Some(1));
}

#[test]
fn the_script_that_locks_itself_tells_a_second_copy_from_an_error() {
    let scene = Scene::new();
    let script = recipe("already running") + HOLD;
    let refusal = || {
        let output = shell(&scene, &script).output().unwrap();
        assert!(output.status.code() == Some(1) && output.stdout.is_empty(), "{output:?}");
        text(&output.stderr)
    };
    let mut first = Process::spawn(&mut shell(&scene, &script));
    first.entered();
    assert_eq!(refusal(), "already running\n");
    first.finish();
    std::fs::write(scene.path("nightly"), "notes").unwrap();
    assert!(!refusal().contains("already running"));
}

#[test]
fn the_recipe_for_nested_slots_keeps_both_numbers() {
    let scene = Scene::new();
    let mut other = Process::spawn(&mut scene.anonlock(&["run", "--name=gpu", "-j4", "-c", HOLD]));
    other.entered();
    assert_eq!(text(&shell(&scene, &recipe("export GPU")).output().unwrap().stdout), "1\n0\n");
}

#[test]
fn a_worker_that_is_left_behind_keeps_the_lock_only_with_whole_tree() {
    for (option, keeps) in [("-x", false), ("--whole-tree", true)] {
        let scene = Scene::new();
        let script =
            "exec 3<&0; sh -c 'while kill -0 $0; do sleep .01; done; echo in; cat' $$ <&3 &";
        let mut job = Process::spawn(&mut scene.run(&[option, "-c", script]));
        job.entered();
        eventually("the lock is as promised", || scene.is_free() != keeps);
        assert!(job.finish().success());
    }
}

#[test]
fn the_page_for_a_stuck_lock_shows_what_the_commands_print() {
    let scene = Scene::new();
    if scene.program("jq").arg("--version").output().is_err() {
        return skip("there is no jq");
    }
    let programs = r#"for name in train sweep eval; do echo 'exec cat' > $name; done
        echo 'echo on GPU $ANONLOCK_SLOT' > report; chmod +x *"#;
    works(&scene, programs);
    let lock = scene.path(&format!("anonlock.{}.gpu", nix::unistd::geteuid()));
    let start = |words: [&str; 2], state, count| {
        let job = Process::spawn(
            scene.anonlock(&["run", "--name=gpu", "-j4", "--joblog=jobs.log"]).args(words),
        );
        await_members(&lock, state, count);
        job
    };
    let _train = start(["--time-limit=8h", "./train"], anonlock::State::Sharing, 1);
    let sweep = start(["--slots=4", "./sweep"], anonlock::State::Waiting, 1);
    let _eval = start(["--", "./eval"], anonlock::State::Waiting, 2);
    // Numbers, times, the lock's path and the user differ.
    let user = text(&scene.program("id").arg("-un").output().unwrap().stdout);
    let words = |output: &str| {
        let words = output.split_whitespace().filter(|it| !["root", user.trim()].contains(it));
        words.filter(|it| !it.contains(|c: char| c.is_ascii_digit())).collect::<Vec<_>>().join(" ")
    };
    for step in fenced("stuck.md", "console").concat().split("$ ").skip(1) {
        let (typed, shown) = step.split_once('\n').unwrap();
        let typed = typed.replace("21043", &sweep.pid().to_string());
        let output = shell(&scene, &typed).output().unwrap();
        assert_eq!(words(&text(&output.stdout)), words(shown), "{typed}: {output:?}");
        if typed.contains("--pid") {
            await_members(&lock, anonlock::State::Sharing, 2);
        }
    }
}
