//! File systems that cannot reserve space.

use std::fs::File;

use crate::common::forks::alone;
use crate::common::mounts::with_mount;
use crate::common::{Scene, skip, text};
use anonlock::{Algorithm, Lock, Mutex, Options};

fn shell(scene: &Scene, script: &str) -> bool {
    scene.program("sh").args(["-ec", script]).output().unwrap().status.success()
}

#[test]
fn the_file_grows_without_fallocate() {
    alone(|scene| {
        with_mount(scene, "ramfs", "", || {
            let mut first = Mutex::<[[u8; 4096]; 32]>::open(scene.path("mounted/lock")).unwrap();
            first.lock().unwrap()[31][4095] = 7;
            std::thread::scope(|scope| {
                let crowd = || (0..40).map(|_| first.try_clone().unwrap()).collect::<Vec<_>>();
                let crowds = [(); 4].map(|()| scope.spawn(crowd)).map(|it| it.join().unwrap());
                for mut member in crowds.into_iter().flatten() {
                    assert_eq!(member.try_lock().unwrap().unwrap()[31][4095], 7);
                }
            });
        });
    });
}

/// Runs `test` with an XFS on `mounted`.
fn with_copy_on_write(test: impl FnOnce(&Scene)) {
    alone(|scene| {
        with_mount(scene, "tmpfs", "", || {
            let make =
                "truncate -s 320M image; mkfs.xfs -m reflink=1 image; mount -o loop image mounted";
            if !shell(scene, make) {
                return skip("cannot make and mount an XFS");
            }
            test(scene);
        });
    });
}

fn share_blocks(scene: &Scene) {
    assert!(shell(scene, "cp --reflink=always mounted/lock mounted/copy"));
}

fn fill(scene: &Scene) {
    let filler = File::create(scene.path("mounted/filler")).unwrap();
    for step in (12..28).rev().map(|bits| 1 << bits) {
        let end = || filler.metadata().unwrap().len() as i64;
        while nix::fcntl::posix_fallocate(&filler, end(), step).is_ok() {}
    }
}

#[test]
fn a_full_copy_on_write_disk_is_reported_and_not_taken_for_a_holder() {
    with_copy_on_write(|scene| {
        let mut idle = Some(Lock::open(scene.path("mounted/lock")).unwrap());
        share_blocks(scene);
        fill(scene);
        for _in_use_and_idle in 0..2 {
            for option in ["-n", "-s", "-x"] {
                let job =
                    ["run", "-f", "mounted/lock", "-E", "0", "-w", "20", option, "echo", "ran"];
                let output = scene.anonlock(&job).output().unwrap();
                assert_eq!((output.status.code(), &*output.stdout), (Some(73), &b""[..]));
                assert!(text(&output.stderr).contains("no space"), "{output:?}");
            }
            if let Some(mut lock) = idle.take() {
                assert!(lock.lock().unwrap_err().to_string().contains("no space"));
            }
        }
        assert!(shell(
            scene,
            "rm mounted/filler; sync -f mounted; $ANONLOCK run -nf mounted/lock true"
        ));
    });
}

#[test]
fn a_sharers_mark_is_never_lost_on_a_full_copy_on_write_disk() {
    with_copy_on_write(|scene| {
        // The statuses lie far from the registers, and only they share their blocks.
        let path = scene.path("mounted/lock");
        let _data = Mutex::<[[u8; 4096]; 1024]>::open(&path).unwrap();
        let [mut reader, mut writer] = [(); 2].map(|()| Lock::open(&path).unwrap());
        share_blocks(scene);
        drop(writer.lock().unwrap());
        assert!(shell(scene, "sync -f mounted"));
        fill(scene);
        drop(writer.lock().unwrap());
        assert!(reader.lock_shared().unwrap_err().to_string().contains("no space"));
    });
}

#[test]
fn a_release_that_finds_the_disk_full_does_not_keep_the_lock() {
    with_copy_on_write(|scene| {
        let path = scene.path("mounted/lock");
        let holds: [fn(&mut Lock) -> anonlock::Guard<'_>; 3] = [
            |lock| lock.lock().unwrap(),
            |lock| lock.lock_shared().unwrap(),
            |lock| lock.lock_slot(2).unwrap(),
        ];
        for (algorithm, hold) in itertools::iproduct!([Algorithm::Rmw, Algorithm::Rw], holds) {
            let mut holder = Options::new().algorithm(algorithm).open(&path).unwrap();
            let guard = hold(&mut holder);
            share_blocks(scene);
            fill(scene);
            drop(guard);
            // The holder lives on, and does not touch the lock again.
            assert!(shell(scene, "rm mounted/filler mounted/copy; sync -f mounted"));
            assert!(shell(scene, "$ANONLOCK run -nf mounted/lock true"), "{algorithm}");
            drop(holder);
            std::fs::remove_file(&path).unwrap();
        }
    });
}

/// On ext4, a power cut would otherwise leave the new length with no header.
#[test]
fn the_header_is_on_the_disk_before_a_file_first_grows() {
    for place in [env!("CARGO_TARGET_TMPDIR"), "/dev/shm"] {
        let directory = tempfile::tempdir_in(place).unwrap();
        let kind = nix::sys::statfs::statfs(place).unwrap().filesystem_type();
        let syncs = kind != nix::sys::statfs::TMPFS_MAGIC;
        let mut strace = std::process::Command::new("strace");
        strace.args(["-f", "-e", "trace=msync,fsync,fdatasync,fallocate", crate::common::ANONLOCK]);
        strace.args(["stress", "-f", "lock", "--workers=40", "--seconds=1ms"]);
        let Some(output) =
            strace.current_dir(&directory).output().ok().filter(|it| it.status.success())
        else {
            return crate::common::skip("strace does not work");
        };
        let calls = crate::common::text(&output.stderr);
        let before_growth = calls.split_once("fallocate(").expect(&calls).0;
        assert_eq!(
            (before_growth.contains("sync("), calls.contains("sync(")),
            (syncs, syncs),
            "{calls}"
        );
    }
}
