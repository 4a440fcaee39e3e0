//! The help, the manual page and the completions cover the whole command line.

use crate::common::{Scene, text};

const SUBCOMMANDS: [&str; 10] =
    ["run", "hold", "dump", "list", "wait", "stop", "prune", "stress", "completions", "man"];

#[track_caller]
fn printed(args: &[&str]) -> String {
    let output = Scene::new().anonlock(args).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    text(&output.stdout)
}

/// The long options in a subcommand's help, without their dashes.
fn options(subcommand: &str) -> Vec<String> {
    let help = printed(&[subcommand, "--help"]);
    let lines = help.lines().filter(|line| line.trim_start().starts_with('-'));
    let names = lines.map(|line| line.split("--").nth(1).unwrap().split(' ').next().unwrap());
    let names: Vec<String> = names.map(Into::into).collect();
    assert!(names.contains(&"help".into()), "{help}");
    names
}

#[test]
fn every_help_has_examples() {
    let overview = printed(&["--help"]);
    assert!(overview.contains("Examples:"));
    for subcommand in SUBCOMMANDS {
        assert!(overview.contains(&format!("\n  {subcommand} ")));
        let help = printed(&["help", subcommand]);
        assert!(
            help.split_once("Examples:").unwrap().1.contains(&format!("anonlock {subcommand}"))
        );
    }
}

#[test]
fn the_short_help_of_run_has_only_the_everyday_options() {
    let (short, long) = (printed(&["run", "-h"]), printed(&["run", "--help"]));
    assert!(["--name <", "--timeout <", "--time-limit <"].iter().all(|it| short.contains(it)));
    for rare in ["--no-fork", "--contenders", "Shape"] {
        assert!(long.contains(rare) && !short.contains(rare), "{rare}: {short}");
    }
    assert!(printed(&["man"]).contains("Become the command"));
}

#[test]
fn one_manual_page_has_every_option_status_and_variable() {
    let page = printed(&["man"]).replace("\\-", "-");
    assert_eq!(page.matches("\n.TH ").count(), 1);
    let section = |title: &str| {
        let mut sections = page.split("\n.SH ");
        sections.find(|section| section.trim_start_matches('"').starts_with(title)).expect(title)
    };
    for subcommand in SUBCOMMANDS {
        let section = section(&format!("ANONLOCK {}", subcommand.to_uppercase()));
        for option in options(subcommand) {
            assert!(section.contains(&format!("\\fB--{option}\\fR")), "{subcommand} --{option}");
        }
    }
    assert!(
        ["64", "65", "124", "127"].iter().all(|status| section("EXIT STATUS").contains(status))
    );
    for variable in ["ANONLOCK_DIR", "ANONLOCK_OWNER_DIED", "ANONLOCK_SLOT", "NO_COLOR"] {
        assert!(section("ENVIRONMENT").contains(variable));
    }
}

#[test]
fn the_manual_page_fits_80_columns_and_has_a_synopsis_for_each_subcommand() {
    let scene = Scene::new();
    let mut man = scene.program("sh");
    man.args(["-c", r#""$ANONLOCK" man | man --warnings -l -"#]).env("MANWIDTH", "80");
    let output = man.env("LC_ALL", "C").output().unwrap();
    let page = text(&output.stdout);
    let Some((synopses, _)) = page.split_once("DESCRIPTION") else {
        return crate::common::skip("there is no man");
    };
    assert_eq!(text(&output.stderr), "");
    assert_eq!(Vec::from_iter(page.lines().filter(|line| line.len() > 80)), [""; 0]);
    for part in SUBCOMMANDS.map(|subcommand| format!(" anonlock {subcommand}")) {
        assert!(synopses.contains(&part), "{part}: {synopses}");
    }
}

#[test]
fn completions_have_every_option() {
    let options: Vec<String> = SUBCOMMANDS.into_iter().flat_map(options).collect();
    for (shell, prefix) in [("bash", "--"), ("zsh", "--"), ("fish", "-l ")] {
        let script = printed(&["completions", shell]);
        for option in &options {
            assert!(script.contains(&format!("{prefix}{option}")), "{shell}: {option}");
        }
    }
}

#[test]
fn bash_completes_an_option_of_a_subcommand() {
    let script = r#"eval "$("$ANONLOCK" completions bash)"
        COMP_WORDS=(anonlock run --reen) COMP_CWORD=2
        _anonlock anonlock --reen run; echo "${COMPREPLY[*]}"
        COMP_WORDS=(anonlock hold --unl)
        _anonlock anonlock --unl hold; echo "${COMPREPLY[*]}""#;
    match Scene::new().program("bash").args(["-c", script]).output() {
        Ok(output) => assert_eq!(text(&output.stdout), "--reentrant\n--unlock\n", "{output:?}"),
        Err(_) => crate::common::skip("there is no bash"),
    }
}

#[test]
fn a_closed_pipe_is_no_error_but_a_full_disk_is() {
    let scene = Scene::new();
    assert!(scene.anonlock(&["run", "true"]).status().unwrap().success());
    for line in ["--help", "man", "completions zsh", "dump", "list", "stress --seconds 1ms"] {
        let (reader, writer) = nix::unistd::pipe2(nix::fcntl::OFlag::O_CLOEXEC).unwrap();
        drop(reader);
        let output = scene.anonlock(&[]).args(line.split(' ')).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    assert_eq!(scene.anonlock(&["dump"]).stdout(full).output().unwrap().status.code(), Some(74));
}
