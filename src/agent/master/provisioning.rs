//! Serves the set-up, the packages, the context and the data, which the client has left in volumes that the master
//! mounts. The master copies them to its own node's cache, and sends them to each worker whose node lacks them.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Master;
use crate::agent::provisioning::{self, BUFFER, Source};
use crate::agent::{pauses, spawn};
use crate::protocol::link::{Bundle, Content};
use crate::protocol::provisioning::{PACKAGES_DIR, PIECES_DIR, Provisioning, SETUP_DIR, data_pieces_dir};
use crate::protocol::{Failure, wire};
use crate::transfer::Hasher;
use crate::transfer::pieces::{
    self, DAMAGED_NOTE, HASHED_TAR_FILE, HASHED_TAR_HEADER, INDEX_DIR, LISTS_DIR, Piece,
};

/// A bundle, with the volume and the pieces from which the master reads it.
pub struct Stored {
    bundle: Bundle,
    volume: PathBuf,
    pieces: Vec<Piece>,
}

impl Stored {
    fn new(content: Content, volume: &Path, pieces: Vec<Piece>) -> Self {
        let mut hasher = Hasher::default();
        pieces.iter().for_each(|piece| hasher.update(&piece.sum));
        let (key, size) = (hex::encode(hasher.finish()), pieces.iter().map(|piece| piece.size).sum());
        Self { bundle: Bundle { content, key, size }, volume: volume.into(), pieces }
    }

    /// If the hashed tar cannot be read, the result has a placeholder piece that fails its hash check.
    fn hashed_tar(content: Content, volume: &Path) -> Self {
        let missing = Piece { file: HASHED_TAR_FILE.into(), size: 1, sum: Default::default() };
        let piece =
            pieces::open_hashed_tar(&volume.join(HASHED_TAR_FILE)).map_or(missing, |(piece, _)| piece);
        Self::new(content, volume, vec![piece])
    }

    fn is_hashed_tar(&self) -> bool {
        matches!(self.bundle.content, Content::Setup | Content::Packages)
    }

    /// Writes the pieces as `transfer::pieces` describes. A piece that is short or missing is padded with zeros, so the
    /// receiver's hash check detects it.
    fn write(&self, out: impl Write) -> io::Result<()> {
        let mut out = BufWriter::with_capacity(BUFFER, out);
        let start = if self.is_hashed_tar() { HASHED_TAR_HEADER } else { 0 };
        for piece in &self.pieces {
            wire::write(&mut out, &Some(piece))?;
            let copied = match File::open(self.volume.join(&piece.file)) {
                Ok(mut file) => file
                    .seek(SeekFrom::Start(start))
                    .and_then(|_| io::copy(&mut file.take(piece.size), &mut out))?,
                Err(_) => 0,
            };
            io::copy(&mut io::repeat(0).take(piece.size - copied), &mut out)?;
        }
        wire::end_list(&mut out).and_then(|()| out.flush())
    }

    /// Marks the bundle as damaged, so that the next run builds it or uploads it again.
    fn mark_damaged(&self) {
        _ = match self.is_hashed_tar() {
            true => fs::remove_file(self.volume.join(HASHED_TAR_FILE)),
            false => fs::write(self.volume.join(INDEX_DIR).join(DAMAGED_NOTE), ""),
        };
    }
}

fn read_lists(file: &Path) -> io::Result<Vec<Vec<Piece>>> {
    pieces::read_lists(BufReader::new(File::open(file)?))
}

impl Master {
    /// Returns the bundles in the order in which they are unpacked.
    fn find_bundles(&self, provisioning: &Provisioning) -> Result<Vec<Stored>, Failure> {
        let layout = &self.container.layout;
        let hashed_tars =
            [(Content::Setup, layout.at(SETUP_DIR)), (Content::Packages, layout.at(PACKAGES_DIR))];
        let hashed_tars = hashed_tars.iter().filter(|(_, volume)| volume.is_dir());
        let mut all: Vec<_> =
            hashed_tars.map(|(content, volume)| Stored::hashed_tar(*content, volume)).collect();
        if provisioning.has_context {
            // A small context may still be uploading when the master starts. Its list comes last, so wait for that.
            let volume = layout.at(PIECES_DIR);
            let file = volume.join(LISTS_DIR).join(&provisioning.run);
            let layers =
                pauses().find_map(|pause| read_lists(&file).inspect_err(|_| std::thread::sleep(pause)).ok());
            _ = fs::remove_file(&file);
            all.extend(
                layers.into_iter().flatten().map(|layer| Stored::new(Content::Context, &volume, layer)),
            );
        }
        for (position, data) in provisioning.data.iter().enumerate() {
            let volume = layout.at(data_pieces_dir(position));
            let pieces = read_lists(&volume.join(LISTS_DIR).join(&data.list)).unwrap_or_default().concat();
            let mut stored = Stored::new(Content::Data(position), &volume, pieces);
            if stored.pieces.is_empty() {
                stored.mark_damaged();
                return Err(Failure::Damaged);
            }
            stored.bundle.key = data.hash.clone();
            all.push(stored);
        }
        Ok(all)
    }

    /// Blocks until `provision` has found the bundles.
    pub(super) fn bundles(&self) -> Vec<Bundle> {
        self.stored.wait().iter().map(|stored| stored.bundle.clone()).collect()
    }

    pub(super) fn write_pieces(&self, position: usize, out: impl Write) {
        self.stored.wait().get(position).map(|stored| stored.write(out));
    }

    pub(super) fn mark_damaged(&self, position: usize) {
        self.stored.wait().get(position).inspect(|stored| stored.mark_damaged());
    }

    /// Finds the bundles, and installs them in the master's own container.
    pub(super) fn provision(self: &Arc<Self>, provisioning: &Provisioning) -> Result<(), Failure> {
        _ = self.stored.set(self.find_bundles(provisioning)?);
        let installed = provisioning::install(&self.container, provisioning, &self.bundles(), self);
        installed.map_err(|error| error.failure().unwrap_or(Failure::CannotUnpack))
    }
}

impl Source for Arc<Master> {
    fn pieces(&self, position: usize) -> Option<impl Read> {
        let ((reader, writer), master) = (io::pipe().ok()?, self.clone());
        spawn(move || master.write_pieces(position, writer));
        Some(reader)
    }

    fn report_damage(&self, position: usize) {
        self.mark_damaged(position);
    }
}
