//! How to open a lock.

use std::time::Duration;

use crate::file::OpenRequest;
use crate::format::Algorithm;
use crate::queue::Order;

/// Opens a [`Lock`](crate::Lock) or a [`Mutex`](crate::Mutex) with something other than the defaults.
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
    request: OpenRequest,
    pub(crate) align: Option<usize>,
    pub(crate) order: Order,
}

impl Options {
    /// The defaults: `rmw`, 2 contenders, 3 registers, and [`Order::Barge`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Which algorithm decides who enters.
    pub fn algorithm(&mut self, algorithm: Algorithm) -> &mut Self {
        self.request.algorithm = Some(algorithm);
        self
    }

    /// The paper's n, from 2 to 64: how many may compete at one instant. Many more may attach.
    pub fn contenders(&mut self, contenders: usize) -> &mut Self {
        self.request.contenders = Some(contenders);
        self
    }

    /// The paper's m, at most 255. No number from 2 to n may divide it, and [`Algorithm::Rw`] needs
    /// more than one. The default is the smallest such number above 1.
    pub fn registers(&mut self, registers: usize) -> &mut Self {
        self.request.registers = Some(registers);
        self
    }

    /// The new file's permissions, whatever the umask: `0o666` lets every user share the lock.
    ///
    /// An empty file gets them too, but only if it is this user's own, and no other user's link leads
    /// to it.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.request.mode = Some(mode);
        self
    }

    /// Whether the path may be another user's symbolic link, as is the default. If not, such a link
    /// fails with `EACCES` before anything is opened or created. Root's links are always followed, and
    /// so are links to directories on the way.
    pub fn follow_others_links(&mut self, follow: bool) -> &mut Self {
        self.request.refuse_others_links = !follow;
        self
    }

    /// Aligns a [`Mutex`](crate::Mutex)'s value to at least this: a power of two, up to 4,096. It
    /// lets a slice of bytes open the file of a type that is known only at run time.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("lock");
    /// *anonlock::Mutex::<u32>::open(&path)?.lock()? = u32::MAX;
    /// let mut bytes = anonlock::Options::new().align(4).open_slice::<u8>(&path, 4)?;
    /// assert_eq!(*bytes.lock()?, [255; 4]);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn align(&mut self, align: usize) -> &mut Self {
        self.align = Some(align);
        self
    }

    /// Whether this handle may go ahead of waiters. Handles on one lock may differ.
    pub fn order(&mut self, order: Order) -> &mut Self {
        self.order = order;
        self
    }

    /// Whether to survive SIGBUS in the lock's mapping, as is the default. That signal comes when
    /// the file is truncated, or a copy-on-write disk is full. The first handle that does so installs
    /// a handler, which passes every other SIGBUS on to the one before it.
    pub fn catch_sigbus(&mut self, catch: bool) -> &mut Self {
        self.request.leave_sigbus = !catch;
        self
    }

    /// How long an open waits while another process has the whole file locked: to set it up, or with
    /// `fcntl`. The default is ten seconds. If a time that was set here runs out, the error is
    /// [`InUse`](crate::ErrorKind::InUse) as usual, but its [`errno`](crate::Error::errno) is
    /// `ETIMEDOUT`.
    pub fn open_timeout(&mut self, timeout: Duration) -> &mut Self {
        self.request.open_timeout = Some(timeout);
        self
    }

    /// What these options ask of the file.
    pub(crate) fn request(&self) -> OpenRequest {
        self.request.clone()
    }
}
