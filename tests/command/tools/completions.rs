//! What the Tab key does in real shells.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::terminal::Terminal;
use crate::common::{ANONLOCK, Scene, skip};

/// What is typed after `anonlock`, and the word that Tab makes of its end. `zq-file` is a file,
/// `zq-lock` a named lock and `zq-tool` a program.
const CASES: [(&str, &str); 22] = [
    ("pru", "prune"),
    ("run --reen", "--reentrant"),
    ("run -f zq", "zq-file"),
    ("run -w zq", "zq"),
    ("run -f a -f b --time-limit 1h zq", "zq-tool"),
    ("hold --reen", "--reentrant"),
    ("run --name zq", "zq-lock"),
    ("dump --name=zq", "--name=zq-lock"),
    ("run -- zq", "zq-tool"),
    ("run --name x -w 5 -- zq", "zq-tool"),
    ("run --name=x -nw 5 zq", "zq-tool"),
    ("run -- cat zq", "zq-file"),
    ("hold zq", "zq"),
    ("list zq", "zq-file"),
    ("wait --name zq", "zq-lock"),
    ("stop --name a --name zq", "zq-lock"),
    ("run --urgent zq", "zq-tool"),
    ("hold --urg", "--urgent"),
    ("list --al", "--all"),
    ("prune zq", "zq-file"),
    ("prune --older-than zq", "zq"),
    ("stress --order fi", "fifo"),
];

fn check(shell: &[&str], set_up: &str) {
    let scene = Scene::new();
    if scene.program(shell[0]).arg("--version").output().is_err() {
        return skip(&format!("there is no {}", shell[0]));
    }
    fs::create_dir(scene.path("bin")).unwrap();
    std::os::unix::fs::symlink(ANONLOCK, scene.path("bin/anonlock")).unwrap();
    for file in ["zq-file", "bin/zq-tool"] {
        fs::write(scene.path(file), "").unwrap();
    }
    fs::set_permissions(scene.path("bin/zq-tool"), fs::Permissions::from_mode(0o755)).unwrap();
    assert!(scene.anonlock(&["run", "--name", "zq-lock", "true"]).status().unwrap().success());

    let mut command = scene.program(shell[0]);
    command.args(&shell[1..]).env("HOME", scene.directory.path()).env("TERM", "dumb");
    command.env("PATH", format!("{}:/usr/bin:/bin", scene.path("bin").display()));
    let mut terminal = Terminal::start(command);
    terminal.press(&format!("{set_up}; printf 'rea%s' dy\n"));
    terminal.expect("ready");
    for (number, (typed, word)) in CASES.into_iter().enumerate() {
        // Ctrl-A goes to the start of the line, to print it rather than run it.
        terminal.press(&format!("anonlock {typed}\t > {number}; printf 'do%s' ne\x01echo \n"));
        terminal.expect("done");
        let line = fs::read_to_string(scene.path(&number.to_string())).unwrap();
        assert_eq!(line.split_whitespace().last(), Some(word), "{typed}");
    }
}

#[test]
fn bash_offers_what_fits() {
    check(&["bash", "--norc", "-i"], "source <(anonlock completions bash)");
}

#[test]
fn fish_offers_what_fits() {
    check(&["fish", "--no-config", "-i"], "anonlock completions fish | source");
}

#[test]
fn zsh_offers_what_fits() {
    let set_up = "anonlock completions zsh > bin/_anonlock; fpath+=$PWD/bin; \
                  bindkey -e; autoload compinit; compinit -u -D";
    check(&["zsh", "-f", "-i"], set_up);
}
