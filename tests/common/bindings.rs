//! Debug builds of the bindings, and programs that use them. `scripts/check-packages` tests the
//! release builds.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{Scene, pass_on_skips, skip, text};

pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Runs it to its end, and returns its output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}\n{}{}",
        text(&output.stdout),
        text(&output.stderr)
    );
    pass_on_skips(&text(&output.stderr));
    text(&output.stdout)
}

/// Whether the tools are there. If not, it says that the test is skipped.
pub fn have(tools: &[&str]) -> bool {
    let missing = tools.iter().find(|tool| Command::new(tool).arg("--version").output().is_err());
    missing.inspect(|tool| skip(&format!("there is no {tool}"))).is_none()
}

/// The blocks of one language in a page of the manual.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let page = std::fs::read_to_string(source(page)).unwrap();
    let rests =
        page.split("```").filter_map(|rest| rest.strip_prefix(language)?.strip_prefix('\n'));
    rests.map(Into::into).collect()
}

/// Runs a build in the directory that all the tests share, one at a time.
fn build<T>(work: impl FnOnce(&Path) -> T) -> T {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let turn = File::create(directory.join("bindings.lock")).unwrap();
    let _turn = nix::fcntl::Flock::lock(turn, nix::fcntl::FlockArg::LockExclusive).unwrap();
    work(&directory.join("bindings"))
}

pub fn make(scene: &Scene, arguments: &[&str]) {
    let mut make = scene.program("make");
    make.arg("-C").arg(source("bindings/c")).arg("PROFILE=dev").args(arguments);
    build(|target| succeed(make.env("CARGO", env!("CARGO")).env("CARGO_TARGET_DIR", target)));
}

/// The C library, installed in a scene.
pub struct C<'a>(&'a Scene);

impl<'a> C<'a> {
    pub fn install(scene: &'a Scene) -> Option<Self> {
        have(&["make", "cc", "pkg-config"]).then(|| {
            make(scene, &["install", &format!("PREFIX={}", scene.path(".local").display())]);
            Self(scene)
        })
    }

    /// A shell whose home is the scene, and whose `pkg-config` finds the library.
    pub fn shell(&self, script: &str) -> Command {
        let mut shell = self.0.program("sh");
        shell.args(["-ec", script]).env("HOME", self.0.directory.path());
        shell.env("PKG_CONFIG_PATH", self.0.path(".local/lib/pkgconfig"));
        shell
    }

    /// Compiles a file of the project as strict C99, and links it with the shared library.
    pub fn compile(&self, file: &str) -> String {
        let script = r#"cc -std=c99 -Wall -Wextra -pedantic -Werror -pthread -o program "$0" \
            $(pkg-config --cflags --libs anonlock) -Wl,-rpath,"$HOME/.local/lib""#;
        succeed(self.shell(script).arg(source(file)));
        self.0.path("program").display().to_string()
    }
}

/// `python3`, with the package on its path. It needs neither pip nor maturin.
pub fn python(scene: &Scene) -> Option<Command> {
    let recent = ["-c", "import sys; sys.exit(sys.version_info < (3, 9))"];
    if !Command::new("python3").args(recent).output().is_ok_and(|output| output.status.success()) {
        skip("there is no python3, of version 3.9 or later");
        return None;
    }
    let site = scene.path("site");
    if !site.exists() {
        succeed(Command::new("cp").arg("-r").arg(source("bindings/python/python")).arg(&site));
        build(|target| {
            let mut cargo = Command::new(env!("CARGO"));
            cargo.args(["build", "--locked"]).current_dir(source("bindings/python"));
            cargo.env("PYO3_BUILD_EXTENSION_MODULE", "1").env("PYO3_NO_PYTHON", "1");
            succeed(cargo.env("CARGO_TARGET_DIR", target));
            let module = site.join("anonlock/_native.abi3.so");
            std::fs::copy(target.join("debug/libanonlock_python.so"), module).unwrap();
        });
    }
    let mut python = scene.program("python3");
    python.env("PYTHONPATH", site).env("PYTHONDONTWRITEBYTECODE", "1");
    Some(python)
}
