//! Every public item that the third release added to the earlier ones. It only has to compile.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anonlock::{Error, MemberInfo, Obstacle, ObstacleKind, Options, Pruned, Result, Snapshot};

type Findings = Vec<(PathBuf, Pruned)>;

fn shown<T: Debug + Display + Send + Sync + Unpin>() {}
fn cloned<T: Clone>() {}
fn key<T: Copy + Eq + Hash>() {}

fn main() {
    let _ = [shown::<Obstacle>, shown::<ObstacleKind>, shown::<Pruned>];
    let _ = [cloned::<Obstacle>, key::<ObstacleKind>];

    let _: fn() -> u64 = anonlock::fork_count;
    let _: fn(&mut Options, Duration) -> &mut Options = Options::open_timeout;

    let _: fn(MemberInfo) -> bool = |member| member.stopped;
    let _: fn(Snapshot) -> Vec<Obstacle> = |snapshot| snapshot.obstacles;
    let _: fn(Obstacle) -> (ObstacleKind, Vec<u32>) = |obstacle| (obstacle.kind, obstacle.pids);
    let _ = [ObstacleKind::Flock, ObstacleKind::Fcntl];
    let _ = [ObstacleKind::Deleted, ObstacleKind::Stopped];

    let _: fn(Option<&Path>, Duration, bool) -> Result<Findings> = anonlock::prune;
    let _ = [Pruned::Removed, Pruned::InUse, Pruned::OwnerDied, Pruned::HasValue];
    let _ = [Pruned::HardLinked, Pruned::TooRecent, Pruned::NotALock];
    let _: fn(Error) -> Pruned = Pruned::Failed;
}
