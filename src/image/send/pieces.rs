//! Cuts tars into pieces, and emits the pieces that the manager lacks as consecutive parts of one archive.
//!
//! The cuts follow the content, so an edit changes only the pieces around it.

use std::io::{self, Write};

use anyhow::Result;
use fastcdc::v2020::FastCDC;

use super::index::{self, Index, LIST_NOTE};
use crate::protocol::wire;
use crate::transfer::pieces::{INDEX_DIR, LISTS_DIR, Piece};
use crate::transfer::sum_of;

const PART_SIZE: usize = 4 << 20;
/// When an upload breaks, only its last, unfinished batch has to be sent again.
const BATCH_SIZE: usize = 32 << 20;

pub struct Chunker<F> {
    index: Index,
    /// The prefix of each batch's name, which is unique to this upload.
    upload: String,
    /// Receives each part of the archive. A part consists of whole tar entries.
    emit: F,
    /// The average size of a piece. Sizes range from a quarter of this to four times this.
    average: usize,
    uncut: Vec<u8>,
    /// The lists of the pieces so far, encoded as the master reads them.
    list: Vec<u8>,
    batch: Batch,
    part: tar::Builder<Vec<u8>>,
}

#[derive(Default)]
struct Batch {
    number: u32,
    pieces: u32,
    size: usize,
    note: String,
}

impl<F: FnMut(Vec<u8>) -> io::Result<()>> Chunker<F> {
    pub fn new(index: Index, upload: String, emit: F) -> Self {
        Self {
            index,
            upload,
            emit,
            average: 64 << 10,
            uncut: Vec::new(),
            list: Vec::new(),
            batch: Batch::default(),
            part: tar::Builder::new(Vec::new()),
        }
    }

    /// Adds the tar that `write` writes, as one list of pieces. Large data is cut into larger pieces, to keep its list
    /// short.
    pub fn add_tar(
        &mut self,
        holds_large_data: bool,
        write: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.average = if holds_large_data { 512 << 10 } else { 64 << 10 };
        write(self)?;
        self.cut(0)?;
        Ok(wire::end_list(&mut self.list)?)
    }

    /// Writes the file of lists last, since it tells the master that the upload is complete. With `stay`, also writes a
    /// note that lets later runs reuse that file.
    pub fn finish(mut self, name: &str, stay: bool) -> Result<()> {
        self.close_batch()?;
        let mut list = std::mem::take(&mut self.list);
        wire::end_list(&mut list)?;
        self.add(&format!("{LISTS_DIR}/{name}"), &list)?;
        if stay {
            self.add(&format!("{INDEX_DIR}/{LIST_NOTE}{name}"), b"")?;
        }
        Ok((self.emit)(self.part.into_inner()?)?)
    }

    /// Cuts until no more than `left` bytes are left.
    fn cut(&mut self, left: usize) -> io::Result<()> {
        let (mut uncut, mut start) = (std::mem::take(&mut self.uncut), 0);
        let cuts = FastCDC::new(&uncut, self.average / 4, self.average, self.average * 4);
        while uncut.len() - start > left {
            let (_, end) = cuts.cut(start, uncut.len() - start);
            self.take(&uncut[start..end])?;
            start = end;
        }
        uncut.drain(..start);
        self.uncut = uncut;
        Ok(())
    }

    fn take(&mut self, piece: &[u8]) -> io::Result<()> {
        let hash = sum_of(piece);
        if !self.index.pieces.contains_key(&hash) {
            let file = format!("{}-{}/{}", self.upload, self.batch.number, self.batch.pieces);
            self.add(&file, piece)?;
            self.index.pieces.insert(hash, file);
            self.batch.note += &index::line(&hash, piece.len());
            self.batch.pieces += 1;
            self.batch.size += piece.len();
        }
        let listed = Piece { file: self.index.pieces[&hash].clone(), size: piece.len() as u64, sum: hash };
        wire::write(&mut self.list, &Some(listed))?;
        if self.batch.size >= BATCH_SIZE {
            self.close_batch()?;
        }
        if self.part.get_ref().len() >= PART_SIZE {
            (self.emit)(std::mem::take(self.part.get_mut()))?;
        }
        Ok(())
    }

