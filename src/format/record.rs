//! The parts of a member's record that are there for `dump` and for nested jobs. The lock itself
//! reads none of them.

use std::sync::atomic::Ordering::Relaxed;

use super::id::Id;
use super::layout::{LABEL, PID, SINCE, TOKEN};
use crate::sys::Word;

pub fn publish(record: &[Word], label: &[u8], permutation: &[u8]) {
    const ROOM: usize = 8 * (LABEL.end - LABEL.start);
    record[PID].store(u64::from(std::process::id()), Relaxed);
    store_bytes(&record[LABEL.end..], permutation);
    store_bytes(&record[LABEL], &cut(label, ROOM));
}

/// At most `room` bytes, which end in `...` if some were left out.
pub fn cut(bytes: &[u8], room: usize) -> Vec<u8> {
    if bytes.len() <= room { bytes.to_vec() } else { [&bytes[..room - 3], b"..."].concat() }
}

/// The top of the token of a hold that nobody will release: it lasts as long as some descriptors.
const CARRIED: u64 = 0xca77;

/// The token of a job's hold.
pub fn token(random: u64, carried: bool) -> u64 {
    if carried { (CARRIED << 48) | (random >> 16) } else { random >> 1 }
}

/// The top 48 bits of a companion's token. The rest is the id of the job's first member, its leader.
const COMPANION: u64 = (CARRIED << 48) | (0xc0c0_5107 << 16);

pub fn companion_token(leader: Id) -> u64 {
    COMPANION | leader.word()
}

/// If the member only holds a further slot of a job: the job's first member.
pub fn leader(record: &[Word]) -> Option<Id> {
    let token = record[TOKEN].load(Relaxed);
    (token & !0xffff == COMPANION).then(|| Id::from_word(token & 0xffff))?
}

pub fn is_carried(record: &[Word]) -> bool {
    record[TOKEN].load(Relaxed) >> 48 == CARRIED
}

/// Zeroes all that describes the member.
pub fn erase(record: &[Word]) {
    let singles = [&record[PID], &record[SINCE], &record[TOKEN]];
    for word in singles.into_iter().chain(&record[LABEL.start..]) {
        word.store(0, Relaxed);
    }
}

/// The label's bytes, with their padding.
pub fn label(record: &[Word]) -> Vec<u8> {
    load_bytes(&record[LABEL]).collect()
}

/// The published permutation, or nothing if what is there is not one.
pub fn permutation(record: &[Word], m: usize) -> Vec<usize> {
    let entries: Vec<usize> = load_bytes(&record[LABEL.end..]).take(m).map(usize::from).collect();
    if (0..m).all(|index| entries.contains(&index)) { entries } else { Vec::new() }
}

/// Spells out control characters, invisible ones, and bytes that are not UTF-8.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\'' | '"' | '\\' => text.push(character),
                _ if character.is_ascii() => {
                    text.extend((character as u8).escape_ascii().map(char::from))
                }
                _ => text.extend(character.escape_debug()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

fn store_bytes(words: &[Word], bytes: &[u8]) {
    for (word, chunk) in words.iter().zip(bytes.chunks(8)) {
        let mut padded: [u8; 8] = [0; 8];
        padded[..chunk.len()].copy_from_slice(chunk);
        word.store(u64::from_ne_bytes(padded), Relaxed);
    }
}

fn load_bytes(words: &[Word]) -> impl Iterator<Item = u8> {
    words.iter().flat_map(|word| word.load(Relaxed).to_ne_bytes())
}
