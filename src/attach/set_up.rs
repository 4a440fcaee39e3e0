//! What a process does when it finds itself alone with the file: create it, or start it afresh.
//!
//! With nobody attached, only the header, the data and `owner_died` still mean anything. So an idle
//! file recovers from any damage to the rest, a power cut included. The caller has every byte
//! locked, and if it dies here, the next process is alone too and starts again.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::sync::atomic::Ordering::Relaxed;

use nix::fcntl::{F_SETFL, OFlag, fcntl};

use crate::error::{ErrorKind, NotReady, Result};
use crate::file::{LockFile, OpenRequest};
use crate::format::layout::{FIRST_CHUNK, HEADER_BYTES, HOLD, Layout, chunks};
use crate::format::{HoldWord, Id, Table, record};
use crate::sys;

pub fn set_up(file: &LockFile, request: &OpenRequest) -> Result<Table> {
    let emptied_meanwhile = || Err(NotReady::Raced.at(&file.location.path));
    let (layout, old_epoch) = match file.read_header(false)? {
        Some((layout, epoch)) => (request.agree_with(layout, &file.location)?, epoch),
        None => (write_header(file, request)?, 0),
    };
    let metadata = file.current_metadata()?;
    if metadata.len() == 0 {
        return emptied_meanwhile();
    }
    // A short file whose epoch is there, and still 0, is one whose creator died.
    let creator_died = old_epoch == 0 && metadata.len() >= 8 * (layout.epoch() as u64 + 1);
    if !creator_died && layout.data.size > 0 && metadata.len() < layout.data_bytes().end as u64 {
        let message =
            "the lock file was cut short, and part of its data is lost; remove it to start anew";
        return Err(file.location.error(ErrorKind::Damaged, message));
    }
    file.check_not_appended(&layout, metadata.len())?;
    // A chunk that was cut is completed, or what is left of it would look appended after the reset.
    let begun =
        chunks().take_while(|it| 8 * (layout.members().chunk(it.start) as u64) < metadata.len());
    let bytes = layout.file_bytes(begun.last().map_or(1, |members| members.end)) as u64;
    if (metadata.len() < bytes || metadata.blocks() * 512 < bytes) && !file.grow(bytes)? {
        return emptied_meanwhile();
    }
    let epoch = sys::random_word().map_err(file.location.cannot("get random bytes"))?;
    let table = file.map(layout, epoch, bytes, !request.leave_sigbus)?;
    reset(&table);
    Ok(table)
}

fn write_header(file: &LockFile, request: &OpenRequest) -> Result<Layout> {
    let layout = request.layout(&file.location)?;
    if let Some(mode) = request.mode.filter(|_| file.location.is_own_file(&file.metadata)) {
        let _ = file.file.set_permissions(Permissions::from_mode(mode));
    }
    // One write makes all of an ordinary file, so a truncation comes either before or after it.
    let mut start: Vec<u8> = vec![0; layout.file_bytes(1).min(1 << 16)];
    start[..HEADER_BYTES].copy_from_slice(&layout.encode());
    let written = append(&file.file, &start).map_err(file.location.cannot("write the lock file"));
    if written.is_ok() {
        // This refuses the file if another program has just written to it.
        file.read_header(false)?;
    }
    let written = written.and_then(|()| match layout.file_bytes(1) {
        bytes if bytes > start.len() => file.grow(bytes as u64).map(drop),
        _ => Ok(()),
    });
    if written.is_err() {
        // Leave it empty, and so new, rather than tied to a size that does not fit.
        let _ = file.file.set_len(0);
    }
    written.map(|()| layout)
}

/// Writes at the end, which is the start unless another program came first.
fn append(file: &File, bytes: &[u8]) -> io::Result<()> {
    fcntl(file, F_SETFL(OFlag::O_APPEND))?;
    let written = file.write_all_at(bytes, 0);
    fcntl(file, F_SETFL(OFlag::empty()))?;
    written
}

fn reset(table: &Table) {
    // First, so that nobody who read the old epoch joins a file that is half reset.
    table.word(table.layout.epoch()).store(table.epoch, Relaxed);
    table.word(HOLD).store(HoldWord(table.word(HOLD).load(Relaxed)).orphaned().0, Relaxed);
    for id in (0..table.used()).map(Id::from_index) {
        record::erase(table.record(id));
    }
    // Handles skip numbers in the first chunk, which brings unused statuses into view.
    for id in (0..table.used().max(FIRST_CHUNK).next_power_of_two()).map(Id::from_index) {
        table.status(id).store(0, Relaxed);
    }
    for index in HOLD + 1..table.layout.epoch() {
        table.word(index).store(0, Relaxed);
    }
}