    fn close_batch(&mut self) -> io::Result<()> {
        let next = Batch { number: self.batch.number + 1, ..Batch::default() };
        let Batch { number, note, .. } = std::mem::replace(&mut self.batch, next);
        if note.is_empty() {
            return Ok(());
        }
        self.add(&format!("{INDEX_DIR}/{}-{number}", self.upload), note.as_bytes())
    }

    fn add(&mut self, path: &str, content: &[u8]) -> io::Result<()> {
        let mut header = tar::Header::new_gnu();
        header.set_mode(0o600);
        header.set_size(content.len() as u64);
        self.part.append_data(&mut header, path, content)
    }
}

impl<F: FnMut(Vec<u8>) -> io::Result<()>> Write for Chunker<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.uncut.extend_from_slice(bytes);
        // Keep a piece of the largest size uncut, so that the cuts do not depend on where the writes end.
        if self.uncut.len() > 16 * self.average {
            self.cut(4 * self.average)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::io::Read;

    use super::*;

    /// A manager's volume.
    #[derive(Default)]
    struct Store(BTreeMap<String, Vec<u8>>);

    impl Store {
        fn index(&self) -> Index {
            let mut notes = tar::Builder::new(Vec::new());
            for (path, note) in self.0.iter().filter(|(path, _)| path.starts_with("index/")) {
                let mut header = tar::Header::new_gnu();
                header.set_size(note.len() as u64);
                notes.append_data(&mut header, path, &note[..]).unwrap();
            }
            Index::read(&notes.into_inner().unwrap()).unwrap()
        }

        /// Checks that the list gives the data back, and returns how much was sent.
        fn send(&mut self, run: &str, data: &[u8], step: usize) -> usize {
            let mut sent = Vec::new();
            let mut chunker = Chunker::new(self.index(), run.into(), |part| sent.write_all(&part));
            chunker
                .add_tar(false, |out| Ok(data.chunks(step).try_for_each(|it| out.write_all(it))?))
                .unwrap();
            chunker.finish(run, false).unwrap();
            for entry in tar::Archive::new(&sent[..]).entries().unwrap() {
                let (mut entry, mut content) = (entry.unwrap(), Vec::new());
                entry.read_to_end(&mut content).unwrap();
                assert!(self.0.insert(entry.path().unwrap().display().to_string(), content).is_none());
            }
            let mut joined = Vec::<u8>::new();
            for piece in wire::read_list::<Piece>(&self.0[&format!("lists/{run}")][..]).map(Result::unwrap) {
                assert_eq!(piece.sum, sum_of(&self.0[&piece.file]));
                joined.extend(&self.0[&piece.file]);
            }
            assert!(joined == data);
            sent.len()
        }
    }

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        bytes
    }

    #[test]
    fn only_the_pieces_around_an_edit_are_sent_again() {
        let (mut store, mut data) = (Store::default(), noise(6 << 20));
        assert!(store.send("first", &data, 1000) > data.len());
        assert!(store.send("same", &data, 1 << 20) < 8192);
        data.splice(3 << 20..3 << 20, *b"one more line\n");
        assert!(store.send("edited", &data, 4096) < 300 << 10);
        [0, 1, 255, 256, 65_536]
            .into_iter()
            .for_each(|length| _ = store.send(&length.to_string(), &data[..length], 99));
    }

    #[test]
    fn a_note_that_is_cut_short_or_damaged_costs_only_a_new_upload() {
        let (mut store, data) = (Store::default(), noise(1 << 20));
        store.send("first", &data, 1000);
        store.0.get_mut("index/first-0").unwrap().pop();
        assert!((4096..300 << 10).contains(&store.send("second", &data, 1000)));
        assert!(!store.index().needs_emptying(0));
        store.0.insert("index/damaged".into(), Vec::new());
        assert!(store.index().needs_emptying(1 << 40) && store.send("third", &data, 1000) > data.len());
    }

    #[test]
    fn a_volume_is_spent_by_many_runs_or_by_old_data() {
        let note = |size| index::line(&Default::default(), size).into_bytes();
        let many = Store((0..257).map(|run| (format!("index/{run}-0"), note(1))).collect());
        assert!(many.index().needs_emptying(1000) && !many.index().needs_emptying(300 << 20));
        let large = Store([("index/a-0".to_owned(), note(3 << 30))].into());
        assert!(large.index().needs_emptying(900 << 20) && !large.index().needs_emptying(1 << 30));
    }
}
