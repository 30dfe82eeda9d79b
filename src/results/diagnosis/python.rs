//! Python's tracebacks in a log.

use std::path::Path;

use super::trace::{ExceptionInfo, FRAMES, Language, MESSAGE_LINES, Trace};
use crate::results::lines::pattern;

#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Runtime,
    Library,
    User,
}

fn owner(file: &str, context: &Path) -> Owner {
    let is_library =
        file.starts_with('<') || pattern!(r"/(site|dist)-packages/|/lib(64)?/python\d").is_match(file);
    match is_library {
        false if Path::new(file).starts_with(context) => Owner::User,
        _ if pattern!(r"^/opt/COMPSs/|/pycompss/").is_match(file) => Owner::Runtime,
        true => Owner::Library,
        false => Owner::User,
    }
}

/// How a traceback follows from the one before it.
#[derive(Clone, Copy, PartialEq)]
enum Link {
    /// `raise ... from`.
    Cause,
    /// The exception was raised while the previous one was being handled.
    Context,
}

struct Traceback {
    thrown: ExceptionInfo,
    link: Option<Link>,
    /// The owner of the outermost frame, which is the one that caught the exception.
    catcher: Option<Owner>,
    /// The owner of the frame that is being read, to which the next indented lines belong.
    current: Owner,
    is_closed: bool,
}

/// The last exception that reached the runtime uncaught, and the last exception of any kind in the log.
#[derive(Default)]
pub struct Found {
    pub uncaught: Option<Trace>,
    pub last: Option<Trace>,
}

impl Found {
    fn add(&mut self, chain: &mut Vec<Traceback>) {
        chain.retain(|traceback| !traceback.thrown.message.is_empty());
        let Some(catcher) = chain.last().map(|last| last.catcher) else { return };
        // Show the last exception that has a frame of the user's: the runtime wraps what it catches, and its handlers
        // can fail in turn.
        let shown = chain.iter().rposition(|traceback| !traceback.thrown.frames.is_empty()).unwrap_or(0);
        let root = (0..shown).rev().take_while(|index| chain[index + 1].link == Some(Link::Cause)).last();
        let trace = Trace {
            language: Language::Python,
            error: chain[shown].thrown.clone(),
            root: root.map(|index| chain[index].thrown.clone()),
        };
        if catcher == Some(Owner::Runtime) {
            self.uncaught = Some(trace.clone());
        }
        self.last = Some(trace);
        chain.clear();
    }
}

/// A JVM may have written over a traceback's first lines, so a frame is enough to begin one.
pub fn find(lines: impl Iterator<Item = String>, context: &Path) -> Found {
    let (mut found, mut chain, mut link) = (Found::default(), Vec::<Traceback>::new(), None);
    for line in lines {
        // Python prints an exception group's tracebacks behind a margin.
        let line = line.strip_prefix("  | ").unwrap_or(&line);
        let frame = pattern!(r#"^  File "(.*)", line \d+(, in .*)?$"#).captures(line);
        let is_open = chain.last().is_some_and(|last| last.thrown.message.is_empty() && !last.is_closed);
        if line.ends_with("Traceback (most recent call last):") || (frame.is_some() && !is_open) {
            if link.is_none() {
                found.add(&mut chain);
            }
            let (thrown, link) = (ExceptionInfo::default(), link.take());
            chain.push(Traceback { thrown, link, catcher: None, current: Owner::Library, is_closed: false });
            if frame.is_none() {
                continue;
            }
        }
        if line.starts_with("The above exception was the direct cause") {
            link = Some(Link::Cause);
        } else if line.starts_with("During handling of the above exception") {
            link = Some(Link::Context);
        } else if let Some(traceback) = chain.last_mut().filter(|last| !last.is_closed) {
            traceback.read(line, frame.map(|frame| owner(&frame[1], context)));
        }
    }
    found.add(&mut chain);
    found
}

impl Traceback {
    fn read(&mut self, line: &str, frame: Option<Owner>) {
        let ExceptionInfo { message, frames } = &mut self.thrown;
        if let Some(owner) = frame {
            self.current = owner;
            self.catcher.get_or_insert(owner);
            if owner == Owner::User {
                frames.insert(0, vec![line.trim_start().to_owned()]);
                frames.truncate(FRAMES);
            }
        } else if !message.is_empty() {
            self.is_closed = message.len() == MESSAGE_LINES || is_foreign(line);
            message.extend((!self.is_closed).then(|| line.to_owned()));
        } else if let Some(code) = line.strip_prefix("  ") {
            let is_marker = code.chars().all(|c| " ^~".contains(c));
            if self.current == Owner::User && !is_marker && frames[0].len() == 1 {
                frames[0].push(code.to_owned());
            }
        } else if pattern!(r"^[\w.<>]+(: |:?$)").is_match(line) && !line.starts_with("WARNING") {
            message.push(line.to_owned());
        }
    }
}

/// Whether the line ends an exception's message. Nothing marks that end, so this recognises how the runtime's own lines
/// begin.
fn is_foreign(line: &str) -> bool {
    pattern!(r"^$|^[\[\x1b\t]|^ *\+-|^\d+-\d+-\d+ |^(WARNING|ERROR|NoneType: None|Shutting down|Error running)|es\.bsc\.")
        .is_match(line)
}
