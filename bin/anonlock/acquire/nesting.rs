//! A job or a block inside another on the same lock, where to wait would be to wait for ourselves.

use anonlock::Error;
use anonlock::cli::{HoldKind, Job, Location, Mode};

use super::enclosing::{self, Enclosing};
use super::lock_args::{LockArgs, Requester};
use crate::failure::Failure;
use crate::quoting::shown;

/// What we get of an enclosing hold and its slots, with `--reentrant`. Returns `None` if we should wait as usual,
/// and fails if that wait could never end.
///
/// `attached` is an error if the file was emptied or deleted while in use.
pub fn covering_hold(
    args: &LockArgs,
    location: &Location,
    attached: Result<&Job, &Error>,
) -> Result<Option<(HoldKind, Vec<u16>)>, Failure> {
    match (enclosing::find(location, attached.ok(), args.reentrant)?, attached) {
        (Enclosing::Hold(outer), _) => {
            let kind = hold_under(outer, args, location)?;
            Ok(Some((kind, slots_under(outer, args, location, attached.ok())?)))
        }
        (Enclosing::Unknown, Err(error)) => {
            let mut message =
                format!("{error}. This job runs inside one of them, so it does not wait");
            if args.requester == Requester::Block {
                message += "; open the file with >>, which does not empty it";
            }
            Err(Failure::new(args.conflict_status, message))
        }
        (Enclosing::Unknown, Ok(_)) => {
            let refusal = "this runs inside another user's job that holds the lock, so waiting would deadlock; \
                           for --reentrant, keep ANONLOCK_HOLDS in the environment";
            Err(Failure::new(args.conflict_status, format!("{}: {refusal}", shown(&location.path))))
        }
        (Enclosing::Nothing, _) => Ok(None),
    }
}

/// The lowest of the slots that the enclosing hold covers, as many as we ask for.
fn slots_under(
    outer: HoldKind,
    args: &LockArgs,
    location: &Location,
    job: Option<&Job>,
) -> Result<Vec<u16>, Failure> {
    let Mode::Slot(all) = args.mode else { return Ok(Vec::new()) };
    let mut slots: Vec<u16> = match outer.slot() {
        Some(first) => job.map_or(vec![first], |job| job.slots_beside(first)),
        None => (0..args.slots).collect(),
    };
    slots.retain(|&slot| slot < all);
    if slots.len() < usize::from(args.slots) {
        let refusal = "the outer hold has too few slots, and --reentrant never adds one; \
                       take them all in the outer job";
        return Err(Failure::new(
            args.conflict_status,
            format!("{}: {refusal}", shown(&location.path)),
        ));
    }
    slots.truncate(args.slots.into());
    Ok(slots)
}

/// What we get of that enclosing hold. Fails without `--reentrant`, or if we ask for a stronger one.
pub fn hold_under(
    outer: HoldKind,
    args: &LockArgs,
    location: &Location,
) -> Result<HoldKind, Failure> {
    let refusal = match (outer, args.mode) {
        _ if !args.reentrant && args.requester == Requester::Job => {
            "this job is nested in one that already holds the lock, so waiting would deadlock; \
             pass --reentrant to run under the outer hold"
        }
        _ if !args.reentrant => {
            "this block is inside a job that already holds the lock, so waiting would deadlock; \
             pass --reentrant to run under the outer hold"
        }
        (_, Mode::Shared) => return Ok(HoldKind::Shared),
        (HoldKind::Exclusive, Mode::Slot(_)) => return Ok(HoldKind::Slot(0)),
        _ if outer.satisfies(args.mode) => return Ok(outer),
        _ => {
            "the outer hold is shared, and --reentrant never upgrades it; \
             take the stronger hold in the outer job or block"
        }
    };
    Err(Failure::new(args.conflict_status, format!("{}: {refusal}", shown(&location.path))))
}
