//! A bounded queue of lines between processes. Any of them may be killed, at any instant.
//!
//! ```sh
//! cargo run --example queue -- /tmp/queue take 100 &      # waits while it is empty
//! seq 100 | cargo run --example queue -- /tmp/queue put   # waits while it is full
//! ```

use std::error::Error;
use std::io::{Write, stdin, stdout};
use std::sync::atomic::{Ordering, compiler_fence};

use anonlock::Mutex;
use bytemuck::{Pod, Zeroable};

const CAPACITY: usize = 16;
const LONGEST_LINE: usize = 1000;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Line {
    length: usize,
    bytes: [u8; LONGEST_LINE],
}

/// Each change takes effect by one store to a count, so a death leaves nothing to repair.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Queue {
    /// How many lines have ever been put in.
    put: usize,
    /// How many have ever been taken out.
    taken: usize,
    lines: [Line; CAPACITY],
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<&str>>()[..] {
        [path, "put"] => {
            let mut mutex = Mutex::open(path)?;
            stdin().lines().try_for_each(|text| put(&mut mutex, &text?))
        }
        [path, "take", count] => {
            let mut mutex = Mutex::open(path)?;
            for _ in 0..count.parse::<u64>()? {
                writeln!(stdout(), "{}", take(&mut mutex)?)?;
            }
            Ok(())
        }
        _ => Err("usage: queue FILE put, or queue FILE take COUNT".into()),
    }
}

fn put(mutex: &mut Mutex<Queue>, text: &str) -> Result<(), Box<dyn Error>> {
    if text.len() > LONGEST_LINE {
        return Err(format!("a line may have at most {LONGEST_LINE} bytes").into());
    }
    let mut queue = mutex.lock_when(|queue| queue.put - queue.taken < CAPACITY)?;
    let next = queue.put % CAPACITY;
    queue.lines[next].length = text.len();
    queue.lines[next].bytes[..text.len()].copy_from_slice(text.as_bytes());
    // The line must be complete before it is counted, and the compiler must keep that order.
    compiler_fence(Ordering::SeqCst);
    queue.put += 1;
    Ok(())
}

/// A consumer that is killed after this loses the line that it took.
fn take(mutex: &mut Mutex<Queue>) -> Result<String, Box<dyn Error>> {
    let mut queue = mutex.lock_when(|queue| queue.put > queue.taken)?;
    let line = &queue.lines[queue.taken % CAPACITY];
    let text = String::from_utf8_lossy(&line.bytes[..line.length]).into_owned();
    queue.taken += 1;
    Ok(text)
}
