//! What cannot be a lock is left as it is, and refused with its own message and exit status.

use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::common::forks::{Fork, alone};
use crate::common::mounts::with_mount;
use crate::common::{ANONLOCK, HOLD, Process, Scene, skip, text};
use anonlock::{ErrorKind, Lock, Mutex};
use nix::mount::{MsFlags, mount};
use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{getegid, geteuid};

/// Completes an `anonlock run` with a command, which must not run.
#[track_caller]
fn refused(run: &mut Command, status: i32, words: &[&str]) {
    let output = run.args(["echo", "ran"]).output().unwrap();
    let said = text(&output.stderr);
    assert_eq!((output.status.code(), &*text(&output.stdout)), (Some(status), ""), "{said}");
    assert!(said.lines().count() == 1 && words.iter().all(|word| said.contains(word)), "{said}");
}

/// By the command, by `open` and by `inspect`.
#[track_caller]
fn refused_by_all(scene: &Scene, path: &Path, kind: ErrorKind, cause: &str) {
    let name = path.to_str().unwrap();
    refused(&mut scene.anonlock(&["run", "--mode", "777", "-f", name]), 65, &[name, cause]);
    for error in [Lock::open(path).unwrap_err(), anonlock::inspect(path).unwrap_err()] {
        assert_eq!((error.kind(), error.path()), (kind, path));
    }
}

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o7777
}

fn named(scene: &Scene, name: &str) -> std::path::PathBuf {
    scene.path(&format!("anonlock.{}.{name}", geteuid()))
}

/// `anonlock run` after a line of shell.
fn run_after(scene: &Scene, prelude: &str, args: &[&str]) -> Command {
    let mut command = scene.program("sh");
    command.args(["-c", &format!("{prelude}; exec \"$ANONLOCK\" run \"$@\""), "sh"]).args(args);
    command
}

/// `anonlock run` as another user, if we may become one. The build directory may be closed to it.
fn run_as(scene: &Scene, user: u32) -> Option<Command> {
    let copy = scene.path("anonlock");
    if !copy.exists() {
        chmod(scene.directory.path(), 0o1777);
        assert!(scene.program("install").args([ANONLOCK, "anonlock"]).status().unwrap().success());
    }
    scene.program("./anonlock").arg("--version").uid(user).gid(user).output().ok()?;
    let mut command = run_after(scene, "umask 077; ANONLOCK=./anonlock", &[]);
    command.uid(user).gid(user);
    Some(command)
}

#[test]
fn a_foreign_file_is_left_byte_for_byte() {
    let scene = Scene::new();
    for contents in [&b"\n"[..], b"4711\n", b"\x7fANONLC", &[0; 8192], &[0xff; 100_000]] {
        fs::write(&scene.lock, contents).unwrap();
        let state = || (mode(&scene.lock), fs::metadata(&scene.lock).unwrap().modified().unwrap());
        let before = state();
        refused_by_all(&scene, &scene.lock, ErrorKind::NotALock, "not an anonlock file");
        assert!(fs::read(&scene.lock).unwrap() == contents && state() == before);
    }
}

