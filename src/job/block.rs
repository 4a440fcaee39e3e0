//! A hold on a shell's descriptor. It is won like any job's, and then the member's proof of life
//! moves to the shell's description.
//!
//! That description may be write-only, and other processes share it. So it only carries locks: we
//! map, probe and adopt through descriptions of our own.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{F_GETFL, OFlag, fcntl};

use super::descriptor_locks::DescriptorLocks;
use super::tag::{HoldKind, MemberByte};
use crate::attach::Attacher;
use crate::error::{Error, ErrorKind, Result};
use crate::file::path::{descriptor_path, same_file};
use crate::file::{Location, OpenRequest, liveness, path_mark};
use crate::format::Mode;
use crate::member::Member;
use crate::options::Options;
use crate::queue::Order;
use crate::sys;
use crate::sys::process;
use crate::sys::range_lock::FlockOperation;
use crate::sys::range_lock::{self, EVERYTHING};
use crate::wait::deadline::GRACE;

/// An inherited descriptor of a lock file. After an `InUse` error from any method, try again.
pub struct Block {
    description: File,
    location: Location,
}

impl Block {
    /// Refuses a descriptor that cannot carry a hold. It does not read the file.
    pub fn of(descriptor: RawFd) -> Result<Self> {
        let name = format!("descriptor {descriptor}");
        let failed = |source: io::Error| Error::io(Path::new(&name), "use it", source);
        let number = if descriptor > libc::STDERR_FILENO { descriptor } else { 9 };
        let refuse = |cause: &str| {
            let remedy = format!("open a file that is only for the lock, with {number}>>FILE");
            Err(Error::new(Path::new(&name), ErrorKind::NotALock, format!("{cause}; {remedy}")))
        };
        let description = match sys::copy_of(descriptor) {
            Err(error) if error.raw_os_error() == Some(libc::EBADF) => {
                return refuse(&format!(
                    "it is not open (ksh passes it on only if this command ends with {number}>&{number})"
                ));
            }
            copy => copy.map_err(failed)?,
        };
        let metadata = description.metadata().map_err(failed)?;
        let flags = fcntl(&description, F_GETFL).map_err(|errno| failed(errno.into()))?;
        let flags = OFlag::from_bits_retain(flags);
        match () {
            _ if metadata.is_dir() => refuse("it is a directory, which has no room for the lock"),
            _ if !metadata.is_file() => refuse("it is a device, a pipe or a socket"),
            _ if !flags.intersects(OFlag::O_WRONLY | OFlag::O_RDWR) => {
                refuse("it is read-only, and every holder writes to the lock")
            }
            _ if matches!(descriptor, libc::STDOUT_FILENO | libc::STDERR_FILENO) => {
                refuse("what is printed would go into the lock")
            }
            _ => {
                let location = location_of(descriptor, &metadata).map_err(|error| {
                    let message =
                        format!("cannot find its file, for which /proc must be mounted: {error}");
                    Error::new(Path::new(&name), ErrorKind::Io, message)
                })?;
                if !DescriptorLocks::are_listed() {
                    let message = "this sandbox's /proc/self/fdinfo lists no locks, so a block could not tell what it holds; use `anonlock run`";
                    return Err(Error::new(Path::new(&name), ErrorKind::Io, message));
                }
                Ok(Self { description, location })
            }
        }
    }

    /// One of our descriptors that has a block's hold on that lock, and the hold. If there is one,
    /// a wait for that lock could deadlock.
    pub fn inherited(location: &Location) -> Option<(RawFd, HoldKind)> {
        let file = location.path.metadata().ok()?;
        let is_lock = |copy: &File| copy.metadata().is_ok_and(|it| same_file(&it, &file));
        process::numbers_in("/proc/self/fd").ok()?.into_iter().find_map(|descriptor| {
            let copy = sys::copy_of(descriptor as RawFd).ok().filter(is_lock)?;
            let kind = DescriptorLocks::of(&copy).ranges.iter().find_map(HoldKind::of)?;
            Some((descriptor as RawFd, kind))
        })
    }

    /// The lock that it is of.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// The description's hold, if it has one. This works even if the file has been emptied.
    pub fn held(&self) -> Result<Option<HoldKind>> {
        match self.stable_locks() {
            Err(error) if error.kind() == ErrorKind::InUse => Err(error),
            // Other errors mean that it carries something else, such as a job's lock.
            locks => Ok(locks.ok().and_then(|it| it.ranges.iter().find_map(HoldKind::of))),
        }
    }

