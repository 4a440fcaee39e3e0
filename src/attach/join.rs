//! Becoming a member: the first process sets the file up, and later ones claim a free record in it.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::set_up::set_up;
use crate::contest::registers;
use crate::error::{ErrorKind, NotReady, Result};
use crate::file::liveness::{self, Liveness, Users};
use crate::file::{LockFile, OpenRequest, path_mark};
use crate::format::layout::{FIRST_CHUNK, MAX_MEMBERS};
use crate::format::{Id, Status, Table, timestamp};
use crate::member::Member;
use crate::sys::Descriptors;

pub fn attach_once(file: &LockFile, request: &OpenRequest) -> Result<Member> {
    let failed = file.location.cannot("attach to the lock");
    let not_ready = |reason: NotReady| reason.at(&file.location.path);
    let mut liveness = Liveness::open(file).map_err(&failed)?;
    // Only jobs and blocks look for a path mark: a program may create many locks a second.
    let has_predecessor = || {
        file.descriptors != Descriptors::Private
            && path_mark::of_predecessor(&file.location, Some(file)).is_some()
    };
    if !liveness.place_name_marks().map_err(&failed)? || has_predecessor() {
        return Err(not_ready(NotReady::Replaced));
    }
    let alone = liveness.take_all().map_err(&failed)?;
    let table = if alone { set_up(file, request)? } else { join(file, request)? };

    let raced = |table: &Table| {
        Err(file.out_of_space(table, alone).unwrap_or_else(|| not_ready(NotReady::Raced)))
    };
    liveness.epoch = table.epoch;
    let id = if alone {
        Some(Id::from_index(0))
    } else {
        claim(file, &table, &liveness, request.consecutive, &[])?
    };
    let Some(id) = id.filter(|_| table.records_intact()) else { return raced(&table) };
    let permutation =
        registers::random_permutation(table.layout.shape.registers).map_err(&failed)?;
    let member = Member::new(table, liveness, id, permutation, &request.label_or_program());
    if !member.table().intact() {
        return raced(member.table());
    }
    member.liveness().keep(id, alone);
    Ok(member)
}

/// Locks the byte of a record that no live member has, and grows the file if it lacks that record.
/// Returns `None` if the file was cut or set up anew meanwhile. `ours` are the records that we have.
pub fn claim(
    file: &LockFile,
    table: &Table,
    liveness: &Liveness,
    consecutive: bool,
    ours: &[Id],
) -> Result<Option<Id>> {
    let failed = file.location.cannot("attach to the lock");
    let id = seize_unused(table, liveness, consecutive, ours).map_err(&failed)?;
    // Now that we hold a byte, nobody can set the file up anew. Somebody may have, just before.
    if !table.records_intact() {
        return Ok(None);
    }
    let Some(id) = id else {
        // A process that is about to set the file up has every byte, too.
        if table.used() < MAX_MEMBERS
            || liveness::users(&file.file, None).map_err(&failed)? != Users::Members
        {
            return Ok(None);
        }
        let message =
            format!("the limit of {MAX_MEMBERS} members is reached; try again when some have left");
        return Err(file.location.error(ErrorKind::Full, message));
    };
    let members = id.index() + 1;
    let (layout, bytes) = (&table.layout, table.layout.file_bytes(members));
    if bytes > layout.file_bytes(table.used().max(1)) {
        // We are the first in this chunk. Only once the file has grown is an append beyond it.
        file.check_not_appended(layout, file.current_metadata()?.len())?;
        if !table.has_room_for(members) && file.grow(bytes as u64)? {
            file.check_not_appended(layout, bytes as u64)?;
        }
    }
    Ok(table.has_room_for(members).then_some(id))
}

/// Maps a file that others are attached to, if it still is what they attached to.
fn join(file: &LockFile, request: &OpenRequest) -> Result<Table> {
    let users = |epoch: Option<u64>| {
        liveness::users(&file.file, epoch).map_err(file.location.cannot("attach to the lock"))
    };
    let header = file.read_header(true)?;
    let mut cut = false;
    let of_header = header.map(|(_, epoch)| users(Some(epoch))).transpose()?;
    if let (Some((layout, epoch)), Some(Users::Members | Users::Passing)) = (header, of_header) {
        let (layout, bytes) =
            (request.agree_with(layout, &file.location)?, file.current_metadata()?.len());
        if layout.capacity(bytes) > 0 {
            let table = file.map(layout, epoch, bytes, !request.leave_sigbus)?;
            if table.records_intact() {
                return file.check_not_appended(&layout, bytes).map(|()| table);
            }
            file.out_of_space(&table, false).map_or(Ok(()), Err)?;
        }
        cut = true;
    }
    let reason = match users(None)? {
        Users::SettingUp => NotReady::SettingUp,
        // The file may be set up anew between any two of our reads. So it counts as overwritten only
        // if it has members that cannot belong to this header, and the header has not changed.
        Users::Members
            if header.is_none_or(|(_, epoch)| {
                cut || liveness::has_other_epoch(&file.file, epoch).unwrap_or(true)
            }) && file.read_header(true)? == header =>
        {
            NotReady::Overwritten
        }
        Users::Members | Users::Nobody | Users::Passing => NotReady::Raced,
    };
    Err(reason.at(&file.location.path))
}

/// Each try is a slow system call, so the likely records come first.
fn seize_unused(
    table: &Table,
    liveness: &Liveness,
    consecutive: bool,
    ours: &[Id],
) -> io::Result<Option<Id>> {
    let used = table.used();
    // A reader writes its status at each hold, and two that share a cache line slow each other
    // severalfold. So handles alternate between the first chunk's two lines.
    let apart = (0..FIRST_CHUNK * usize::from(!consecutive))
        .map(|nth| Id::from_index(nth / 2 + nth % 2 * FIRST_CHUNK / 2))
        .filter(|&id| Status::from_word(table.status(id).load(Relaxed)) == Status::Free);
    let free = table.statuses().filter(|&(_, status)| status == Status::Free).map(|(id, _)| id);
    // A member killed while idle is in nobody's way. Look for some before the file has to grow,
    // and for more before giving up. To try every one of a full table would take seconds.
    let samples = match used {
        MAX_MEMBERS => MAX_MEMBERS / 16,
        FIRST_CHUNK.. if used.is_power_of_two() => FIRST_CHUNK,
        _ => 0,
    };
    let start = if samples > 0 { timestamp() as usize } else { 0 };
    let sampled = (0..samples).map(|sample| (start + sample * used / samples) % used);
    for id in apart.chain(free).chain(sampled.chain(used..MAX_MEMBERS).map(Id::from_index)) {
        // Skip our own records: the kernel would grant us their bytes a second time.
        if !ours.contains(&id) && liveness.seize(id)? {
            return Ok(Some(id));
        }
        if !table.intact() {
            break;
        }
    }
    Ok(None)
}
