//! Moves money between two accounts, and repairs them if the last holder stopped half-way.
//!
//! ```sh
//! cargo run --example repair -- /tmp/accounts crash    # dies between debit and credit
//! cargo run --example repair -- /tmp/accounts fail     # or returns an error there
//! cargo run --example repair -- /tmp/accounts          # rolls that back, then transfers
//! ```

use std::error::Error;
use std::sync::atomic::{Ordering, compiler_fence};

use anonlock::{Mutex, MutexGuard};
use bytemuck::{Pod, Zeroable};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Bank {
    /// They add up to 0.
    accounts: [i64; 2],
    /// The accounts before the transfer that is under way.
    before: [i64; 2],
    /// 1 while `before` is complete and `accounts` may not be.
    under_way: u64,
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args().nth(1).ok_or("usage: repair FILE [crash|fail]")?;
    let mishap = std::env::args().nth(2);

    let mut mutex = Mutex::<Bank>::open(path)?;
    let mut bank = mutex.lock()?;
    // The data decides, not `owner_died`: a holder that returns early drops its guard as usual.
    // A repair must be safe to repeat, since we may die in it.
    if bank.under_way == 1 {
        println!("found {:?}, rolling back to {:?}", bank.accounts, bank.before);
        bank.accounts = bank.before;
        set_under_way(&mut bank, 0);
    }

    bank.before = bank.accounts;
    set_under_way(&mut bank, 1);
    bank.accounts[0] -= 10;
    match mishap.as_deref() {
        // Like `kill -9`, this drops no guard.
        Some("crash") => std::process::exit(1),
        Some("fail") => return Err("the credit was refused".into()),
        _ => {}
    }
    bank.accounts[1] += 10;
    set_under_way(&mut bank, 0);

    println!("{:?}", bank.accounts);
    Ok(())
}

/// A kill can come between any two stores, so the compiler must move none across this one. It takes
/// the guard because a `&mut Bank` would promise the compiler that nobody else sees the order.
fn set_under_way(bank: &mut MutexGuard<Bank>, value: u64) {
    compiler_fence(Ordering::SeqCst);
    bank.under_way = value;
    compiler_fence(Ordering::SeqCst);
}
