//! Reads the user's text files, whatever Unicode encoding and line ends they were saved with.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::fcntl::OFlag;

use crate::error::hinted;

/// How long to wait for a writer to open a named pipe. A script may have started the writer just before this program.
const WRITER_WAIT: Duration = Duration::from_secs(1);

/// Reads at most `limit` bytes of UTF-8, UTF-16 or UTF-32, without its BOM and with LF line ends.
pub fn read(path: &Path, limit: u64) -> Result<String> {
    let bytes = read_bytes(path, limit + 1).with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > limit {
        return Err(hinted(
            format!("{} is larger than the limit of {} KiB", path.display(), limit / 1024),
            "check that this is the file you meant; data belongs in the context directory",
        ));
    }
    decode(&bytes).map_err(|line| {
        hinted(format!("{}:{line}: this line is not UTF-8 text", path.display()), "save the file as UTF-8")
    })
}

/// The first `limit` bytes. A named pipe that nothing writes to is an error, where a plain read would hang.
pub fn read_bytes(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let is_shells_pipe = path.starts_with("/dev") || path.starts_with("/proc");
    if is_shells_pipe || !path.metadata()?.file_type().is_fifo() {
        File::open(path)?.take(limit).read_to_end(&mut bytes)?;
        return Ok(bytes);
    }
    let mut pipe = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?.take(limit);
    let (opened, mut has_writer) = (Instant::now(), false);
    loop {
        match pipe.read_to_end(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => has_writer = true,
            Err(error) => return Err(error),
            Ok(_) if has_writer || !bytes.is_empty() => return Ok(bytes),
            Ok(_) if opened.elapsed() < WRITER_WAIT => {}
            Ok(_) => return Err(io::Error::other("it is a named pipe, and nothing writes to it")),
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The text, or the number of the first line that is not text.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let wide = |width: usize, big_endian: bool| {
        let push = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
        bytes.chunks(width).map(move |unit| match unit {
            _ if unit.len() < width => 0,
            _ if big_endian => unit.iter().fold(0, push),
            _ => unit.iter().rev().fold(0, push),
        })
    };
    let utf16 = |big_endian| {
        let units = wide(2, big_endian).map(|unit| unit as u16);
        char::decode_utf16(units).map(|c| c.unwrap_or('\0')).collect()
    };
    let utf32 = |big_endian| wide(4, big_endian).map(|c| char::from_u32(c).unwrap_or('\0')).collect();
    // Whatever cannot be decoded becomes NUL. A real NUL is not text either, so one check below finds both.
    let text: String = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(false),
        [0, 0, 0xfe, 0xff, ..] => utf32(true),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => utf16(false),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => utf16(true),
        _ => bytes
            .utf8_chunks()
            .flat_map(|chunk| [chunk.valid(), if chunk.invalid().is_empty() { "" } else { "\0" }])
            .collect(),
    };
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    // Files joined with `cat` carry a BOM at the start of later lines too.
    let text = text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n");
    match text.find('\0') {
        Some(at) => Err(text[..at].matches('\n').count() + 1),
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_saved_form_gives_the_same_text() {
        let text = "A=é😀\nB=2\n";
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let forms: [Vec<u8>; 6] = [
            windows.clone().into(),
            text.replace('\n', "\r").into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        for form in forms {
            assert_eq!(decode(&form).as_deref(), Ok(text));
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        assert_eq!(decode(b"A=1\nB=caf\xe9\n"), Err(2));
    }
}
