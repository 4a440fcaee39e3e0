//! Format 1 stays as `docs/internals/format.md` describes it.
//!
//! The sample is a copy of a `Mutex<[u8; 16]>` with 4 contenders and 5 registers, taken while one job held it
//! and another waited for a shared hold. Never make it anew: files like it are out there.

#![cfg(target_endian = "little")]

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use crate::common::{HOLD, Process, Scene, text};
use anonlock::{Algorithm, Lock, Mutex, Options, State};

const SAMPLE: &[u8] = include_bytes!("../samples/format-1");
const DATA: [u8; 16] = *b"sixteen bytes ok";

fn word(file: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(*file[offset..].first_chunk().unwrap())
}

#[test]
fn the_sample_opens_whole() {
    let scene = Scene::new();
    fs::write(&scene.lock, SAMPLE).unwrap();
    let seen = scene.snapshot();
    assert_eq!((seen.format, seen.algorithm, seen.contenders), (1, Algorithm::Rmw, 4));
    assert_eq!((seen.data_bytes, seen.owner_died), (16, true));
    assert_eq!(seen.registers, [Some(0), None, Some(0), Some(0), None]);
    let members = seen.members.iter().map(|it| (it.pid, it.state, &*it.command, &*it.permutation));
    let expected = [
        (26164, State::Dead, "sleep 600", &[0, 3, 2, 4, 1][..]),
        (26166, State::Dead, "echo next", &[3, 1, 0, 4, 2]),
    ];
    assert_eq!(members.collect::<Vec<_>>(), expected);

    let mut value = Mutex::<[u8; 16]>::open(&scene.lock).unwrap();
    let guard = value.try_lock().unwrap().unwrap();
    assert_eq!((guard.owner_died(), *guard), (true, DATA));
}

#[test]
fn a_new_file_has_each_word_where_the_sample_has_it() {
    let scene = Scene::new();
    let create = Options::new().contenders(4).open_mutex::<[u8; 16]>(&scene.lock);
    *create.unwrap().lock().unwrap() = DATA;
    let jobs = [scene.holder(&[]), scene.waiter(&["-s"])];
    crate::common::eventually("the waiter leads", || {
        word(&fs::read(&scene.lock).unwrap(), 88) == 1
    });
    let file = fs::read(&scene.lock).unwrap();
    assert_eq!(file.len(), SAMPLE.len());
    // The header to QUEUE, USED and the seats, and the data and the statuses.
    for part in [0..88, 104..144, 192..384] {
        assert_eq!(file[part.clone()], SAMPLE[part]);
    }
    for (job, record) in jobs.iter().zip([384, 696]) {
        assert_eq!(word(&file, record + 8), job.pid().as_raw() as u64);
        assert_eq!(word(&file, record + 40), word(&file, 184), "the epoch");
        assert!(file[record + 48..].starts_with(b"/bin/sh\0script 1 0\0"));
    }
    for &physical in &file[688..691] {
        assert_eq!(word(&file, 144 + 8 * usize::from(physical)), 1);
    }
}

#[test]
fn later_chunks_and_other_shapes_lie_where_the_format_says() {
    let scene = Scene::new();
    let mut options = Options::new();
    let first =
        options.algorithm(Algorithm::Rw).contenders(4).registers(25).open(&scene.lock).unwrap();
    let _others: Vec<Lock> = (1..34).map(|_| first.try_clone().unwrap()).collect();
    let file = fs::read(&scene.lock).unwrap();
    let (table, record) = (384, 8 * 42);
    assert_eq!((file[12], file.len()), (1, table + 64 * (8 + record)));
    let chunk = table + 32 * (8 + record);
    assert_eq!([0, 1, 2].map(|member| word(&file, chunk + 8 * member)), [1, 1, 0]);
    assert_eq!(word(&file, chunk + 32 * 8 + record + 8), u64::from(std::process::id()));
}

#[test]
fn the_records_of_members_killed_while_idle_are_reused_before_the_file_grows() {
    let scene = Scene::new();
    let _keeps_the_epoch = Lock::open(&scene.lock).unwrap();
    let length = fs::metadata(&scene.lock).unwrap().len();
    for _ in 0..40 {
        assert!(scene.output(&["-sF"], "true").status.success());
    }
    assert_eq!(fs::metadata(&scene.lock).unwrap().len(), length);
}

#[test]
fn a_label_is_escaped_and_cut_short() {
    let scene = Scene::new();
    let mut run = scene.run(&["sh", "-c", HOLD, "\x1b[2J\n\u{9b}\u{202e}é"]);
    let mut holder = Process::spawn(run.arg(OsStr::from_bytes(b"\xff")).arg("x".repeat(300)));
    holder.entered();
    let message = text(&scene.output(&["-nv"], "true").stderr);
    for shown in [&scene.snapshot().members[0].command, &message] {
        assert!(shown.contains(r"\x1b[2J\n\u{9b}\u{202e}é \xff xxx"), "{shown}");
        assert!(shown.contains("xxx..."), "{shown}");
    }
}
