//! Each command's entry point, which turns its arguments into an `Outcome`.

mod doctor;
pub mod gen_image;
pub mod launch;
pub mod subcommands;
