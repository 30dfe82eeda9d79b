//! Types for names, paths and sizes, each validated once, when it is parsed.

mod context_dir;
mod image_ref;
mod memory;
mod path;
mod platform;
mod run_id;

pub use context_dir::ContextDir;
pub use image_ref::ImageRef;
pub use memory::Memory;
pub use path::{clean_path, relative_path};
pub use platform::Platform;
pub use run_id::RunId;