    /// Returns the description's hold if `mode` asks for that again. Otherwise it releases any
    /// other hold or `flock` of the description, which would deadlock our wait. If the file does
    /// not fit `options`, it fails and releases nothing.
    pub fn prepare(&self, mode: Mode, options: &Options) -> Result<Option<HoldKind>> {
        let DescriptorLocks { ranges, flock } = self.stable_locks()?;
        let held = ranges.iter().filter_map(HoldKind::of).find(|held| held.satisfies(mode));
        if held.is_some() || ranges.is_empty() && !flock {
            return Ok(held);
        }
        let request = options.request();
        match request.open_file(&self.location)?.read_header(true)? {
            Some((layout, _)) => request.agree_with(layout, &self.location)?,
            None => request.layout(&self.location)?,
        };
        if ranges.is_empty() {
            let _ = range_lock::flock(&self.description, FlockOperation::Unlock);
        } else {
            self.end(&ranges);
        }
        Ok(None)
    }

    /// Ends the description's hold, if it has one, for all who share it.
    pub fn release(&self) -> Result<()> {
        let locks = self.stable_locks()?.ranges;
        if locks.is_empty() {
            // This refuses a file that is not a lock.
            OpenRequest::default().open_file(&self.location)?.read_header(true)?;
        }
        self.end(&locks);
        Ok(())
    }

    /// Call this once the lock is won, and its path marked. Until then a newcomer may have made a new
    /// lock under the same name, after `prune`, `rm` or `mv`.
    fn check_not_deleted(&self) -> Result<()> {
        let failed = self.location.cannot("read the lock file");
        let file = self.description.metadata().map_err(&failed)?;
        // Another hard link may be left, so the count of links does not always tell.
        let name = descriptor_path(&self.description).read_link().map_err(&failed)?;
        let unlinked = name.as_os_str().as_encoded_bytes().ends_with(b" (deleted)")
            && !name.metadata().is_ok_and(|found| same_file(&found, &file));
        let replaced = name != self.location.path
            && self.location.path.metadata().is_ok_and(|found| !same_file(&found, &file));
        if file.nlink() == 0 || unlinked || replaced {
            let message = "the lock file was deleted or replaced after the shell opened it, so a hold would keep no newcomer out; open it again";
            return Err(self.location.error(ErrorKind::NotALock, message));
        }
        Ok(())
    }

    /// Takes over the hold of a member, which has its `flock` too. Returns false if the hold has
    /// ended instead: a `flock -s` got in, or another process has released the description.
    ///
    /// An adopter needs the member's byte and the next. The description takes the next one first
    /// and lets go of it last, so there is no gap, and a move that was killed shows.
    pub(crate) fn receive(&self, mut member: Member, held: HoldKind) -> Result<bool> {
        let byte = MemberByte(liveness::bytes(member.table().epoch, member.id(), 1).start);
        let (start, failed) = (Instant::now(), self.location.cannot("lock the descriptor"));
        if let Some(own) = member.liveness().descriptions().next() {
            while !range_lock::take(own, byte.moving()).map_err(&failed)? {
                await_move(&self.location, start)?;
            }
        }
        let mark = path_mark::bytes(&self.location.path, member.id());
        let private = member.hand_over_hold();
        let take = |range: Range<i64>| range_lock::take(&self.description, range).map_err(&failed);
        let steps = || {
            let own = private.first().ok_or_else(|| failed(Errno::EBADF.into()))?;
            if !(take(byte.next())? && take(byte.tag(held))?) {
                return Err(failed(Errno::EAGAIN.into()));
            }
            take(mark.clone())?;
            self.check_not_deleted()?;
            if !self.take_flock_from(own, held).map_err(&failed)? {
                return Ok(false);
            }
            range_lock::release(own, byte.own());
            // If the two bytes are not one lock, another process has released the description since
            // we began. Our hold has ended with that, and the member may have been adopted.
            Ok(take(byte.own())? && range_lock::find(own, byte.own()).map_err(&failed)? == Some(2))
        };
        let moved: Result<bool> = steps();
        if !matches!(moved, Ok(true)) {
            range_lock::release(&self.description, byte.own());
            range_lock::release(&self.description, byte.tag(held));
            range_lock::release(&self.description, mark);
            if DescriptorLocks::of(&self.description).ranges.iter().all(|lock| *lock == byte.next())
            {
                let _ = range_lock::flock(&self.description, FlockOperation::Unlock);
            }
        }
        range_lock::release(&self.description, byte.next());
        moved
    }

