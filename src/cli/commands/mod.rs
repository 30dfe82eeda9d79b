//! Each command, from its words to its outcome.

mod doctor;
pub mod gen_image;
pub mod launch;
pub mod subcommands;
