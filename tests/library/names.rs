//! A lock is known by each name that leads to it, and by no other.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::common::forks::{Fork, alone};
use crate::common::{Process, Scene};
use anonlock::{ErrorKind, Lock};
use nix::fcntl::{F_OFD_SETLK, fcntl};
use nix::unistd::{Uid, geteuid, setuid};

/// Their hashes are the same.
const SAME_HASH: [&str; 2] = ["user-54911.lock", "user-92578.lock"];

#[track_caller]
fn assert_in_use(scene: &Scene, name: &str) {
    assert_eq!(Lock::open(scene.path(name)).unwrap_err().kind(), ErrorKind::InUse, "{name}");
}

#[test]
fn changing_any_link_on_the_way_lets_no_second_job_in() {
    for change in ["rm lock", "rm in/link", "rm real", "ln -sf other lock", "ln -sf other in/link"]
    {
        let scene = Scene::new();
        fs::create_dir(scene.path("in")).unwrap();
        symlink("in/link", &scene.lock).unwrap();
        symlink("../real", scene.path("in/link")).unwrap();
        let mut holder = scene.holder(&[]);
        assert!(scene.program("sh").args(["-c", change]).status().unwrap().success());
        assert_eq!(scene.output(&["-w", "10ms"], "true").status.code(), Some(1), "{change}");
        holder.finish();
        assert!(scene.is_free(), "{change}");
    }
}

#[test]
fn names_that_hash_alike_are_different_locks_and_each_notices_its_deletion() {
    for deleted in SAME_HASH {
        let scene = Scene::new();
        let mut locks = SAME_HASH.map(|name| Lock::open(scene.path(name)).unwrap());
        let _guards = locks.each_mut().map(|lock| lock.try_lock().unwrap().unwrap());
        fs::remove_file(scene.path(deleted)).unwrap();
        assert_in_use(&scene, deleted);
    }
}

#[test]
fn another_programs_lock_on_the_directory_neither_blocks_nor_hides_a_deletion() {
    let scene = Scene::new();
    let directory = File::open(scene.directory.path()).unwrap();
    // SAFETY: zeros are a valid `flock`, and stand for every byte.
    let all = libc::flock { l_type: libc::F_RDLCK as i16, ..unsafe { std::mem::zeroed() } };
    fcntl(&directory, F_OFD_SETLK(&all)).unwrap();
    assert!(scene.is_free());
    let _user = Lock::open(&scene.lock).unwrap();
    fs::remove_file(&scene.lock).unwrap();
    assert_in_use(&scene, "lock");
}

#[test]
fn a_relative_path_needs_no_access_to_the_ancestors() {
    alone(|scene| {
        let here = scene.path("closed/here");
        fs::create_dir_all(&here).unwrap();
        symlink("real", here.join("link")).unwrap();
        fs::set_permissions(&here, Permissions::from_mode(0o777)).unwrap();
        std::env::set_current_dir(&here).unwrap();
        fs::set_permissions(scene.path("closed"), Permissions::from_mode(0o600)).unwrap();
        let user = Fork::new(|_| {
            if geteuid().is_root() && setuid(Uid::from_raw(60_001)).is_err() {
                return crate::common::skip("root cannot become another user");
            }
            for name in ["a.lock", "link"] {
                let mut lock = Lock::open(name).unwrap();
                let mut clone = lock.try_clone().unwrap();
                let _guard = lock.lock().unwrap();
                assert!(clone.try_lock().unwrap().is_none());
                assert_eq!(anonlock::inspect(name).unwrap().members.len(), 2);
                fs::remove_file(name).unwrap();
                assert_eq!(Lock::open(name).unwrap_err().kind(), ErrorKind::InUse);
            }
        });
        let status = user.status();
        fs::set_permissions(scene.path("closed"), Permissions::from_mode(0o700)).unwrap();
        assert_eq!(status, 0);
    });
}

#[test]
fn a_descriptors_path_leads_to_its_file_even_if_that_is_deleted() {
    let scene = Scene::new();
    let mut holder = Lock::open(&scene.lock).unwrap();
    let _guard = holder.lock().unwrap();
    let file = File::open(&scene.lock).unwrap();
    fs::remove_file(&scene.lock).unwrap();
    fs::write(scene.path("lock (deleted)"), "").unwrap();
    let mut other = Lock::open(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap();
    assert!(other.try_lock().unwrap().is_none());
}

#[test]
fn a_descriptors_path_leads_to_its_file_in_another_mount_namespace() {
    alone(|scene| {
        let script = format!(
            "mount -t tmpfs none in && exec 9>>in/lock && $ANONLOCK hold 9 && {}",
            crate::common::HOLD
        );
        fs::create_dir(scene.path("in")).unwrap();
        let mut block = Process::spawn(scene.program("unshare").args(["-rm", "sh", "-c", &script]));
        if block.line() != "in" {
            return crate::common::skip("cannot make namespaces");
        }
        // Here the same text is another lock.
        let _ours = Lock::open(scene.path("in/lock")).unwrap();
        let path = format!("/proc/{}/fd/9", block.pid());
        assert!(Lock::open(&path).unwrap().try_lock().unwrap().is_none());
        block.finish();
    });
}

#[test]
fn another_users_link_can_be_refused_before_anything_is_made() {
    use std::os::unix::fs::{lchown, symlink};
    let scene = crate::common::Scene::new();
    let open =
        |name: &str| anonlock::Options::new().follow_others_links(false).open(scene.path(name));
    symlink("lock", scene.path("theirs")).unwrap();
    symlink("theirs", scene.path("to theirs")).unwrap();
    symlink("lock", scene.path("ours")).unwrap();
    if lchown(scene.path("theirs"), Some(65534), None).is_err() {
        return crate::common::skip("only root can give a link away");
    }
    for exists in [false, true] {
        for name in ["theirs", "to theirs"] {
            assert_eq!(
                (open(name).unwrap_err().errno(), scene.lock.exists()),
                (libc::EACCES, exists)
            );
        }
        open("ours").unwrap();
    }
}

#[test]
fn a_name_that_ends_in_a_line_break_is_refused_and_not_listed() {
    alone(|_| {
        let path = Lock::named("a\nb").unwrap().path().to_owned();
        for end in ["\r", "\n", "\r\n"] {
            let error = Lock::named(&format!("a\nb{end}")).unwrap_err();
            assert!(
                error.kind() == ErrorKind::InvalidOption && error.to_string().contains("ends in")
            );
            std::fs::copy(&path, format!("{}{end}", path.display())).unwrap();
        }
        assert_eq!(anonlock::names().unwrap(), ["a\nb"]);
    });
}
