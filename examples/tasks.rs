//! Async tasks share a counter through one pool, with each other and with other processes. This
//! uses tokio, but any runtime will do. Start two, and each ends when both have done their part:
//!
//! ```sh
//! cargo run --example tasks -- /tmp/visits 1000 2000 &
//! cargo run --example tasks -- /tmp/visits 1000 2000
//! ```

use std::error::Error;

use anonlock::{Mutex, Pool};
use tokio::task::JoinSet;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [path, tasks, goal] = arguments.as_slice() else {
        return Err("usage: tasks FILE TASKS GOAL".into());
    };
    let (tasks, goal) = (tasks.parse::<u64>()?, goal.parse::<u64>()?);

    let visits = Pool::new(Mutex::<u64>::open(path)?);
    let mut visitors: JoinSet<_> = (0..tasks).map(|_| visit(visits.clone())).collect();
    while let Some(visited) = visitors.join_next().await {
        visited??;
    }

    let total = *visits.lock_when_async(|&visits| visits >= goal).await?;
    println!("{total}");
    Ok(())
}

async fn visit(visits: Pool<Mutex<u64>>) -> anonlock::Result<()> {
    let mut visits = visits.lock_async().await?;
    let before = *visits;
    // A guard may be kept across an await. Other tasks run meanwhile, but none gets the lock.
    tokio::task::yield_now().await;
    *visits = before + 1;
    Ok(())
}
