//! Remembers how a lock was opened, so that a clone or a forked child can attach in the same way.

use std::sync::Arc;
use std::time::Duration;

use super::join::attach_once;
use crate::error::{Error, ErrorKind, NotReady, Result};
use crate::file::{Location, LockFile, OpenRequest, until_ready};
use crate::format::Mode;
use crate::format::layout::MAX_MEMBERS;
use crate::member::Member;
use crate::queue::Order;

/// How long to wait for another process that is setting the file up.
const SET_UP_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Attacher {
    pub file: Arc<LockFile>,
    request: OpenRequest,
    pub order: Order,
}

impl Attacher {
    pub fn open(location: &Location, request: OpenRequest, order: Order) -> Result<(Self, Member)> {
        let timeout = request.open_timeout.unwrap_or(SET_UP_TIMEOUT);
        let attached = until_ready(timeout, || {
            let file = request.open_file(location)?;
            attach_once(&file, &request).map(|member| (file, member))
        });
        let (file, member) = attached.map_err(|error| {
            let timed_out = request.open_timeout.is_some() && would_pass(&error);
            error.with_errno(timed_out.then_some(libc::ETIMEDOUT))
        })?;
        Ok((Self { file, request, order }, member))
    }

    /// The new member has an `Attacher` of its own, since the file may have had to be opened again.
    pub fn attach(&self) -> Result<(Self, Member)> {
        Ok(self.attach_within(Duration::MAX)?.expect("there is no timeout"))
    }

    /// For a caller with a timeout of its own: `None` if the file is still being set up after that.
    pub fn attach_within(&self, timeout: Duration) -> Result<Option<(Self, Member)>> {
        self.attach_while(timeout, &|| true)
    }

    /// The same, but also `None` as soon as it is no longer wanted.
    pub fn attach_while(
        &self,
        timeout: Duration,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Option<(Self, Member)>> {
        let attempt = || {
            let file = self.request.reuse_file(&self.file)?;
            let member = attach_once(&file, &self.request)?;
            Ok((Self { file, ..self.clone() }, member))
        };
        match until_ready(timeout.min(SET_UP_TIMEOUT), || is_wanted().then(attempt).transpose()) {
            Err(error) if timeout < SET_UP_TIMEOUT && would_pass(&error) => Ok(None),
            attached => attached,
        }
    }

    pub fn location(&self) -> &Location {
        &self.file.location
    }

    #[inline(always)]
    pub fn slot_mode(&self, slots: usize) -> Result<Mode> {
        match slots {
            1..=MAX_MEMBERS => Ok(Mode::Slot(slots as u16)),
            _ => Err(self.invalid_slots(slots)),
        }
    }

    #[cold]
    fn invalid_slots(&self, slots: usize) -> Error {
        let message = format!("the number of slots must be from 1 to {MAX_MEMBERS}, not {slots}");
        self.location().error(ErrorKind::InvalidOption, message)
    }
}

/// Whether only more time was needed.
fn would_pass(error: &Error) -> bool {
    error.not_ready().is_some_and(NotReady::is_brief)
}
