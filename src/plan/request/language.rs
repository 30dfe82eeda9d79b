//! The application's language, as runcompss will see it.

use std::path::Path;

use super::{Request, has_switch};
use crate::names::ContextDir;

impl Request {
    /// Without `--lang`, runcompss goes by the application's name.
    fn is_in(&self, language: &str, fits: impl Fn(&str) -> bool) -> bool {
        let inferred = || self.application.first().is_some_and(|name| fits(name));
        self.option("lang").map_or_else(inferred, |lang| lang == language)
    }

    /// runcompss assumes Java for any name that is not a script or a program, so this checks whether the name looks
    /// like a class name.
    pub(in crate::plan) fn is_java(&self) -> bool {
        self.is_in("java", |name| {
            name.chars().all(|c| c.is_alphanumeric() || "._$".contains(c))
                && ![".py", ".pyc", ".sh", ".R", ".r"].iter().any(|ending| name.ends_with(ending))
        })
    }

    pub fn is_python(&self) -> bool {
        self.is_in("python", |name| name.ends_with(".py") || name.ends_with(".pyc"))
    }

    /// The command that the user wants Python to be started with.
    pub fn python(&self) -> &str {
        self.option("python_interpreter").filter(|name| !name.is_empty()).unwrap_or("python3")
    }

    /// runcompss starts Python with `-O`, unless it is debugging.
    pub fn skips_asserts(&self) -> bool {
        let is_debugging = has_switch(&self.options, 'd', "debug")
            || matches!(self.option("log_level"), Some("debug" | "trace"));
        self.is_python() && !self.asserts && !is_debugging
    }

    /// The Python command that the image must have, if that can be checked when the containers start. A Python that an
    /// `--env_script` or the context provides is not visible yet, so then runcompss is left to report a missing one.
    pub(in crate::plan) fn required_python(&self, context: &ContextDir) -> Option<&str> {
        let is_in_context = |folder: &str| {
            Path::new(folder).is_relative() && !folder.starts_with('$')
                || Path::new(folder).starts_with(context.path())
        };
        let may_come_later = self.option("env_script").is_some()
            || self.python().contains('/')
            || self.env.get("PATH").is_some_and(|path| path.split(':').any(is_in_context));
        (self.is_python() && !may_come_later).then(|| self.python())
    }
}
