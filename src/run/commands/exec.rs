//! `exec`: runs a command in one of a run's containers, connected to the client's stdin, stdout and stderr.

use std::io::{IsTerminal, stdin, stdout};

use anyhow::Result;
use bollard::container::LogOutput;
use bollard::query_parameters::ResizeExecOptionsBuilder;
use console::Term;
use futures::TryStreamExt;
use nix::sys::termios::{self, SetArg, Termios};
use tokio::io::AsyncWriteExt;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::engine::explain;
use crate::error::{Mistakes, hinted};
use crate::names::RunId;
use crate::protocol::exec::{Purpose, Terminal};
use crate::protocol::log::Channel;
use crate::run::Suggestion;
use crate::run::live_master::Streams;
use crate::run::log::Echo;
use crate::run::{Outcome, Session};
use crate::text::count;

/// The exit code of a command that SIGPIPE has killed.
const BROKEN_PIPE: u8 = 141;

/// Keeps the terminal in raw mode until dropped, so that every key goes to the command, including Ctrl-C.
struct RawTerminal(Termios);

impl RawTerminal {
    fn new() -> Result<Self> {
        let before = termios::tcgetattr(stdin())?;
        let mut raw = before.clone();
        termios::cfmakeraw(&mut raw);
        termios::tcsetattr(stdin(), SetArg::TCSADRAIN, &raw)?;
        Ok(Self(before))
    }
}

impl Drop for RawTerminal {
    fn drop(&mut self) {
        _ = termios::tcsetattr(stdin(), SetArg::TCSADRAIN, &self.0);
    }
}

impl Session {
    /// Starts a shell if `words` is empty.
    pub async fn exec(&self, prefix: &str, worker: Option<u32>, words: &[String]) -> Result<Outcome> {
        let (run, objects) = self.interrupt.unless(self.find(prefix)).await?;
        let record = self.record_of(&run, &objects)?;
        let workers = objects.workers(record.workers).pop_last().unwrap_or(0);
        if let Some(number) = worker.filter(|number| *number > workers) {
            let (has, hint) =
                (count(workers as usize, "worker"), format!("give --worker from 1 to {workers}"));
            return Err(Mistakes::one(hinted(format!("run {run} has {has}, and no worker{number}"), hint)));
        }
        let attach = format!("`{}` collects its files", self.commands.command_line(Suggestion::Attach(&run)));
        let master = self
            .enter("exec", &record, &objects)?
            .ok_or_else(|| hinted(format!("run {run} has ended"), attach))?;
        let container = worker.map_or("master".into(), |number| format!("worker{number}"));

        let has_terminal = stdin().is_terminal() && stdout().is_terminal();
        // Listen before the size is read, so that a resize while the command starts is not missed.
        let resizes = has_terminal.then(|| signal(SignalKind::window_change())).transpose()?;
        let (token, (rows, columns)) = (RunId::new()?.to_string(), Term::stdout().size());
        let kind = std::env::var("TERM").unwrap_or("xterm".into());
        let terminal = has_terminal.then_some(Terminal { kind, rows, columns });
        let words = if words.is_empty() { vec!["bash".into()] } else { words.to_vec() };
        let exec = master.start(&container, Purpose::Run { token: token.clone(), words, terminal }).await?;

        let id = exec.id.clone();
        let raw = has_terminal.then(RawTerminal::new).transpose()?;
        let has_ended = self.interrupt.unless(self.pass_streams(exec, resizes)).await;
        drop(raw);
        if matches!(has_ended, Ok(true)) {
            return Ok(Outcome::ended(master.exit_code(&id).await?, None));
        }
        // Terminate the command explicitly: Docker leaves an exec running when its client disconnects.
        if let Ok(mut ending) = master.start(&container, Purpose::Terminate { token }).await {
            while let Ok(Some(_)) = ending.output.try_next().await {}
        }
        has_ended.map(|_| Outcome::ended(BROKEN_PIPE, None))
    }

    /// False if our stdout was closed before the command ended.
    async fn pass_streams(
        &self,
        Streams { id, mut output, mut input }: Streams,
        mut resizes: Option<Signal>,
    ) -> Result<bool> {
        let resize = async {
            while let Some(resizes) = &mut resizes
                && resizes.recv().await.is_some()
            {
                let (rows, columns) = Term::stdout().size();
                let options = ResizeExecOptionsBuilder::new().h(rows.into()).w(columns.into()).build();
                let engine = &self.cluster.engine;
                if let Err(error) = engine.call(|| engine.docker.resize_exec(&id, options.clone())).await {
                    tracing::debug!(%error, "the terminal was not resized");
                }
            }
        };
        let send = async {
            _ = tokio::io::copy(&mut tokio::io::stdin(), &mut input).await;
            _ = input.shutdown().await;
        };
        let receive = async {
            let mut echo = Echo::new(&self.interrupt, &self.report);
            while let Some(chunk) = output.try_next().await.map_err(explain)? {
                let channel =
                    if matches!(chunk, LogOutput::StdErr { .. }) { Channel::Stderr } else { Channel::Stdout };
                if !echo.write(channel, chunk.as_ref()).await && channel == Channel::Stdout {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        tokio::select! {
            has_ended = receive => has_ended,
            (.., never) = async { tokio::join!(send, resize, std::future::pending()) } => never,
        }
    }
}
