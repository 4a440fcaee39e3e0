//! `--mode` changes no file that another user could have chosen.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use super::remedies::typed;
use crate::common::{Scene, skip, text};

fn mode(scene: &Scene, name: impl AsRef<OsStr>) -> u32 {
    scene.directory.path().join(name.as_ref()).metadata().unwrap().mode() & 0o777
}

#[test]
fn our_own_new_or_empty_file_gets_it() {
    for line in [
        ": > file; anonlock run -f file --mode 666 true",
        ": > file; ln -s file link; anonlock run -f link --mode 666 true",
        "ln -s file link; anonlock run -f link --mode 666 true",
        ": > file; ln -s \"$PWD\" here; anonlock run -f here/file --mode 666 true",
        "anonlock hold --mode 666 9 9>>file",
    ] {
        let scene = Scene::new();
        assert_eq!(typed(&scene, &format!("umask 022; {line}")), (0, "".into()), "{line}");
        assert_eq!(mode(&scene, "file"), 0o666, "{line}");
    }
}

#[test]
fn a_file_that_another_user_put_in_the_way_is_left_and_named() {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can give files away");
    }
    for (set_up, path) in [
        (": > file; chown 65534 file", "file"),
        (": > file; ln -s file link; chown -h 65534 link", "link"),
        ("ln -s file link; chown -h 65534 link", "link"),
        (": > file; ln -s . here; chown -h 65534 here", "here/file"),
        (": > file; ln -s . here; chown -h 65534 here; ln -s here/file link", "link"),
        (": > file; ln file hard", "hard"),
    ] {
        let scene = Scene::new();
        let line = format!("umask 022; {set_up}; anonlock run -f {path} --mode 666 true");
        let (status, said) = typed(&scene, &line);
        assert_eq!((status, mode(&scene, "file")), (0, 0o644), "{line}");
        assert!(said.contains("mode 0644"), "{line}: {said}");
    }
}

#[test]
fn a_word_that_is_suggested_can_be_pasted_whatever_it_has() {
    for name in [&b"a'b $x"[..], b"a\\n%s\x1b\xff", b"a\nb\n\nc", b"=a"].map(OsStr::from_bytes) {
        let scene = Scene::new();
        let job = |options: &[&str]| {
            let mut file = OsStr::new("--file=").to_owned();
            file.push(name);
            scene.anonlock(&["run"]).arg(file).args(options).arg("true").output().unwrap()
        };
        job(&["--mode=600"]);
        let said = text(&job(&["--mode=666"]).stderr);
        assert!(!said.contains('\x1b'));
        assert_eq!(typed(&scene, said.split_once("run: ").expect(&said).1), (0, "".into()));
        assert_eq!(mode(&scene, name), 0o666, "{said}");
        assert_eq!(fs::read_dir(scene.directory.path()).unwrap().count(), 1);
    }
}
