//! `anonlock completions`: a completion script, from the definition of the command line.

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;

use crate::failure::Exit;
use crate::output;

const EXAMPLES: &str = "\
Examples:
  source <(anonlock completions bash)
  mkdir -p ~/.zfunc && anonlock completions zsh > ~/.zfunc/_anonlock
  mkdir -p ~/.config/fish/completions &&
    anonlock completions fish > ~/.config/fish/completions/anonlock.fish";

pub fn definition() -> Command {
    Command::new("completions").about("Print a completion script for a shell").defer(|command| {
        let shell = Arg::new("shell").value_name("SHELL").help("The shell").required(true);
        command.after_help(EXAMPLES).arg(shell.value_parser(value_parser!(Shell)).ignore_case(true))
    })
}

pub fn main(matches: &ArgMatches, mut anonlock: Command) -> Exit {
    let shell: Shell = *matches.get_one("shell").expect("it is required");
    let mut script: Vec<u8> = Vec::new();
    clap_complete::generate(shell, &mut anonlock, "anonlock", &mut script);
    output::print(script).map(|_| 0)
}
