//! Gives the command its commit and links it statically. The library is not affected.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

/// Starts a thread and catches a panic: a bad static link shows there.
const TRIAL: &str = "fn main() { assert!(std::thread::spawn(|| panic!()).join().is_err()) }";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if variable("CARGO_FEATURE_CLI") == "1" {
        name_commit();
        link_statically();
    }
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

/// Sets what `--version` prints. Its commit is the packager's `ANONLOCK_COMMIT`, or else the checkout's.
fn name_commit() {
    println!("cargo::rerun-if-env-changed=ANONLOCK_COMMIT");
    let given = Some(variable("ANONLOCK_COMMIT")).filter(|commit| !commit.is_empty());
    let commit = given.or_else(checked_out_commit).map_or(String::new(), |it| format!(" ({it})"));
    println!("cargo::rustc-env=ANONLOCK_LONG_VERSION={}{commit}", variable("CARGO_PKG_VERSION"));
}

/// The short hash of `HEAD`. It also has cargo run this script again when `HEAD` moves.
fn checked_out_commit() -> Option<String> {
    let commit = git(&["rev-parse", "--short", "HEAD"])?;
    // Cargo takes a missing file as always changed. A branch has no file while it is packed, so
    // then the directory in which that file will appear is watched.
    let branch = git(&["symbolic-ref", "HEAD"]).unwrap_or_else(|| "HEAD".to_owned());
    for name in ["HEAD", &branch] {
        let path = git(&["rev-parse", "--git-path", name])?;
        let watched = Path::new(&path).ancestors().find(|path| path.exists())?;
        println!("cargo::rerun-if-changed={}", watched.display());
    }
    // Git's other way to store branches.
    let table = git(&["rev-parse", "--git-path", "reftable"])?;
    if Path::new(&table).exists() {
        println!("cargo::rerun-if-changed={table}");
    }
    Some(commit)
}

/// Asks only this package's own repository, and not one that a copy of the source lies in.
fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").arg("--git-dir=.git").args(arguments).output().ok()?;
    let answer = String::from_utf8(output.stdout).ok()?;
    output.status.success().then(|| answer.trim().to_owned())
}

/// Loading shared libraries takes longer than all that `anonlock run` itself does.
///
/// The usual switch, `-C target-feature=+crt-static`, is out of a package's reach under
/// `cargo install`. So this gives the linker a directory in which each system library is a script
/// that names the static archive. It is used only if a trial program links and runs with it.
/// `ANONLOCK_LINK=dynamic` turns it off.
fn link_statically() {
    println!("cargo::rerun-if-env-changed=ANONLOCK_LINK");
    let wanted = variable("ANONLOCK_LINK") != "dynamic"
        && variable("TARGET").ends_with("-linux-gnu")
        // The trial shows nothing of another target, or of a build with flags of its own.
        && variable("TARGET") == variable("HOST")
        && variable("CARGO_ENCODED_RUSTFLAGS").is_empty()
        && variable("RUSTC_LINKER").is_empty();
    if wanted {
        for argument in
            static_link(Path::new(&variable("OUT_DIR")), &variable("RUSTC")).into_iter().flatten()
        {
            println!("cargo::rustc-link-arg-bins={argument}");
        }
    }
}

/// The linker's arguments, if they work here.
fn static_link(directory: &Path, rustc: &str) -> Option<[String; 2]> {
    let mut archives = String::new();
    for name in ["libc.a", "libm.a", "libgcc_eh.a", "libgcc.a"] {
        let found =
            Command::new("cc").arg(format!("-print-file-name={name}")).output().ok()?.stdout;
        let path = std::str::from_utf8(&found).ok()?.trim();
        archives += &format!("\"{}\" ", Some(path).filter(|path| path.starts_with('/'))?);
    }
    for name in ["libc.a", "libm.a", "libgcc_s.a"] {
        fs::write(directory.join(name), format!("GROUP({archives})")).ok()?;
    }
    let arguments = ["-static-pie".to_owned(), format!("-L{}", directory.to_str()?)];

    let (source, program) = (directory.join("trial.rs"), directory.join("trial"));
    fs::write(&source, TRIAL).ok()?;
    let mut link = Command::new(rustc);
    link.arg(&source)
        .arg("-o")
        .arg(&program)
        .args(arguments.iter().map(|word| format!("-Clink-arg={word}")));
    let succeeds =
        |mut command: Command| command.output().is_ok_and(|output| output.status.success());
    (succeeds(link) && succeeds(Command::new(program))).then_some(arguments)
}
