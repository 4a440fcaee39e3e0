//! What a process asks of a lock file, and how that is checked against the file.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::label::Label;
use super::location::Location;
use super::lock_file::LockFile;
use super::path::Access;
use crate::error::{ErrorKind, Result};
use crate::format::layout::{Data, Layout, MAX_DATA_ALIGN};
use crate::format::{Algorithm, DEFAULT_CONTENDERS, Shape};
use crate::sys::Descriptors;

/// What is `None` comes from the file, or is the default if the file is new.
#[derive(Clone, Debug, Default)]
pub struct OpenRequest {
    pub algorithm: Option<Algorithm>,
    pub contenders: Option<usize>,
    pub registers: Option<usize>,
    pub mode: Option<u32>,
    pub data: Option<Data>,
    pub label: Option<Vec<u8>>,
    /// Whether to leave SIGBUS to the program.
    pub leave_sigbus: bool,
    pub refuse_others_links: bool,
    /// See [`Options::open_timeout`](crate::Options::open_timeout).
    pub open_timeout: Option<Duration>,
    /// Whether to take the lowest free number. That reads best in `dump`. Handles spread out
    /// instead, to avoid sharing a cache line, which does not matter to a job.
    pub consecutive: bool,
    pub descriptors: Descriptors,
}

impl OpenRequest {
    /// Opens the file. A missing one is created only if this request can make a lock of it.
    pub fn open_file(&self, location: &Location) -> Result<Arc<LockFile>> {
        if let Some(mode) = self.mode.filter(|mode| !(0o600..=0o777).contains(mode)) {
            let message = format!(
                "mode {mode:o} is not valid: it must be from 600 to 777, so that the owner can read and write"
            );
            return Err(location.error(ErrorKind::InvalidOption, message));
        }
        let mode = || self.layout(location).map(|_| self.mode);
        let location =
            Location { refuse_others_links: self.refuse_others_links, ..location.clone() };
        LockFile::open(location, Access::Write(&mode), self.descriptors).map(Arc::new)
    }

    /// The file of an earlier member, unless a forked child has closed it.
    pub fn reuse_file(&self, file: &Arc<LockFile>) -> Result<Arc<LockFile>> {
        if file.file.is_ours() {
            return Ok(Arc::clone(file));
        }
        let mode = || self.layout(&file.location).map(|_| self.mode);
        file.open_anew(Access::Write(&mode)).map(Arc::new)
    }

    /// The layout of a new file.
    pub fn layout(&self, location: &Location) -> Result<Layout> {
        let invalid = |message: String| location.error(ErrorKind::InvalidOption, message);
        let contenders = self.contenders.unwrap_or(DEFAULT_CONTENDERS);
        let shape = Shape::new(self.algorithm.unwrap_or_default(), contenders, self.registers)
            .map_err(invalid)?;
        let data = self.data.unwrap_or(Data::NONE);
        if !data.within_limits() {
            return Err(invalid(format!(
                "{data} is past the limit: 1 GiB, aligned to at most {MAX_DATA_ALIGN}"
            )));
        }
        Ok(Layout { shape, data })
    }

    /// Checks what was asked for against the layout of an existing file.
    pub fn agree_with(&self, found: Layout, location: &Location) -> Result<Layout> {
        let asked = Shape {
            algorithm: self.algorithm.unwrap_or(found.shape.algorithm),
            contenders: self.contenders.unwrap_or(found.shape.contenders),
            registers: self.registers.unwrap_or(found.shape.registers),
        };
        let message = if asked != found.shape {
            if self.contenders.is_some() {
                // What no file could have is a mistake in the options.
                self.layout(location)?;
            }
            let asked = [
                self.algorithm.map(|algorithm| format!("algorithm {algorithm}")),
                self.contenders.map(|contenders| format!("contenders {contenders}")),
                self.registers.map(|registers| format!("registers {registers}")),
            ];
            let asked: Vec<String> = asked.into_iter().flatten().collect();
            format!(
                "the lock file has {}, but {} was asked for; leave that out, or use another file",
                found.shape,
                asked.join(", ")
            )
        } else if let Some(data) = self.data.filter(|&data| data != found.data) {
            match found.data {
                Data::NONE => {
                    format!(
                        "the file was made as a plain lock, with no room for {data}; use another file"
                    )
                }
                found => format!(
                    "the lock file has {found}, but the type is {data}; use the type that it was made with, or another file"
                ),
            }
        } else {
            return Ok(found);
        };
        Err(location.error(ErrorKind::Mismatch, message))
    }

    /// This member's encoded [`Label`].
    pub fn label_or_program(&self) -> Cow<'_, [u8]> {
        let program = || Cow::Owned(Label::of_this_program().encode());
        self.label.as_deref().map_or_else(program, Cow::Borrowed)
    }
}
