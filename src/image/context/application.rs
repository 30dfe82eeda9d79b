//! Whether the application that a run names will be in the image that we build.

use super::ignore::Ignore;
use crate::names::{ContextDir, clean_path};
use crate::spellings;
use crate::text::nearest_file;

/// Returns a warning if a Python application will be missing from the context. That is not an error, because the base
/// image or a volume may hold the file.
pub fn missing_application_warning(context: &ContextDir, application: &str) -> Option<String> {
    let path = clean_path(&context.path().join(application));
    if !application.ends_with(".py") {
        return None;
    }
    let inside = spellings::inside(context, &path);
    if let Some(inside) = inside.as_ref().filter(|_| path.symlink_metadata().is_ok()) {
        let is_ignored = Ignore::read(context.path()).ok()?.excludes(&inside.to_string_lossy());
        return is_ignored.then(|| format!("{application} is not in the image: .dockerignore leaves it out"));
    }
    let suggestion =
        nearest_file(context.path(), "py", application).map(|name| format!("; did you mean {name}?"));
    // An absolute path outside the context, with no such file on this machine, most likely names a file of the base
    // image.
    (inside.is_some() || suggestion.is_some() || path.exists())
        .then(|| format!("{application} is not in the context {context}{}", suggestion.unwrap_or_default()))
}
