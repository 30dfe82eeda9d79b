//! The command line that `runcompss` gets.

use super::Request;
use crate::names::{ContextDir, Memory};
use crate::plan::compose::Services;
use crate::plan::{MASTER_PORT, Notice, asserts};
use crate::protocol::FILES_DIR;

const MASTER_JVM: &str = "jvm_master_opts";
pub const WORKER_JVM: &str = "jvm_workers_opts";
/// Keeps a worker's working directory. Otherwise the worker deletes what its last tasks printed before anybody can read
/// it.
const KEEP_JOBS: &str = "-Dcompss.worker.removeWD=false";
/// The runtime's default JVM options for a worker. Passing any options replaces these, so we may have to repeat them.
const RUNTIMES_HEAP: &str = "-Xms256m,-Xmx1024m,-Xmn100m";

/// Whether runcompss's options, which lead `words`, hold that switch. Short options combine, as in `-dm`.
pub fn has_switch(words: &[String], short: char, long: &str) -> bool {
    words.iter().map_while(|word| word.strip_prefix('-')).any(|word| match word.strip_prefix('-') {
        Some(name) => name.starts_with(long),
        None => word.contains(short),
    })
}

impl Request {
    /// The value of the last `--name=value` among runcompss's options.
    pub fn option(&self, name: &str) -> Option<&str> {
        self.options
            .iter()
            .rev()
            .find_map(|word| word.strip_prefix("--")?.strip_prefix(name)?.strip_prefix('='))
    }

    /// Where the runtime puts its logs; `~` and a relative path are resolved in the container.
    pub(in crate::plan) fn log_dir(&self) -> String {
        let given = |name| self.option(name).filter(|dir| !dir.is_empty());
        let base = given("log_dir").or(given("base_log_dir")).unwrap_or("~");
        given("specific_log_dir")
            .map_or_else(|| format!("{}/.COMPSs", base.trim_end_matches('/')), str::to_owned)
    }

    /// Whether the user gave no option about keeping the runtime's working directory on the workers.
    pub(in crate::plan) fn agent_removes_working_dir(&self) -> bool {
        !self
            .options
            .iter()
            .any(|word| word.contains("compss.worker.removeWD") || word == "--keep_workingdir")
    }

    /// The arguments for runcompss: our options first, except any that the user also gave, and then the user's words
    /// unchanged. runcompss uses only the last list of JVM options, so ours are merged into the user's list if there is
    /// one.
    pub(in crate::plan) fn runcompss_arguments(
        &self,
        services: &Services,
        image_env: &[String],
        keeps_jobs: bool,
        notices: &mut Vec<Notice>,
    ) -> Vec<String> {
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
        let mut theirs = self.options.clone();
        if self.asserts {
            // The wrapper takes the place of the user's interpreter, and starts that interpreter itself.
            theirs.retain(|word| !word.starts_with("--python_interpreter="));
            words.push(format!("--python_interpreter={}", asserts::installed_at()));
        }
        for (service, name) in [(&services.master, MASTER_JVM), (&services.worker, WORKER_JVM)] {
            let mut ours = Vec::from_iter(self.heap(service, name, image_env).jvm_options());
            if keeps_jobs && name == WORKER_JVM {
                let has_no_list = ours.is_empty() && self.option(name).is_none_or(str::is_empty);
                ours.extend(has_no_list.then(|| RUNTIMES_HEAP.into()).into_iter().chain([KEEP_JOBS.into()]));
            }
            if ours.is_empty() {
                continue;
            }
            let ours = ours.join(",");
            let prefix = format!("--{name}=");
            match theirs.iter_mut().rfind(|word| word.starts_with(&prefix)) {
                Some(word) if *word == prefix => word.push_str(&ours),
                Some(word) => word.insert_str(prefix.len(), &format!("{ours},")),
                None => words.push(prefix + &ours),
            }
        }
        [words, theirs, self.application.clone()].concat()
    }

    pub(in crate::plan) fn user_arguments(&self) -> Vec<String> {
        [&self.options[..], &self.application[..]].concat()
    }

    /// Warnings about input that we pass on correctly, but that the runtime is known to mishandle.
    pub(in crate::plan) fn runtime_warnings(&self, context: &ContextDir) -> Vec<Notice> {
        let mut warnings = Vec::new();
        let is_fragile = |word: &&String| {
            word.is_empty() || word.contains(|c: char| c.is_whitespace() || "*?[".contains(c))
        };
        if let Some(word) = self.application.iter().find(is_fragile) {
            warnings.push(format!(
                "runcompss splits arguments at spaces, expands wildcards and drops empty ones, so {word:?} may not \
                 reach the application as it is; pass such text with --env or in a file"
            ));
        }
        if context.to_string().contains(char::is_whitespace) {
            warnings.push(format!("COMPSs cannot start workers in a path with a space, such as '{context}'"));
        }
        let is_small = self.stack.services.worker.memory_limit().is_some_and(|limit| limit < Memory::gb(1));
        if is_small && !self.is_java() && self.option(WORKER_JVM).is_none() {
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
