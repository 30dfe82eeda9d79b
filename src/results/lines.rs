//! Reads a log line by line, whatever its size and content.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

/// Of a longer file only the end is read, where the failure is.
const TAIL: u64 = 64 << 20;
const LONGEST_LINE: u64 = 4096;
const LONGEST_QUOTE: usize = 300;

/// The lines of the file's last `TAIL` bytes. A file that cannot be read gives no lines.
pub fn lines_of(path: &Path) -> impl Iterator<Item = String> + use<> {
    last_lines_of(path, TAIL)
}

/// The lines in the file's last `bytes`. The first line may lack its beginning.
pub fn last_lines_of(path: &Path, bytes: u64) -> impl Iterator<Item = String> + use<> {
    let open = || {
        let mut file =
            path.symlink_metadata().ok().filter(|it| it.is_file()).and_then(|_| File::open(path).ok())?;
        file.seek(SeekFrom::Start(file.metadata().ok()?.len().saturating_sub(bytes))).ok()?;
        Some(BufReader::new(file))
    };
    let mut reader = open();
    std::iter::from_fn(move || {
        let (reader, mut line) = (reader.as_mut()?, Vec::new());
        let read = reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line).ok()?;
        if !line.ends_with(b"\n") {
            reader.skip_until(b'\n').ok()?;
        }
        (read > 0).then(|| String::from_utf8_lossy(line.trim_ascii_end()).into_owned())
    })
}

/// A log's control characters must not reach the terminal.
pub fn quote(line: &str) -> String {
    let plain = console::strip_ansi_codes(line);
    plain.chars().map(|c| if c.is_control() { ' ' } else { c }).take(LONGEST_QUOTE).collect()
}

/// A regular expression that is compiled once.
macro_rules! pattern {
    ($text:expr) => {{
        static PATTERN: std::sync::LazyLock<regex::Regex> =
            std::sync::LazyLock::new(|| regex::Regex::new($text).expect("the pattern is valid"));
        &*PATTERN
    }};
}
pub(super) use pattern;
