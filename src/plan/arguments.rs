//! The command line that `runcompss` gets.

use super::{FILES_DIR, MASTER_PORT, Notice, Request};
use crate::names::{ContextDir, Memory};

impl Request {
    /// The value of the last `--name=value` among runcompss's options.
    fn option(&self, name: &str) -> Option<&str> {
        self.options
            .iter()
            .rev()
            .find_map(|word| word.strip_prefix("--")?.strip_prefix(name)?.strip_prefix('='))
    }

    /// Where the runtime puts its logs; `~` and a relative path are resolved in the container.
    pub(super) fn log_dir(&self) -> String {
        let given = |name| self.option(name).filter(|dir| !dir.is_empty());
        let base = given("log_dir").or(given("base_log_dir")).unwrap_or("~");
        given("specific_log_dir")
            .map_or_else(|| format!("{}/.COMPSs", base.trim_end_matches('/')), str::to_owned)
    }

    /// Our options first, less any that the user gave, and then the user's words unchanged.
    pub(super) fn runcompss_arguments(&self, notices: &mut Vec<Notice>) -> Vec<String> {
        let mut words = Vec::new();
        for file in ["project", "resources"] {
            match self.option(file) {
                Some(theirs) => notices.push(Notice::Note(format!(
                    "using your --{file}={theirs}, a path in the image; the workers are called worker1, worker2, ..."
                ))),
                None => words.push(format!("--{file}={FILES_DIR}/{file}.xml")),
            }
        }
        let port = MASTER_PORT.to_string();
        // Under the default affinity, containers on one host would pin their tasks to the same cores.
        for (name, value) in [("master_name", "master"), ("master_port", &port), ("cpu_affinity", "disabled")]
        {
            words.extend(self.option(name).is_none().then(|| format!("--{name}={value}")));
        }
        words.into_iter().chain(self.user_arguments()).collect()
    }

    pub(super) fn user_arguments(&self) -> Vec<String> {
        [&self.options[..], &self.application[..]].concat()
    }

    /// What we deliver exactly and the runtime then trips over.
    pub(super) fn pitfalls(&self, context: &ContextDir) -> Vec<Notice> {
        let mut warnings = Vec::new();
        let is_fragile = |word: &&String| {
            word.is_empty() || word.contains(|c: char| c.is_whitespace() || "*?[".contains(c))
        };
        if let Some(word) = self.application.iter().find(is_fragile) {
            warnings.push(format!(
                "runcompss splits arguments at spaces, expands wildcards and drops empty ones, so {word:?} may not \
                 reach the application as it is; --env or a file carries any text"
            ));
        }
        if context.to_string().contains(char::is_whitespace) {
            warnings.push(format!("COMPSs cannot start workers in a path with a space, such as '{context}'"));
        }
        let memory = self.stack.services.worker.deploy.resources.limits.memory;
        if memory.is_some_and(|limit| limit < Memory::gb(1)) && self.option("jvm_workers_opts").is_none() {
            warnings.push(
                "a worker's JVM takes up to 1 GB whatever its limit; --jvm_workers_opts sets its heap".into(),
            );
        }
        if self.option("comm").is_some_and(|adaptor| adaptor.contains("GAT")) {
            warnings.push(
                "the GAT adaptor has its own SSH client, which is not given the run's key; use NIO".into(),
            );
        }
        warnings.into_iter().map(Notice::Warning).collect()
    }
}
