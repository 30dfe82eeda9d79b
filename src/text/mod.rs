//! Text that people give us, and text that we give them.

mod file;
mod words;

pub use file::read;
pub use words::{count, shell_word, some_of};
