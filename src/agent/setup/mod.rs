//! `--setup`: runs the user's script in a container of the base image, and packs all that it has changed as a layer.

mod changes;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};

use super::environment::{Environment, find_tool};
use super::layout::Layout;
use super::processes::{Processes, kill_descendants};
use super::provisioning::{BUFFER, InstallError, Target, unpack};
use crate::protocol::provisioning::SETUP_DIR;
use crate::protocol::setup::{Job, SCRATCH_DIR, VERDICT, Verdict};
use crate::protocol::wire;
use crate::transfer::Hasher;
use crate::transfer::pieces::{HASHED_TAR_FILE, HASHED_TAR_HEADER, open_hashed_tar};
use changes::Snapshot;

pub fn run(layout: &Layout) -> Result<u8> {
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    let job: Job = serde_json::from_str(&line).context("the description of the set-up job is damaged")?;
    // Stdin closes however the client ends. Exiting then stops the container, and the script with it.
    super::spawn(|| {
        _ = io::stdin().read(&mut [0]);
        std::process::exit(1);
    });
    let before = Snapshot::take(layout)?;
    let verdict = match run_script(layout, &job)? {
        0 => {
            let pack = |out: &mut dyn Write| Snapshot::take(layout)?.pack_changes(&before, &job.secrets, out);
            match &job.hashed_tar {
                Some(hashed_tar) => write_hashed_tar(&layout.at(hashed_tar), pack)?,
                None => pack(&mut BufWriter::with_capacity(BUFFER, raw_stdout()?))?,
            }
        }
        code => Verdict::Failed(code),
    };
    eprintln!("\n{VERDICT}{}", serde_json::to_string(&verdict)?);
    Ok(0)
}

/// For pip's container: unpacks the set-up's result from `SETUP_DIR` over the base image, and then execs `command`.
pub fn unpack_and_exec(layout: &Layout, command: &[OsString]) -> Result<u8> {
    let hashed_tar = layout.at(SETUP_DIR).join(HASHED_TAR_FILE);
    let (piece, file) = open_hashed_tar(&hashed_tar).context("cannot read the result of the set-up")?;
    let (mut head, mut end) = (Vec::new(), Vec::new());
    wire::write(&mut head, &Some(piece)).and_then(|()| wire::end_list(&mut end))?;
    match unpack(head.chain(file).chain(&end[..]), &layout.root, Target::Container(&[])) {
        Ok(()) => {}
        Err(InstallError::Transfer(_)) => {
            _ = std::fs::remove_file(hashed_tar);
            bail!("the stored result of the set-up is damaged; the next run makes a new one")
        }
        Err(InstallError::DiskFull) => bail!("the engine's disk is full"),
        Err(InstallError::Other(error)) => return Err(error),
    }
    let (program, arguments) = command.split_first().context("there is no command")?;
    let error = Command::new(program).args(arguments).exec();
    bail!("{}: executable file not found: {error}", program.display())
}

/// Stdout as a plain file. `Stdout` is line-buffered, and would search the tar for newlines.
fn raw_stdout() -> io::Result<File> {
    Ok(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?.into())
}

/// Runs the script, kills any process that it has left behind, and returns its exit code.
fn run_script(layout: &Layout, job: &Job) -> Result<u8> {
    let bash = find_tool(layout, "bash").context("the base image has no bash")?;
    let mut environment = Environment::of_image(layout, &bash, &Processes::adopt_orphans());
    environment.set_default("DEBIAN_FRONTEND", "noninteractive");
    let in_scratch = |path: &str| layout.at(SCRATCH_DIR).join(path.trim_start_matches('/'));
    let (script, directory) = (in_scratch(&job.script), in_scratch(&job.directory));
    let mut command = environment.command(bash);
    match std::fs::read(&script)?.starts_with(b"#!") {
        true => command.args(["--norc", "-c", r#"exec "$0""#]),
        false => command.args(["--norc", "-e", "-o", "pipefail"]),
    };
    std::fs::create_dir_all(&directory)?;
    command.arg(script).envs(&job.env).current_dir(directory).stdout(io::stderr());
    let status = command.status().context("cannot start bash")?;
    kill_descendants();
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(255) as u8)
}

struct Hashed<W>(W, Hasher);

impl<W: Write> Write for Hashed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|written| self.1.update(&bytes[..*written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Writes the hashed tar atomically. If two set-ups run at once, the result of the first to finish is kept.
fn write_hashed_tar(
    hashed_tar: &Path,
    pack: impl FnOnce(&mut dyn Write) -> Result<Verdict>,
) -> Result<Verdict> {
    let part = hashed_tar.with_extension(std::time::UNIX_EPOCH.elapsed()?.as_nanos().to_string());
    let write = || {
        let mut file = File::create_new(&part)?;
        file.write_all(&[0; HASHED_TAR_HEADER as usize])?;
        let mut out = Hashed(BufWriter::with_capacity(BUFFER, &file), Hasher::default());
        let verdict = pack(&mut out)?;
        if matches!(verdict, Verdict::Done(_)) {
            file.write_all_at(format!("{}\n", hex::encode(out.1.finish())).as_bytes(), 0)?;
            file.sync_all()?;
            match std::fs::hard_link(&part, hashed_tar) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                linked => linked?,
            }
        }
        anyhow::Ok(verdict)
    };
    let verdict = write();
    _ = std::fs::remove_file(&part);
    verdict.context("cannot store the result")
}
