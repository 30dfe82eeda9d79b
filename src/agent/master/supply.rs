//! For a run with no image of its own. The client has left the context and the packages in volumes of the
//! master's, and the master passes them on: to itself, and to each worker before that one joins.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;

use super::Master;
use crate::agent::files::{Unpacked, unpack_sent};
use crate::agent::{pauses, spawn};
use crate::protocol::{Failure, PACKAGES_DIR, PIECES_DIR, wire};
use crate::transfer::pieces::{
    DAMAGED_NOTE, Fault, INDEX_DIR, LISTS_DIR, PACKAGES_FILE, PACKAGES_HEADER, Piece,
};

const BUFFER: usize = 128 << 10;

impl Master {
    fn in_volume(&self, volume: &str, file: &str) -> PathBuf {
        self.container.layout.at(volume).join(file)
    }

    /// A small context is still on its way as the master starts, and its list comes last.
    fn await_list(&self, run: &str) -> Vec<Piece> {
        let path = self.in_volume(PIECES_DIR, LISTS_DIR).join(run);
        let read = || wire::read_list(BufReader::new(File::open(&path)?)).collect::<io::Result<_>>();
        let list = pauses().find_map(|pause| read().inspect_err(|_| std::thread::sleep(pause)).ok());
        _ = fs::remove_file(&path);
        list.expect("the pauses never end")
    }

    /// `None` if the run has no packages.
    fn packages(&self) -> Option<io::Result<Piece>> {
        let read = || {
            let (mut file, mut sum) = (File::open(self.in_volume(PACKAGES_DIR, PACKAGES_FILE))?, [0; 32]);
            file.read_exact(&mut sum)?;
            let size = file.metadata()?.len().saturating_sub(PACKAGES_HEADER);
            Ok(Piece {
                file: PACKAGES_FILE.into(),
                size,
                sum: hex::FromHex::from_hex(sum).unwrap_or_default(),
            })
        };
        self.container.layout.at(PACKAGES_DIR).is_dir().then(read)
    }

    /// As `transfer::pieces` describes it. A piece that is short or missing is sent as zeros, which its hash shows.
    pub(super) fn write_supply(&self, out: impl Write) -> io::Result<()> {
        let mut out = BufWriter::with_capacity(BUFFER, out);
        let missing = Piece { file: PACKAGES_FILE.into(), size: 1, sum: Default::default() };
        let packages = self.packages().map(|piece| piece.unwrap_or(missing));
        let packages = packages.iter().map(|piece| (piece, PACKAGES_DIR, PACKAGES_HEADER));
        for (piece, volume, start) in
            packages.chain(self.pieces.wait().iter().map(|piece| (piece, PIECES_DIR, 0)))
        {
            wire::write(&mut out, &Some(piece))?;
            let copied = match File::open(self.in_volume(volume, &piece.file)) {
                Ok(mut file) => file
                    .seek(SeekFrom::Start(start))
                    .and_then(|_| io::copy(&mut file.take(piece.size), &mut out))?,
                Err(_) => 0,
            };
            io::copy(&mut io::repeat(0).take(piece.size - copied), &mut out)?;
        }
        wire::end_list(&mut out).and_then(|()| out.flush())
    }

    /// The master's own copy.
    pub(super) fn take_supply(self: &Arc<Self>, run: &str) -> Result<(), Failure> {
        self.pieces.get_or_init(|| self.await_list(run));
        let ((reader, writer), master) = (io::pipe().map_err(|_| Failure::CannotUnpack)?, self.clone());
        spawn(move || _ = master.write_supply(writer));
        match unpack_sent(&self.container, reader) {
            Unpacked::Whole if self.container.context().is_dir() => Ok(()),
            Unpacked::Whole => Err(Failure::NoContext),
            Unpacked::Failed => Err(Failure::CannotUnpack),
            // So that the next run installs the packages again, or else sends all of the context.
            Unpacked::Faulty(fault) => {
                _ = match fault == Fault::Damaged(PACKAGES_FILE.into()) {
                    true => fs::remove_file(self.in_volume(PACKAGES_DIR, PACKAGES_FILE)),
                    false => fs::write(self.in_volume(PIECES_DIR, INDEX_DIR).join(DAMAGED_NOTE), ""),
                };
                Err(Failure::Damaged)
            }
        }
    }
}
