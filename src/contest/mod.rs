//! The algorithms on the mapped words: one member's view of the registers, the seats that bound how
//! many compete, and the loop that runs the rounds.

mod contender;
pub mod registers;
pub mod seats;

pub use contender::Contender;
