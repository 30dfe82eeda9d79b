//! The application's language, as runcompss will see it.

use super::Request;

impl Request {
    /// Without `--lang`, runcompss goes by the application's name.
    fn is_in(&self, language: &str, fits: impl Fn(&str) -> bool) -> bool {
        let inferred = || self.application.first().is_some_and(|name| fits(name));
        self.option("lang").map_or_else(inferred, |lang| lang == language)
    }

    /// runcompss takes for Java whatever is not a script or a program, so a class's name.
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

    /// The Python that the image must have. An `--env_script` may bring one that cannot be seen before it runs.
    pub(in crate::plan) fn required_python(&self) -> Option<&str> {
        (self.is_python() && self.option("env_script").is_none()).then(|| self.python())
    }
}