    /// The description's locks, once no other `hold` is half-way through [`Block::receive`]. What a
    /// killed one left there is cleared.
    fn stable_locks(&self) -> Result<DescriptorLocks> {
        let start = Instant::now();
        loop {
            let found = DescriptorLocks::of(&self.description);
            let locks = &found.ranges;
            let members = Vec::from_iter(locks.iter().filter_map(MemberByte::of));
            let tags = locks.iter().filter_map(HoldKind::of).count();
            let half_moved = members.iter().find(|byte| !locks.contains(&byte.own()));
            if half_moved.is_none() && tags == members.len() && locks.len() == 2 * tags {
                return Ok(found);
            }
            let file = OpenRequest::default().open_file(&self.location)?;
            let mut at_rest = true;
            for byte in &members {
                at_rest &= range_lock::take(&file.file, byte.moving())
                    .map_err(self.location.cannot("lock it"))?;
            }
            if !at_rest || DescriptorLocks::of(&self.description) != found {
                drop(file);
                await_move(&self.location, start)?;
            } else if half_moved.is_some() || tags > 0 {
                self.end(locks);
            } else {
                let message = "the descriptor already carries a job's lock, or another program's; open the file anew";
                return Err(self.location.error(ErrorKind::NotALock, message));
            }
        }
    }

    /// One call ends the hold, as closing does. We then adopt the member only so that waiters
    /// and observers learn of it sooner.
    fn end(&self, locks: &[Range<i64>]) {
        let members: Vec<MemberByte> = locks.iter().filter_map(MemberByte::of).collect();
        // We attach while the locks last, so that we never set up a file that was emptied.
        let request = OpenRequest { open_timeout: Some(Duration::ZERO), ..OpenRequest::default() };
        let adopter =
            (!members.is_empty()).then(|| Attacher::open(&self.location, request, Order::Fifo));
        let _ = range_lock::flock(&self.description, FlockOperation::Unlock);
        range_lock::release(&self.description, EVERYTHING);
        if let Some(Ok((_, mut adopter))) = adopter {
            members.iter().for_each(|byte| _ = adopter.adopt_if_dead(byte.id()));
        }
    }

    /// Two descriptions cannot both have an exclusive `flock`, so it is shared while it moves. That
    /// still keeps `flock -x` out. Returns false if a `flock -s` got in.
    fn take_flock_from(&self, own: &File, held: HoldKind) -> io::Result<bool> {
        let (shell, share) = (&self.description, FlockOperation::NonBlockingLockShared);
        let steps = match held {
            HoldKind::Exclusive => &[
                (own, share),
                (shell, share),
                (own, FlockOperation::Unlock),
                (shell, FlockOperation::NonBlockingLockExclusive),
            ][..],
            _ => &[(shell, share)],
        };
        match steps.iter().try_for_each(|&(file, operation)| range_lock::flock(file, operation)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            result => result.map(|()| true),
        }
    }
}

/// Sleeps a little, for another process to finish a move. That takes microseconds unless the process
/// is stopped, so a second after `start` this fails, and the caller can heed its signals and deadline.
fn await_move(location: &Location, start: Instant) -> Result<()> {
    if start.elapsed() >= GRACE {
        let message = "another `anonlock hold` is half-way through locking a descriptor, and may be stopped; continue or kill it";
        return Err(location.error(ErrorKind::InUse, message));
    }
    std::thread::sleep((start.elapsed() / 4).max(Duration::from_micros(200)));
    Ok(())
}

/// The lock that one of our descriptors has open. `metadata` is that file's.
fn location_of(descriptor: RawFd, metadata: &Metadata) -> io::Result<Location> {
    let target = descriptor_path(&descriptor).read_link()?;
    let name = target.as_os_str().as_bytes();
    let name = name.strip_suffix(b" (deleted)").filter(|_| metadata.nlink() == 0).unwrap_or(name);
    let path = Path::new(OsStr::from_bytes(name));
    Ok(Location { descriptor: Some(descriptor), ..Location::file(path) })
}
