//! Decodes the lines of the master's log into frames. The log can be read again from any earlier point, and each frame
//! is still returned only once.

use std::collections::HashMap;

use crate::legacy::LegacyLogDecoder;
use crate::protocol::log::{Frame, Line};

/// The line numbers show that a line is missing before the one being decoded.
#[derive(Debug, PartialEq)]
pub struct Gap;

#[derive(Default)]
pub struct Decoder {
    seen: HashMap<String, u64>,
    old: LegacyLogDecoder,
    /// Set once the log itself is known to lack lines, as after a full disk on its node.
    pub accepts_gaps: bool,
}

impl Decoder {
    /// `None` for a frame that was seen before, and for a line that is cut short or is no frame.
    pub fn decode(&mut self, line: &[u8]) -> Result<Option<Frame>, Gap> {
        let Some(text) = str::from_utf8(line).ok().and_then(|line| line.strip_suffix('\n')) else {
            return Ok(None);
        };
        let old = LegacyLogDecoder::split(text);
        let is_old = old.is_some();
        let Some(line) = old.or_else(|| Line::split(text)) else { return Ok(None) };
        let seen = self.seen.get(line.channel).copied().unwrap_or(0);
        let is_gap = line.number.saturating_sub(seen) > 1 && !self.accepts_gaps;
        let frame = match is_old {
            _ if line.number <= seen => None,
            true if is_gap => return Err(Gap),
            true => self.old.frame(&line),
            false => line.frame(),
        };
        match frame {
            Some(_) if is_gap => return Err(Gap),
            Some(_) => _ = self.seen.insert(line.channel.into(), line.number),
            None => {}
        }
        Ok(frame)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::protocol::log::{Channel, Encoder, TaskRecord};
    use crate::seeded;

    fn frame() -> impl Strategy<Value = Frame> {
        let bytes = || prop::collection::vec(any::<u8>(), 1..40);
        prop_oneof![
            bytes().prop_map(|bytes| Frame::Data(Channel::Stdout, bytes)),
            bytes().prop_map(|bytes| Frame::Data(Channel::Stderr, bytes)),
            (".*", bytes()).prop_map(|(file, bytes)| Frame::Tasks(
                "w".into(),
                vec![TaskRecord::Bytes { file, offset: 7, bytes }]
            )),
            "(?s).*".prop_map(|log_dir| Frame::Started { log_dir }),
            Just(Frame::End),
        ]
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_cuts_and_replays_give_each_frame_once(
            written in prop::collection::vec(frame(), 1..20),
            breaks in prop::collection::vec((any::<Index>(), any::<Index>()), 0..4),
        ) {
            let mut encoder = Encoder::default();
            let lines: Vec<_> = written.iter().map(|frame| encoder.line(frame).into_bytes()).collect();
            let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
            let mut read = |line: &[u8]| frames.extend(decoder.decode(line).unwrap());
            for (line, byte) in breaks {
                let (whole, rest) = lines.split_at(line.index(lines.len()));
                whole.iter().for_each(|line| read(line));
                read(&rest[0][..byte.index(rest[0].len())]);
            }
            lines.iter().for_each(|line| read(line));
            prop_assert_eq!(frames, written);
        }

        #[test]
        fn no_line_upsets_the_decoder(line in r#"([0-9]{1,22} [votx] |t\.w\.1:[0-9]:)(\{"exit":|exit |full |AQ|.{0,4}){0,6}"#) {
            let mut decoder = Decoder::default();
            _ = decoder.decode(format!("{line}\n").as_bytes());
            prop_assert_eq!(decoder.decode(b"1 e QQ==\n"), Ok(Some(Frame::Data(Channel::Stderr, b"A".into()))));
        }
    }

    #[test]
    fn an_event_of_a_later_release_is_a_sign_of_life() {
        assert_eq!(Decoder::default().decode(b"1 v {\"later\":[1]}\n"), Ok(Some(Frame::Tick)));
    }

    #[test]
    fn a_missing_line_is_noticed() {
        let mut decoder = Decoder::default();
        assert_eq!(decoder.decode(b"1 x unlinked worker1\n"), Ok(Some(Frame::Lost("worker1".into()))));
        assert_eq!(decoder.decode(b"3 x end\n"), Err(Gap));
        decoder.accepts_gaps = true;
        assert_eq!(decoder.decode(b"3 x end\n"), Ok(Some(Frame::End)));
    }
}
