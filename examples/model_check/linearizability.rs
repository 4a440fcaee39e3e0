//! The double scan on its own: what it returns was in the registers at one instant of the call.
//!
//! A write is one store, so an interleaving is a list of writes, each with the number of the
//! scanner's loads that come before it. Every such list up to a length is tried, from every
//! contents of the registers. That includes the writers who put an earlier value back.

use itertools::{Itertools, iproduct, repeat_n};

use crate::algorithm::snapshot::{DoubleScan, Words};
use crate::algorithm::{Registers, Snapshot};
use crate::memory::{BLANK, Memory, Word};

const SCANNER: u8 = u8::MAX;

#[derive(Clone, Copy, Debug)]
struct Write {
    after_loads: usize,
    writer: u8,
    x: usize,
    value: Option<u8>,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub returned: usize,
    pub disturbed: usize,
}

/// Tries every interleaving of one snapshot with up to `writes` writes. An error shows the first
/// in which the snapshot is wrong, or fails although nobody wrote.
pub fn check(writers: u8, m: usize, writes: usize) -> Result<Tally, String> {
    let mut checker: Checker = Checker {
        options: iproduct!(1..2 * m, 0..writers, 0..m, [false, true])
            .map(|(after_loads, writer, x, own)| Write {
                after_loads,
                writer,
                x,
                value: own.then_some(writer),
            })
            .collect(),
        words: vec![BLANK; m],
        scan: vec![BLANK; m],
        view: vec![None; m],
        history: Vec::new(),
        tally: Tally::default(),
    };
    for owners in repeat_n(0..=writers, m).multi_cartesian_product() {
        let fill = |(x, &writer): (usize, &u8)| Write {
            after_loads: 0,
            writer,
            x,
            value: Some(writer),
        };
        let owned = owners
            .iter()
            .enumerate()
            .filter(|(_, owner)| **owner < writers);
        checker.extend(&mut owned.map(fill).collect(), writes)?;
    }
    Ok(checker.tally)
}

struct Checker {
    /// Every write that can fall inside a scan, earliest first.
    options: Vec<Write>,
    words: Vec<Word>,
    scan: Vec<Word>,
    view: Vec<Option<u8>>,
    history: Vec<Option<u8>>,
    tally: Tally,
}

impl Checker {
    /// Tries `script`, and all that add up to `more` writes at its end.
    fn extend(&mut self, script: &mut Vec<Write>, more: usize) -> Result<(), String> {
        self.run(script)?;
        if more > 0 {
            let now: usize = script.last().map_or(0, |write| write.after_loads);
            let first: usize = self
                .options
                .partition_point(|write| write.after_loads < now);
            for option in first..self.options.len() {
                script.push(self.options[option]);
                self.extend(script, more - 1)?;
                script.pop();
            }
        }
        Ok(())
    }

    fn run(&mut self, script: &[Write]) -> Result<(), String> {
        self.words.fill(BLANK);
        self.history.clear();
        let mut scanner: DoubleScan<Contended> = DoubleScan {
            words: Contended {
                words: &mut self.words,
                script,
                done: 0,
                loads: 0,
                history: &mut self.history,
            },
            writer: SCANNER,
            scan: &mut self.scan,
            view: &mut self.view,
        };
        let returned: bool = scanner.snapshot().is_some();
        let (view, history): (&[Option<u8>], &[Option<u8>]) = (&self.view, &self.history);
        if returned && history.chunks(view.len()).any(|instant| instant == view) {
            self.tally.returned += 1;
        } else if !returned && script.iter().any(|write| write.after_loads > 0) {
            self.tally.disturbed += 1;
        } else {
            let writes: String = script.iter().map(|write| format!("{write:?}")).join("\n");
            return Err(format!(
                "{writes}\nThe snapshot returned {:?}.",
                returned.then_some(view)
            ));
        }
        Ok(())
    }
}

/// The scanner's registers. Before each load, the writes that are due go through the shipped code.
struct Contended<'a> {
    words: &'a mut [Word],
    script: &'a [Write],
    done: usize,
    loads: usize,
    /// The m values at every instant since the first load, end to end.
    history: &'a mut Vec<Option<u8>>,
}

impl Words for Contended<'_> {
    type Id = u8;
    type Word = Word;

    fn size(&self) -> usize {
        self.words.len()
    }

    fn load(&mut self, x: usize) -> Word {
        while let Some(write) = self
            .script
            .get(self.done)
            .filter(|w| w.after_loads == self.loads)
        {
            // Each writer counts for itself, so different writers use the same numbers.
            let earlier = self.script[..self.done]
                .iter()
                .filter(|w| w.writer == write.writer);
            let mut writer: DoubleScan<Memory> = DoubleScan {
                words: Memory::new(self.words, earlier.count() as u64),
                writer: write.writer,
                scan: &mut [],
                view: &mut [],
            };
            writer.write(write.x, write.value);
            self.done += 1;
            if self.loads > 0 {
                self.history.extend(self.words.iter().map(|word| word.0));
            }
        }
        if self.loads == 0 {
            self.history.extend(self.words.iter().map(|word| word.0));
        }
        self.loads += 1;
        self.words[x]
    }

    fn store(&mut self, _: usize, _: Word) {
        unreachable!("a snapshot only loads")
    }

    fn next_sequence(&mut self) -> u64 {
        unreachable!("a snapshot only loads")
    }

    fn pack(value: Option<u8>, writer: u8, sequence: u64) -> Word {
        Memory::pack(value, writer, sequence)
    }

    fn value(word: Word) -> Option<u8> {
        Memory::value(word)
    }
}
