//! Writes the master's log, which is the container's stdout.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Mutex;
use std::time::SystemTime;

use crate::agent::layout::Layout;
use crate::protocol::log::{Channel, Encoder, Frame, MAX_DATA};
use crate::protocol::{Handover, LOG_COPY, RESULTS_DIR};
use crate::transfer::Hasher;

pub struct Log(Mutex<Form>);

enum Form {
    /// Numbered lines for a client. The file is the copy on the volume, and is dropped when a write to it fails.
    Numbered(Encoder, Option<File>),
    /// Plain output, for a person who reads `docker service logs`.
    Plain,
}

impl Log {
    pub fn open(layout: &Layout, handover: Handover) -> Self {
        // The copy starts with an empty line. The client reads the copy out of a tar, and the tar's header ends up in
        // that first line.
        let start_copy = || {
            let mut file = fs::create_dir_all(layout.at(RESULTS_DIR))
                .and_then(|()| File::create(layout.at(LOG_COPY)))
                .ok()?;
            file.write_all(b"\n").ok().map(|()| file)
        };
        Self(Mutex::new(match handover {
            Handover::Manual => Form::Plain,
            Handover::Volume { .. } => Form::Numbered(Encoder::default(), start_copy()),
            Handover::Container | Handover::Log => Form::Numbered(Encoder::default(), None),
        }))
    }

    /// Blocks while the engine is not reading the container's stdout. If the engine is gone, only the copy gets the
    /// line.
    pub fn write(&self, frame: &Frame) {
        let mut stdout = io::stdout().lock();
        match (&mut *self.0.lock().expect("a panic ends the agent"), frame) {
            (Form::Numbered(encoder, copy), _) => {
                let (line, time) = (encoder.line(frame), humantime::format_rfc3339_millis(SystemTime::now()));
                copy.take_if(|file| file.write_all(format!("{time} {line}").as_bytes()).is_err());
                _ = stdout.write_all(line.as_bytes());
            }
            (Form::Plain, Frame::Data(Channel::Stdout, bytes)) => {
                _ = stdout.write_all(bytes).and(stdout.flush())
            }
            (Form::Plain, Frame::Data(_, bytes)) => _ = io::stderr().write_all(bytes),
            (Form::Plain, Frame::Tick | Frame::Progress(_) | Frame::Tasks(..)) => {}
            (Form::Plain, Frame::Usage(_) | Frame::Unmeasured | Frame::PythonStopped) => {}
            (Form::Plain, event) => {
                _ = writeln!(
                    io::stderr(),
                    "runcompss-docker: {}",
                    serde_json::to_string(event).unwrap_or_default()
                );
            }
        }
    }
}

/// One of the log's channels as a stream.
pub struct Writer<'a> {
    pub log: &'a Log,
    pub channel: Channel,
    pub hasher: Hasher,
}

impl Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = &bytes[..bytes.len().min(MAX_DATA)];
        self.hasher.update(taken);
        self.log.write(&Frame::Data(self.channel, taken.into()));
        Ok(taken.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
