//! The parts of a member's record that are there for `dump` and for nested jobs. The lock itself
//! reads none of them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::id::Id;
use super::layout::{LABEL, PID, SINCE, TOKEN};
use crate::sys::Word;

/// The label's last word, which has a [`JobNote`].
pub const NOTE: usize = LABEL.end - 1;
/// The bits of a token that stay the same from a job's or a block's attach to its release.
const IDENTITY: u64 = (1 << 48) - 1;

pub fn publish(record: &[Word], label: &[u8], permutation: &[u8]) {
    const ROOM: usize = 8 * (NOTE - LABEL.start);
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

/// The token of a job or a block. Only the low 48 bits of `identity` count.
pub fn token(identity: u64, carried: bool) -> u64 {
    (identity & IDENTITY) | if carried { CARRIED << 48 } else { 0 }
}

/// What tells a job or a block from a later one with its number. A handle has 0.
#[cfg(feature = "cli")]
pub fn identity(record: &[Word]) -> u64 {
    record[TOKEN].load(Relaxed) & IDENTITY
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
    is_carried_token(record[TOKEN].load(Relaxed))
}

pub fn is_carried_token(token: u64) -> bool {
    token >> 48 == CARRIED
}

/// What a job or a block tells observers, beyond its status.
///
/// | bits, little-endian | meaning |
/// |---|---|
/// | 0–7 | 0, which ends the label's text. Otherwise the word is text, and there is no note |
/// | 8 | `being_ended` |
/// | 9–23 | `slots` |
/// | 24 | `has_begun` |
/// | 25–63 | `time_limit` in milliseconds, or 0 |
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(not(feature = "json"), allow(dead_code, reason = "only observers read it all"))]
pub struct JobNote {
    /// Whether its time limit or `stop` has told its work to end.
    pub being_ended: bool,
    /// How many slots it takes at once, if it takes any.
    pub slots: u16,
    /// Whether it has all its locks and their `flock`s, and has gone on to start its command.
    pub has_begun: bool,
    /// The value of `--time-limit`.
    pub time_limit: Option<Duration>,
}

impl JobNote {
    pub(crate) fn read(record: &[Word]) -> Self {
        Self::from_word(record[NOTE].load(Relaxed))
    }

    pub(crate) fn from_word(word: u64) -> Self {
        let word = u64::from_le(word);
        let word = if word as u8 == 0 { word } else { 0 };
        Self {
            being_ended: word & (1 << 8) != 0,
            slots: (word >> 9) as u16 & 0x7fff,
            has_begun: word & (1 << 24) != 0,
            time_limit: Some(Duration::from_millis(word >> 25)).filter(|limit| !limit.is_zero()),
        }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn write(self, record: &[Word]) {
        let limit = self.time_limit.map_or(0, |it| it.as_millis().clamp(1, (1 << 39) - 1) as u64);
        let word = (u64::from(self.being_ended) << 8)
            | (u64::from(self.slots) << 9)
            | (u64::from(self.has_begun) << 24)
            | (limit << 25);
        record[NOTE].store(word.to_le(), Relaxed);
    }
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
