//! What it takes to attach one more member like those before it.

use std::sync::Arc;
use std::time::Duration;

use crate::attach::attach;
use crate::error::{ErrorKind, Result};
use crate::file::{LockFile, Place, Request};
use crate::format::Mode;
use crate::format::layout::MAX_MEMBERS;
use crate::member::Member;
use crate::queue::Order;

/// How long to wait for another process that is setting the file up.
const SET_UP: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Origin {
    pub file: Arc<LockFile>,
    request: Request,
    pub order: Order,
}

impl Origin {
    pub fn open(place: &Place, request: Request, order: Order) -> Result<(Self, Member)> {
        let (file, member) = attach(&|| request.open_file(place), &request, SET_UP)?;
        Ok((Self { file, request, order }, member))
    }

    /// The new member has an origin of its own, for the file may have had to be opened again.
    pub fn attach(&self) -> Result<(Self, Member)> {
        let (file, member) =
            attach(&|| self.request.reuse_file(&self.file), &self.request, SET_UP)?;
        Ok((Self { file, request: self.request.clone(), order: self.order }, member))
    }

    pub fn place(&self) -> &Place {
        &self.file.place
    }

    pub fn slot_mode(&self, slots: usize) -> Result<Mode> {
        if (1..=MAX_MEMBERS).contains(&slots) {
            return Ok(Mode::Slot(slots as u16));
        }
        let message = format!("the number of slots must be from 1 to {MAX_MEMBERS}, not {slots}");
        Err(self.place().error(ErrorKind::InvalidOption, message))
    }
}
