//! Helpers for text: reading the user's files, suggesting file names, and wording messages.

mod file;
mod nearest;
mod words;

pub use file::{read, read_bytes};
pub use nearest::{nearest_file, nearest_program, source_files};
pub use words::{any_of, count, printable, shell_word, some_of};
