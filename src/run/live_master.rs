//! Access to a live run, through a Docker exec in its master. From there the master's agent can reach each worker.

use std::fs::File;
use std::io::{BufReader, Seek, Write};
use std::pin::Pin;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bollard::container::LogOutput;
use bollard::errors::Error;
use bollard::exec::{StartExecOptions, StartExecResults};
use bollard::models::ExecConfig;
use futures::{Stream, TryStreamExt};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::Session;
use super::machine::reasons;
use crate::cluster::{Handle, RunObjects, State};
use crate::engine::{Engine, explain};
use crate::error::hinted;
use crate::legacy;
use crate::plan::Record;
use crate::protocol::exec::{CHANGED_WHILE_READ, Exec, Purpose, REFUSED};
use crate::run::Suggestion;
use crate::text::printable;

/// How many bytes of a request's stderr are kept.
const MAX_REMARKS: usize = 4096;

pub struct Master<'a> {
    pub engine: &'a Engine,
    pub container: String,
    pub has_agent: bool,
}

/// The id and the streams of an exec request that has started.
pub struct Streams {
    pub id: String,
    pub output: Pin<Box<dyn Stream<Item = Result<LogOutput, Error>> + Send>>,
    pub input: Pin<Box<dyn AsyncWrite + Send>>,
}

pub struct Answer {
    pub files: BufReader<File>,
    /// Some of the files that changed as they were packed.
    pub changed_while_read: Vec<String>,
}

impl Session {
    /// Returns the run's master, or `None` if the run has ended. `command` names the calling subcommand in error
    /// messages.
    pub(super) fn enter(
        &self,
        command: &str,
        record: &Record,
        objects: &RunObjects,
    ) -> Result<Option<Master<'_>>> {
        let (run, command_line) = (&record.run, |command| self.commands.command_line(command));
        let starting =
            || hinted(format!("the master of run {run} is still starting"), "try again in a moment");
        let master = objects.master().ok_or_else(starting)?;
        match (&master.state, &master.handle) {
            (State::Ended { .. } | State::Removed, _) | (_, Handle::Kept(_) | Handle::Gone) => Ok(None),
            (State::Pending(_) | State::Unplaceable(_), _) | (_, Handle::NotCreated) => Err(starting()),
            (_, Handle::Task(_)) => Err(hinted(
                format!(
                    "{command} goes through the master, and {} is not on the manager that we talk to",
                    reasons::who(master)
                ),
                format!(
                    "if that node is a manager, give its address as --s. For later runs, keep this manager active and \
                     let the master run on it. `{}` works from here",
                    command_line(Suggestion::TaskLogs(run))
                ),
            )),
            _ if !record.takes_exec() => Err(hinted(
                format!("an earlier release started run {run}, and its master cannot serve {command}"),
                format!(
                    "`{}` and `{}` work",
                    command_line(Suggestion::Logs(run)),
                    command_line(Suggestion::Attach(run))
                ),
            )),
            (_, Handle::Container(id)) => Ok(Some(Master {
                engine: &self.cluster.engine,
                container: id.clone(),
                has_agent: record.has_agent(),
            })),
        }
    }
}

impl Master<'_> {
    pub async fn start(&self, container: &str, purpose: Purpose) -> Result<Streams> {
        let terminal = if let Purpose::Run { terminal, .. } = &purpose { terminal.clone() } else { None };
        let (docker, exec) = (&self.engine.docker, Exec { container: container.into(), purpose });
        let command = match self.has_agent {
            true => exec.command(),
            false => legacy::exec::command(&exec),
        };
        let config = ExecConfig {
            cmd: Some(command),
            env: terminal.as_ref().map(|it| vec![format!("TERM={}", it.kind)]),
            tty: Some(terminal.is_some()),
            // With Docker's default detach keys, Ctrl-P Ctrl-Q, the engine would hold back every Ctrl-P.
            detach_keys: Some("ctrl-^,ctrl-^,ctrl-^,ctrl-^".into()).filter(|_| terminal.is_some()),
            attach_stdin: Some(true),
            attach_stdout: Some(true),
            attach_stderr: Some(true),
            ..Default::default()
        };
        let id = self.engine.call(|| docker.create_exec(&self.container, config.clone())).await;
        let id = id.context("cannot enter the master")?.id;
        // With `tty: false` here, the engine multiplexes even a terminal's output, so bollard need not guess the
        // stream's format.
        let options = StartExecOptions { detach: false, tty: false, output_capacity: Some(1 << 16) };
        match self.engine.no_timeout.start_exec(&id, Some(options)).await.map_err(explain)? {
            StartExecResults::Attached { output, input } => Ok(Streams { id, output, input }),
            StartExecResults::Detached => bail!("the engine did not attach us"),
        }
    }

    /// The engine may close the output a moment before it knows the code.
    pub async fn exit_code(&self, exec: &str) -> Result<u8> {
        for pause in 0..50 {
            let found = self.engine.find(|| self.engine.docker.inspect_exec(exec)).await?;
            let found = found.context("the run ended while the command ran")?;
            if let Some(code) = found.exit_code.filter(|_| found.running != Some(true)) {
                return Ok(code as u8);
            }
            tokio::time::sleep(Duration::from_millis(4 * pause)).await;
        }
        Err(anyhow!("the connection to the command broke, and it may still be running"))
    }

    /// Asks a container for files, and returns the answer in `spool`. `None` for a worker that is not there.
    pub async fn ask(
        &self,
        container: &str,
        purpose: Purpose,
        question: &[u8],
        mut spool: File,
    ) -> Result<Option<Answer>> {
        let Streams { id, mut output, mut input } = self.start(container, purpose).await?;
        let mut stderr_bytes = Vec::new();
        let write = async { _ = input.write_all(question).await.and(input.shutdown().await) };
        let read = async {
            while let Some(chunk) = output.try_next().await.map_err(explain)? {
                match chunk {
                    LogOutput::StdOut { message } => {
                        spool.write_all(&message).context("cannot store the files")?
                    }
                    other if stderr_bytes.len() < MAX_REMARKS => stderr_bytes.extend(other.into_bytes()),
                    _ => {}
                }
            }
            anyhow::Ok(())
        };
        tokio::join!(read, write).0?;
        let code = self.exit_code(&id).await?;
        if code == REFUSED {
            return Ok(None);
        }
        ensure!(
            code == 0,
            "{container} answered with code {code}: {}",
            printable(String::from_utf8_lossy(&stderr_bytes).trim())
        );
        spool.rewind()?;
        let (mut files, remarks) = (BufReader::new(spool), String::from_utf8_lossy(&stderr_bytes));
        if !self.has_agent {
            legacy::exec::skip_greeting(&mut files)?;
        }
        let changed_while_read = remarks.lines().filter_map(|line| {
            line.strip_prefix(CHANGED_WHILE_READ).or_else(|| legacy::exec::file_changed_while_read(line))
        });
        Ok(Some(Answer { files, changed_while_read: changed_while_read.map(str::to_owned).collect() }))
    }
}
