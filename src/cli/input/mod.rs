//! The command line, and the files that it names, as checked values.

mod application;
mod env_file;
pub mod flags;
mod project;
pub mod request;
pub mod split;
pub mod values;