#[test]
fn only_a_regular_file_can_be_a_lock() {
    let scene = Scene::new();
    fs::create_dir(scene.path("directory")).unwrap();
    nix::unistd::mkfifo(&scene.path("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(scene.path("socket")).unwrap();
    let terminal = crate::common::terminal::Terminal::start(scene.program("cat"));
    symlink(terminal.device(), scene.path("device")).unwrap();
    for (name, what) in [
        ("directory", "a directory"),
        ("fifo", "a FIFO"),
        ("socket", "a socket"),
        ("device", "a device"),
    ] {
        let (path, before) = (scene.path(name), mode(&scene.path(name)));
        refused_by_all(&scene, &path, ErrorKind::NotALock, what);
        assert_eq!(mode(&path), before);
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let scene = Scene::new();
    let contents = b"\x7fANONLCK\x02\0\0\0 and a layout that we cannot know";
    fs::write(&scene.lock, contents).unwrap();
    refused_by_all(&scene, &scene.lock, ErrorKind::NewerFormat, "has format 2");
    assert_eq!(fs::read(&scene.lock).unwrap(), contents);
}

#[test]
fn a_path_that_leads_nowhere_is_refused() {
    let scene = Scene::new();
    fs::write(scene.path("file"), "").unwrap();
    symlink("loop", scene.path("loop")).unwrap();
    symlink("missing/lock", scene.path("dangling")).unwrap();
    for (path, status, cause) in [
        ("missing/lock", 66, "create the directory"),
        ("dangling", 66, "create the directory"),
        ("file/lock", 66, "not a directory"),
        ("loop", 66, &std::io::Error::from_raw_os_error(libc::ELOOP).to_string()),
        ("new/", 65, "give that of a file"),
        (&"x".repeat(300), 64, "too long"),
    ] {
        refused(&mut scene.anonlock(&["run", "-f", path]), status, &[path, cause]);
    }
}

#[test]
fn a_pipe_among_several_locks_is_refused_without_waiting_for_its_writer() {
    let scene = Scene::new();
    nix::unistd::mkfifo(&scene.path("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut run = scene.program("timeout");
    run.args(["120", crate::common::ANONLOCK, "run", "-f", "lock", "-f", "fifo"]);
    refused(&mut run, 65, &["fifo"]);
}

#[test]
fn no_permission_is_refused() {
    let scene = Scene::new();
    fs::create_dir(scene.path("closed")).unwrap();
    chmod(&scene.path("closed"), 0o555);
    drop(Lock::open(&scene.lock).unwrap());
    chmod(&scene.lock, 0o444);
    for (path, action) in [("lock", "cannot open"), ("closed/lock", "cannot create")] {
        let run = if geteuid().is_root() {
            run_as(&scene, 60_001)
        } else {
            Some(scene.anonlock(&["run"]))
        };
        let Some(mut run) = run else { return skip("root cannot become another user") };
        refused(run.args(["-f", path]), 77, &[path, action, "permission denied"]);
    }
}

#[test]
fn limits_on_descriptors_and_file_size_are_named() {
    let scene = Scene::new();
    for limit in ["ulimit -n 4", "ulimit -n 5"] {
        refused(&mut run_after(&scene, limit, &["-f", "lock"]), 71, &["lock", "ulimit -n"]);
    }
    refused(&mut run_after(&scene, "ulimit -f 1", &["-f", "lock"]), 73, &["lock", "ulimit -f"]);
    assert!(scene.is_free());
}

#[test]
fn a_full_disk_is_refused_and_harms_no_member() {
    alone(|scene| {
        with_mount(scene, "tmpfs", "size=256k", || {
            let (old, new) = (scene.path("mounted/old"), scene.path("mounted/new"));
            assert!(
                Mutex::<[[u8; 4096]; 128]>::open(&new)
                    .unwrap_err()
                    .to_string()
                    .contains("no space")
            );
            let mut members = vec![Lock::open(&old).unwrap()];
            fs::write(scene.path("mounted/filler"), [1; 1 << 18]).unwrap_err();
            refused(&mut scene.anonlock(&["run", "-f", "mounted/new"]), 73, &["new", "no space"]);

            members.extend(std::iter::from_fn(|| Lock::open(&old).ok()));
            refused(&mut scene.anonlock(&["run", "-f", "mounted/old"]), 73, &["grow", "no space"]);
            assert!(members.iter_mut().all(|member| member.try_lock().unwrap().is_some()));
            fs::remove_file(scene.path("mounted/filler")).unwrap();
            assert!(Lock::open(&old).is_ok() && Lock::open(&new).is_ok());
        });
    });
}

#[test]
fn a_read_only_file_system_is_refused_but_can_be_inspected() {
    alone(|scene| {
        with_mount(scene, "tmpfs", "size=256k", || {
            drop(Lock::open(scene.path("mounted/old")).unwrap());
            let (flags, none) = (MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY, None::<&str>);
            mount(none, &scene.path("mounted"), none, flags, none).unwrap();
            for path in ["mounted/old", "mounted/new"] {
                refused(&mut scene.anonlock(&["run", "-f", path]), 73, &[path, "read-only"]);
            }
            assert_eq!(anonlock::inspect(scene.path("mounted/old")).unwrap().registers, [None; 3]);
        });
    });
}

/// A FUSE file system in which every name is an empty file. The numbers are from `linux/fuse.h`.
fn serve_fuse(mut device: File) {
    let mut request = vec![0; 1 << 17];
    let attributes = |mode| [vec![0; 15], vec![mode, 1], vec![0; 5]].concat();
    while device.read(&mut request).is_ok() {
        let mode = if request[16..24] == 1u64.to_ne_bytes() { 0o40777 } else { 0o100666 };
        let (error, words) = match u32::from_ne_bytes(*request[4..].first_chunk().unwrap()) {
            26 => (0, vec![7, 22, 0, 0, 0, 4096]), // INIT
            1 => (0, [vec![2], vec![0; 9], attributes(0o100666)].concat()), // LOOKUP
            3 => (0, [vec![0; 4], attributes(mode)].concat()), // GETATTR
            14 => (0, vec![0; 4]),                 // OPEN
            17 => (0, vec![0; 20]),                // STATFS
            _ => (-libc::ENOSYS, vec![]),
        };
        let header = [16 + 4 * words.len() as u32, error as u32];
        let parts = [bytemuck::cast_slice(&header), &request[8..16], bytemuck::cast_slice(&words)];
        // Some requests take no answer.
        let _ = device.write(&parts.concat());
    }
}

#[test]
fn a_file_system_that_may_be_remote_is_refused_with_the_reason() {
    alone(|scene| {
        let Ok(device) = File::options().read(true).write(true).open("/dev/fuse") else {
            return skip("cannot open /dev/fuse");
        };
        let (descriptor, user, group) = (device.as_raw_fd(), geteuid(), getegid());
        let options = format!("fd={descriptor},rootmode=40000,user_id={user},group_id={group}");
        with_mount(scene, "fuse", &options, || {
            let _server = Fork::new(|_| serve_fuse(device));
            let cause = "on FUSE, where a mapping is not coherent";
            refused_by_all(
                scene,
                &scene.path("mounted/lock"),
                ErrorKind::UnsupportedFileSystem,
                cause,
            );
        });
    });
}

#[test]
#[ignore = "attaching 16,384 members takes most of a minute"]
fn the_member_limit_is_named_and_deaths_make_room() {
    alone(|scene| {
        let crowd = |_| {
            let mut child = Fork::new(|parent| {
                let first = Lock::open(&scene.lock).unwrap();
                let _rest: Vec<Lock> = (1..256).map(|_| first.try_clone().unwrap()).collect();
                parent.ask();
            });
            child.line.hear();
            child
        };
        let mut crowds: Vec<Fork> = (0..64).map(crowd).collect();
        refused(&mut scene.run(&[]), 75, &["limit of 16384 members"]);
        assert_eq!(Lock::open(&scene.lock).unwrap_err().kind(), ErrorKind::Full);
        crowds.remove(15);
        assert!(scene.is_free());
    });
}

#[test]
fn a_named_lock_is_private_and_follows_no_link() {
    let scene = Scene::new();
    assert!(run_after(&scene, "umask 0", &["--name", "a", "true"]).status().unwrap().success());
    assert_eq!(mode(&named(&scene, "a")), 0o600);
    for (name, target) in [("link", named(&scene, "a")), ("dangling", scene.path("victim"))] {
        symlink(target, named(&scene, name)).unwrap();
        refused(&mut scene.anonlock(&["run", "--name", name]), 65, &[name, "symbolic link"]);
    }
    assert!(!scene.path("victim").exists());
}

#[test]
fn a_named_lock_of_another_owner_is_refused() {
    let scene = Scene::new();
    fs::write(named(&scene, "a"), "").unwrap();
    if std::os::unix::fs::chown(named(&scene, "a"), Some(60_001), None).is_err() {
        return skip("cannot give a file to another user");
    }
    refused(&mut scene.anonlock(&["run", "--name", "a"]), 65, &["owned by another user"]);
    assert_eq!(fs::read(named(&scene, "a")).unwrap(), b"");
}

#[test]
fn a_bad_name_is_refused() {
    let scene = Scene::new();
    for (name, cause) in [("", "1 to 128"), (&"x".repeat(129), "1 to 128"), ("../a", "'/'")] {
        refused(&mut scene.anonlock(&["run", "--name", name]), 64, &[cause]);
    }
    assert_eq!(fs::read_dir(scene.directory.path()).unwrap().count(), 0);
    assert!(
        scene.anonlock(&["run", "--name", &"x".repeat(128), "true"]).status().unwrap().success()
    );
}

#[test]
fn two_users_share_a_lock_in_a_sticky_directory() {
    let scene = Scene::new();
    let (Some(mut first), Some(mut second)) = (run_as(&scene, 60_001), run_as(&scene, 60_002))
    else {
        return skip("cannot become other users");
    };
    let options = ["-f", "lock", "--mode", "0666", "-c", HOLD];
    let mut holder = Process::spawn(first.args(options));
    holder.entered();
    assert_eq!(mode(&scene.lock), 0o666);
    let mut waiter = Process::spawn(second.args(options));
    scene.await_state(waiter.pid(), anonlock::State::Waiting);
    holder.kill();
    waiter.entered();
    assert!(waiter.finish().success());
}

#[test]
fn a_umask_never_shuts_the_creator_out() {
    let scene = Scene::new();
    let root = geteuid().is_root();
    if root && run_as(&scene, 60_001).is_none() {
        return skip("root cannot become another user");
    }
    symlink("target", scene.path("link")).unwrap();
    std::os::unix::fs::lchown(scene.path("link"), root.then_some(60_001), None).unwrap();
    for (umask, name, expected) in
        [("0277", "a", 0o600), ("0622", "b", 0o644), ("0777", "link", 0o600)]
    {
        let prelude = format!("umask {umask}; {}", if root { "ANONLOCK=./anonlock" } else { ":" });
        let mut job = run_after(&scene, &prelude, &["-f", name, "true"]);
        let output = if root { job.uid(60_001).gid(60_001) } else { &mut job }.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        assert_eq!(mode(&scene.path(name)), expected);
    }
}

/// Makes one command of `fcntl` fail in a job.
fn with_failing_fcntl(job: Command, command: i32, errno: i32) -> Command {
    crate::common::seccomp::answer(job, libc::SYS_fcntl, Some(command), errno)
}

#[test]
fn a_lock_call_that_a_policy_denies_is_no_conflict() {
    let scene = Scene::new();
    let mut job =
        with_failing_fcntl(scene.run(&["-n", "-E", "0"]), libc::F_OFD_SETLK, libc::EACCES);
    refused(&mut job, 77, &["permission denied", "security policy"]);
}

#[test]
fn a_kernel_without_the_locks_that_we_need_is_told_what_it_lacks() {
    let scene = Scene::new();
    let lacking = |command: i32, line: &str| {
        let mut program = with_failing_fcntl(scene.program("sh"), command, libc::EINVAL);
        let output = program.args(["-c", &format!("exec \"$ANONLOCK\" {line}")]).output().unwrap();
        assert_eq!(output.status.code(), Some(74), "{line}: {output:?}");
        assert!(text(&output.stderr).contains("has no open file description locks"), "{output:?}");
    };
    assert!(scene.is_free());
    for line in ["run -f lock true", "hold 9 9>>lock", "prune lock"] {
        lacking(libc::F_OFD_SETLK, line);
    }
    lacking(libc::F_OFD_GETLK, "dump -f lock");
}

#[test]
fn a_limit_on_locked_memory_does_not_read_as_try_again() {
    alone(|scene| {
        chmod(scene.directory.path(), 0o777);
        let child = Fork::new(|_| {
            if geteuid().is_root() && nix::unistd::setuid(60_001.into()).is_err() {
                return skip("root cannot become another user");
            }
            setrlimit(Resource::RLIMIT_MEMLOCK, 1 << 20, 1 << 20).unwrap();
            // SAFETY: the call takes no pointer.
            assert_eq!(unsafe { libc::mlockall(libc::MCL_FUTURE) }, 0);
            let error = Lock::open(&scene.lock).unwrap_err();
            assert_eq!((error.kind(), error.errno()), (ErrorKind::Io, libc::ENOMEM), "{error}");
            assert!(error.to_string().contains("ulimit -l"), "{error}");
            assert_eq!(std::io::Error::from(error).kind(), std::io::ErrorKind::OutOfMemory);
        });
        child.succeeds();
    });
}
