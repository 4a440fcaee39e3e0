//! A counter that processes share. Start several at once, and no addition is lost:
//!
//! ```sh
//! cargo run --example counter -- /tmp/counter 100000
//! ```

use std::error::Error;

use anonlock::Mutex;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [path, times] = arguments.as_slice() else {
        return Err("usage: counter FILE TIMES".into());
    };

    // The first process to come creates the file, with the value 0.
    let mut counter = Mutex::<u64>::open(path)?;
    for _ in 0..times.parse::<u64>()? {
        *counter.lock()? += 1;
    }
    println!("{}", *counter.lock()?);
    Ok(())
}
