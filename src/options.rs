//! How to open a lock.

use std::borrow::Cow;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;

use bytemuck::Pod;

use crate::error::{ErrorKind, Result};
use crate::file::{Access, LockFile};
use crate::layout::{Data, Layout, MAX_DATA_ALIGN};
use crate::lock::Lock;
use crate::mutex::Mutex;
use crate::order::Order;
use crate::place::Place;
use crate::shape::{Algorithm, DEFAULT_CONTENDERS, Shape};

/// Opens a [`Lock`] or a [`Mutex`] with something other than the defaults.
///
/// The algorithm, the sizes and the mode apply when the file is created. Later, what is left out
/// comes from the file, and an algorithm or size that contradicts it is an error.
///
/// ```
/// use anonlock::{Algorithm, Options, Order};
///
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("lock");
/// let mut lock = Options::new()
///     .algorithm(Algorithm::Rw)
///     .contenders(6)
///     .registers(7)
///     .order(Order::Fifo)
///     .open(&path)?;
/// let guard = lock.lock()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Options {
    algorithm: Option<Algorithm>,
    contenders: Option<usize>,
    registers: Option<usize>,
    pub(crate) mode: Option<u32>,
    pub(crate) order: Order,
    pub(crate) data: Option<Data>,
    pub(crate) label: Option<Vec<u8>>,
    /// See [`LockFile::floor`].
    pub(crate) floor: RawFd,
}

impl Options {
    /// The defaults: `rmw`, 4 contenders, 5 registers, and [`Order::Barge`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Which algorithm decides who enters.
    pub fn algorithm(&mut self, algorithm: Algorithm) -> &mut Self {
        self.algorithm = Some(algorithm);
        self
    }

    /// The paper's n, from 2 to 64: how many may compete at one instant. Many more may attach.
    pub fn contenders(&mut self, contenders: usize) -> &mut Self {
        self.contenders = Some(contenders);
        self
    }

    /// The paper's m, at most 255. No number from 2 to n may divide it, and [`Algorithm::Rw`] needs
    /// more than one. The default is the smallest such number above 1.
    pub fn registers(&mut self, registers: usize) -> &mut Self {
        self.registers = Some(registers);
        self
    }

    /// The new file's permissions, whatever the umask: `0o666` lets every user share the lock.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.mode = Some(mode);
        self
    }

    /// Whether this handle may go ahead of waiters. Handles on one lock may differ.
    pub fn order(&mut self, order: Order) -> &mut Self {
        self.order = order;
        self
    }

    /// Like [`Lock::open`].
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Lock> {
        Lock::attach(&Place::file(path.as_ref()), self.clone())
    }

    /// Like [`Lock::named`].
    pub fn named(&self, name: &str) -> Result<Lock> {
        Lock::attach(&Place::named(name)?, self.clone())
    }

    /// Like [`Mutex::open`].
    pub fn open_mutex<T: Pod>(&self, path: impl AsRef<Path>) -> Result<Mutex<T>> {
        Mutex::attach(&Place::file(path.as_ref()), self.clone())
    }

    /// Like [`Mutex::named`].
    pub fn named_mutex<T: Pod>(&self, name: &str) -> Result<Mutex<T>> {
        Mutex::attach(&Place::named(name)?, self.clone())
    }

    /// Opens the file. A missing one is created only if these options can make a lock of it.
    pub(crate) fn open_file(&self, place: &Place) -> Result<Arc<LockFile>> {
        if let Some(mode) = self.mode.filter(|mode| !(0o600..=0o777).contains(mode)) {
            let message = format!(
                "mode {mode:o} is not valid: it must be from 600 to 777, so that the owner can read and write"
            );
            return Err(place.error(ErrorKind::InvalidOption, message));
        }
        let mode = || self.layout(place).map(|_| self.mode);
        LockFile::open(place.clone(), Access::Write(&mode), self.floor).map(Arc::new)
    }

    /// The layout of a new file.
    pub(crate) fn layout(&self, place: &Place) -> Result<Layout> {
        let invalid = |message: String| place.error(ErrorKind::InvalidOption, message);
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
    pub(crate) fn agree_with(&self, found: Layout, place: &Place) -> Result<Layout> {
        let asked = Shape {
            algorithm: self.algorithm.unwrap_or(found.shape.algorithm),
            contenders: self.contenders.unwrap_or(found.shape.contenders),
            registers: self.registers.unwrap_or(found.shape.registers),
        };
        let message = if asked != found.shape {
            if self.contenders.is_some() {
                // What no file could have is a mistake in the options.
                self.layout(place)?;
            }
            format!(
                "the lock file has {}, but {asked} was asked for; leave these options out, or use another file",
                found.shape
            )
        } else if let Some(data) = self.data.filter(|&data| data != found.data) {
            format!(
                "the lock file has {}, but the type is {data}; use the type that it was made with, or another file",
                found.data
            )
        } else {
            return Ok(found);
        };
        Err(place.error(ErrorKind::Mismatch, message))
    }

    /// What `dump` shows for this handle. A program's arguments may be secret, so only its name.
    pub(crate) fn label_or_program(&self) -> Cow<'_, [u8]> {
        let program = || Cow::Owned(std::env::args_os().next().unwrap_or_default().into_vec());
        self.label.as_deref().map_or_else(program, Cow::Borrowed)
    }
}
