//! The files that go to a set-up script's container.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use tar::{Builder, Header, HeaderMode};

use super::Script;
use crate::error::{Mistakes, hinted};
use crate::image::context::{Context, Rules};
use crate::names::{Memory, relative_path};
use crate::protocol::setup::SCRATCH_DIR;
use crate::text::some_of;

const LIMIT: Memory = Memory::gb(2);

pub struct Inputs {
    directory: PathBuf,
    /// Where each entry is read from, by its path in the container. A link that the script names is followed.
    sources: BTreeMap<PathBuf, PathBuf>,
}

impl Inputs {
    /// A directory is listed by the same rules as a context, and without `.git` and `__pycache__`, which change with
    /// every commit or run.
    pub fn list(script: &Script, rules: &Rules) -> Result<Self> {
        let kept_out: Vec<_> =
            rules.private_files.iter().chain(&rules.data).filter_map(|it| it.canonicalize().ok()).collect();
        let (mut sources, mut size) = (BTreeMap::new(), 0);
        for input in &script.inputs {
            let real = input.canonicalize().with_context(|| format!("cannot read {}", input.display()))?;
            if kept_out.iter().any(|it| real.starts_with(it)) || !(real.is_dir() || real.is_file()) {
                continue;
            }
            if real.is_dir() {
                let (listed, _) = Context::list(real.display().to_string().try_into()?, rules)?;
                let counts = |path: &Path| !path.iter().any(|name| name == ".git" || name == "__pycache__");
                for entry in listed.entries.iter().filter(|entry| counts(&entry.path)) {
                    sources.entry(input.join(&entry.path)).or_insert(real.join(&entry.path));
                    size += entry.size;
                }
            }
            size += real.metadata()?.len();
            sources.insert(input.clone(), real);
        }
        sources.remove(&script.file);
        if size > LIMIT.0 {
            let named = some_of(script.named_inputs());
            return Err(Mistakes::one(hinted(
                format!("the files that {} names exceed the limit of {LIMIT}: {named}", script.name),
                "give large data to the run with --data, or have the script download it",
            )));
        }
        Ok(Self { directory: script.directory.clone(), sources })
    }

    /// Hashes the inputs by their relative paths, so the hash does not depend on where the working directory is.
    pub fn hash(&self, hasher: &mut blake3::Hasher) -> Result<()> {
        for (place, source) in &self.sources {
            let mut add = || {
                let (metadata, path) = (source.symlink_metadata()?, relative_path(place, &self.directory));
                let size = metadata.is_file().then(|| (metadata.len(), metadata.mode() & 0o100));
                writeln!(hasher, "{path:?} {size:?} {:?}", fs::read_link(source).ok())?;
                size.map_or(Ok(()), |_| hasher.update_reader(File::open(source)?).map(drop))
            };
            add().with_context(|| format!("cannot read {}", source.display()))?;
        }
        Ok(())
    }

    /// Appends the inputs to the tar, and the script's decoded text.
    pub fn append_to(&self, script: &Script, tar: &mut Builder<impl Write>) -> Result<()> {
        let in_scratch =
            |path: &Path| Path::new(&SCRATCH_DIR[1..]).join(path.strip_prefix("/").unwrap_or(path));
        tar.mode(HeaderMode::Deterministic);
        tar.follow_symlinks(false);
        tar.sparse(false);
        for (place, source) in &self.sources {
            tar.append_path_with_name(source, in_scratch(place))
                .with_context(|| format!("cannot read {}", source.display()))?;
        }
        let mut header = Header::new_gnu();
        header.set_mode(0o755);
        header.set_size(script.text.len() as u64);
        Ok(tar.append_data(&mut header, in_scratch(&script.file), script.text.as_bytes())?)
    }
}
