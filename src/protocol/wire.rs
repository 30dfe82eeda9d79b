//! Messages in a stream of bytes: each is its length, in four bytes, and then the value as postcard encodes it.

use std::io::{self, ErrorKind, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The size limit of a message. It bounds the memory that a length from a peer or a file can make us allocate.
pub const LONGEST: usize = 1 << 20;

fn invalid(why: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why.to_string())
}

fn check_length(length: usize) -> io::Result<usize> {
    match length <= LONGEST {
        true => Ok(length),
        false => Err(invalid(format!("a message has {length} bytes, and the limit is {LONGEST}"))),
    }
}

pub fn write(out: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    let bytes = postcard::to_stdvec(message).map_err(invalid)?;
    out.write_all(&(check_length(bytes.len())? as u32).to_le_bytes())?;
    out.write_all(&bytes)
}

pub fn read<T: DeserializeOwned>(input: &mut impl Read) -> io::Result<T> {
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    let mut bytes = vec![0; check_length(u32::from_le_bytes(length) as usize)?];
    input.read_exact(&mut bytes)?;
    postcard::from_bytes(&bytes).map_err(invalid)
}

/// Writes the end marker of a list. A list is sent as one `Some` message for each item and then a `None`, so the reader
/// notices a list that was cut short.
pub fn end_list(out: &mut impl Write) -> io::Result<()> {
    write(out, &None::<()>)
}

/// Reads the items lazily, and stops after the first error.
pub fn read_list<T: DeserializeOwned>(mut input: impl Read) -> impl Iterator<Item = io::Result<T>> {
    let mut is_over = false;
    std::iter::from_fn(move || {
        let item = if is_over { None } else { read::<Option<T>>(&mut input).transpose() };
        is_over = !matches!(item, Some(Ok(_)));
        item
    })
}

/// For `#[serde(with)]`: a path as its bytes, which need not be UTF-8.
pub mod path {
    use std::ffi::OsString;
    use std::os::unix::ffi::{OsStrExt, OsStringExt};
    use std::path::{Path, PathBuf};

    pub fn serialize<S: serde::Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(path.as_os_str().as_bytes())
    }

    pub fn deserialize<'a, D: serde::Deserializer<'a>>(deserializer: D) -> Result<PathBuf, D::Error> {
        serde_bytes::deserialize(deserializer).map(|bytes| OsString::from_vec(bytes).into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::protocol::link::{Order, Packet, Report, Request};
    use crate::transfer::manifest::Entry;

    fn framed(payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_le_bytes()[..], payload].concat()
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 3000, ..crate::seeded() })]

        /// Small bytes decode as valid variants and lengths, and 0xff gives lengths that are far too large.
        #[test]
        fn any_bytes_are_a_message_or_an_error_and_use_up_one_frame(
            payload in prop::collection::vec(prop_oneof![0..8u8, Just(0xff), any::<u8>()], 0..40),
        ) {
            fn rest_after<T: DeserializeOwned>(mut stream: &[u8]) -> &[u8] {
                _ = read::<T>(&mut stream);
                stream
            }
            let stream = [framed(&payload), b"next".to_vec()].concat();
            let decoders =
                [rest_after::<Request>, rest_after::<Packet>, rest_after::<Report>, rest_after::<Order>, rest_after::<Entry>];
            prop_assert!(decoders.iter().all(|rest| rest(&stream) == b"next"));
        }

        #[test]
        fn a_list_that_is_cut_anywhere_ends_in_an_error(words in prop::collection::vec(".*", 0..5), cut: Index) {
            let mut stream = Vec::new();
            words.iter().for_each(|word| write(&mut stream, &Some(word)).unwrap());
            end_list(&mut stream).unwrap();
            let all = |bytes| read_list::<String>(bytes).collect::<io::Result<Vec<_>>>().ok();
            prop_assert_eq!(all(&stream[..]), Some(words));
            prop_assert_eq!(all(&stream[..cut.index(stream.len())]), None);
        }
    }

    #[test]
    fn a_message_past_the_limit_is_neither_written_nor_read() {
        assert!(write(&mut Vec::new(), &"x".repeat(LONGEST)).is_err());
        let error = read::<String>(&mut (&[0xff; 4][..]).chain(io::repeat(0))).unwrap_err();
        assert!(error.to_string().contains("the limit is"));
    }
}
