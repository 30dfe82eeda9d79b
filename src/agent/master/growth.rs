//! Tells the runtime of the workers that `scale` has started. `docker/AddWorkers.java` does that inside its JVM.
//!
//! Listing spare workers in project.xml would make this step unnecessary. But the runtime would try to log in to each
//! spare worker for the whole run, and at shutdown would wait up to 2 s for each and print a warning.

use std::ffi::OsStr;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::Master;
use crate::agent::environment::is_program;
use crate::agent::processes;
use crate::protocol::GROWN_FILES;

const SOURCE: &str = include_str!("../../../docker/AddWorkers.java");
const MAX_ERROR_CHARS: usize = 300;

impl Master {
    /// The directory that has `bin/javac`.
    pub(super) fn jdk(&self) -> Result<PathBuf> {
        let environment = &self.container.environment;
        let home = environment.get("JAVA_HOME").map(Path::new);
        let in_home = home.into_iter().flat_map(|home| ["bin/javac", "../bin/javac"].map(|it| home.join(it)));
        let javac = in_home.chain(environment.find("javac")).find(|it| is_program(it));
        let javac =
            javac.context("the image has no JDK, whose javac is needed to add a worker to the runtime")?;
        Ok(javac
            .canonicalize()?
            .ancestors()
            .nth(2)
            .context("cannot find the JDK that javac belongs to")?
            .into())
    }

    pub(super) fn add_to_runtime(&self, workers: &[String]) -> Result<()> {
        let (layout, jdk) = (&self.container.layout, self.jdk()?);
        let (directory, tools) = (layout.state("growth"), jdk.join("lib/tools.jar"));
        let run = |program: &str, words: &[&OsStr]| {
            let (mut command, (mut output, writer)) =
                (self.container.environment.command(jdk.join("bin").join(program)), io::pipe()?);
            command.args(words).current_dir(&directory).stdout(writer.try_clone()?).stderr(writer);
            let (_, code) =
                self.container.processes.start_awaited(&mut command).context("the run has ended")??;
            drop(command);
            let mut said = Vec::new();
            output.read_to_end(&mut said)?;
            let said: String = String::from_utf8_lossy(&said).trim().chars().take(MAX_ERROR_CHARS).collect();
            ensure!(code.recv() == Ok(0), if said.is_empty() { format!("{program} failed") } else { said });
            Ok(())
        };
        let jar = directory.join("add-workers.jar");
        if !jar.exists() {
            fs::create_dir_all(&directory)?;
            fs::write(directory.join("AddWorkers.java"), SOURCE)?;
            fs::write(directory.join("manifest"), "Agent-Class: AddWorkers\n")?;
            run("javac", &["-cp".as_ref(), tools.as_ref(), "AddWorkers.java".as_ref()])?;
            run("jar", &["cfm".as_ref(), jar.as_ref(), "manifest".as_ref(), "AddWorkers.class".as_ref()])?;
        }
        let listeners: Vec<_> = processes::listeners().iter().map(|process| process.id.to_string()).collect();
        let class_path = std::env::join_paths([&jar, &tools])?;
        let [project, resources] = GROWN_FILES.map(|name| layout.given(name));
        let (workers, listeners) = (workers.join(","), listeners.join(","));
        let program = ["-cp".as_ref(), &*class_path, "AddWorkers".as_ref()];
        run(
            "java",
            &[
                &program[..],
                &[jar.as_ref(), project.as_ref(), resources.as_ref(), workers.as_ref(), listeners.as_ref()],
            ]
            .concat(),
        )
    }
}
