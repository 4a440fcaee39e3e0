//! Any damage to an idle file gives recovery or a clear refusal, and never changes the data.

use std::fs;

use crate::common::Scene;
use anonlock::{Algorithm, ErrorKind, Lock, Mutex, Options};
use fastrand::Rng;

type Value = [u8; 256];

/// The bytes of a busy file with two chunks of members, as a power cut would leave them.
fn busy_file(algorithm: Algorithm, shared: bool) -> Vec<u8> {
    let scene = Scene::new();
    let mut value = Options::new().algorithm(algorithm).open_mutex::<Value>(&scene.lock).unwrap();
    value.lock().unwrap().fill(0xa5);
    let _idle: Vec<Lock> = (0..20).map(|_| Lock::open(&scene.lock).unwrap()).collect();
    let _jobs = [scene.holder(&[if shared { "-j2" } else { "-x" }]), scene.waiter(&[])];
    fs::read(&scene.lock).unwrap()
}

fn damage(file: &mut Vec<u8>, random: &mut Rng) {
    // Most of what matters lies near the start.
    let reach = random.choice([192, 1024, usize::MAX]).unwrap().min(file.len());
    let at = random.usize(..=reach);
    let word = [0, 1, 17, 16_385, 0xffff, u64::MAX, random.u64(..)][random.usize(..7)];
    let (rest, length) = (&mut file[at..], random.usize(..600));
    match random.u8(..8) {
        0 => file.truncate(at),
        1 => file.extend((0..length * 40).map(|_| random.u8(..))),
        2 => rest.iter_mut().take(length).for_each(|byte| *byte = word as u8),
        3 => rest.iter_mut().take(length).for_each(|byte| *byte = random.u8(..)),
        4 => rest.iter_mut().take(1).for_each(|byte| *byte ^= 1 << (length % 8)),
        _ => file[at & !7..].iter_mut().zip(word.to_ne_bytes()).for_each(|(old, new)| *old = new),
    }
}

#[test]
fn damage_gives_recovery_or_a_refusal() {
    let scene = Scene::new();
    let files = [Algorithm::Rmw, Algorithm::Rw]
        .map(|kind| [false, true].map(|shared| busy_file(kind, shared)));
    for seed in 0..2000 {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let original = random.choice(files.as_flattened()).unwrap();
        let mut file = original.clone();
        (0..random.u8(1..6)).for_each(|_| damage(&mut file, &mut random));
        let recovered = crate::common::survival::recovers(&scene.lock, &file);
        if !file.is_empty() && !file.starts_with(&original[..64]) {
            assert!(!recovered, "a damaged header was accepted");
        } else if file.len() > original.len() || file.get(104..112) != original.get(104..112) {
            // Bytes beyond the chunks in use count as appended, so either answer is right.
        } else if file.len() >= 192 + size_of::<Value>() {
            assert!(recovered, "a file with its header and its data was refused");
        }
    }
}

#[test]
fn data_that_was_cut_off_is_never_passed_off_as_zeros() {
    let scene = Scene::new();
    let file = busy_file(Algorithm::Rmw, false);
    for length in 8..192 + size_of::<Value>() {
        fs::write(&scene.lock, &file[..length]).unwrap();
        let opened = Mutex::<Value>::open(&scene.lock);
        assert_eq!(opened.err().map(|error| error.kind()), Some(ErrorKind::Damaged), "{length}");
    }
}

/// Handles skip numbers, so statuses that were never used come into view.
#[test]
fn damage_to_unused_statuses_makes_no_members() {
    let scene = Scene::new();
    drop(Lock::open(&scene.lock).unwrap());
    let mut file = fs::read(&scene.lock).unwrap();
    file[192..320].fill(0xff);
    fs::write(&scene.lock, file).unwrap();
    let _handles = [(); 4].map(|()| Lock::open(&scene.lock).unwrap());
    let numbers = Vec::from_iter(scene.snapshot().members.iter().map(|member| member.id));
    assert_eq!(numbers, [0, 1, 8, 9]);
}
