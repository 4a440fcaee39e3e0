//! A daemon on the library, which `scripts/check-compat` builds with the release and with today's
//! tree. It uses the file `lock` in the working directory, with the algorithm that it is given.
//!
//! - `ALGORITHM hold [-s]` prints `in` and whether the last owner died, and holds until its input ends.
//! - `ALGORITHM add` adds to the number in the file `count` under the lock. It prints `enough` after
//!   a thousand holds, goes on until its input ends, and then prints how many it had.

use std::error::Error;
use std::fs::{self, File};
use std::io::stdin;
use std::os::unix::fs::FileExt;
use std::thread;

use anonlock::{Algorithm, Options};

fn has(flag: &str) -> bool {
    std::env::args().any(|word| word == flag)
}

fn main() -> Result<(), Box<dyn Error>> {
    let algorithm = if has("rw") { Algorithm::Rw } else { Algorithm::Rmw };
    let mut lock = Options::new().algorithm(algorithm).open("lock")?;
    if has("hold") {
        let guard = if has("-s") { lock.lock_shared()? } else { lock.lock()? };
        println!("in{}", if guard.owner_died() { " after a death" } else { "" });
        stdin().lines().count();
        return Ok(());
    }
    let count = File::options().write(true).open("count")?;
    let input = thread::spawn(|| stdin().lines().count());
    let mut holds = 0;
    while !input.is_finished() {
        let _guard = lock.lock()?;
        let number: u64 = fs::read_to_string("count")?.trim().parse()?;
        // Lets others run, so that an overlap shows on one processor too.
        if holds % 64 == 0 {
            thread::yield_now();
        }
        count.write_all_at(format!("{}\n", number + 1).as_bytes(), 0)?;
        holds += 1;
        if holds == 1000 {
            println!("enough");
        }
    }
    println!("{holds}");
    Ok(())
}
