//! From a master that has ended on the engine that we talk to, or from its keeper, through the archive API.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;

use super::{Route, add_gathered};
use crate::legacy;
use crate::plan::Record;
use crate::protocol::GATHERED_DIR;
use crate::results::{Assembly, Request, Wanted};
use crate::run::collection::{EndedMaster, Shared};
use crate::transfer::Part;

pub struct FromContainer<'a> {
    pub container: EndedMaster<'a>,
    pub record: &'a Record,
    /// The COMPSs runtime's log directory. `None` for a keeper, which has only what the master gathered.
    pub log_dir: Option<&'a str>,
    /// Set if the source is a keeper, and the master had not even saved the manifest of its context.
    pub lacks_context: bool,
}

impl Route for FromContainer<'_> {
    async fn list(&mut self, part: Part, assembly: &Shared<Assembly>) -> Result<bool> {
        if part == Part::Context && self.record.gathers() {
            let has_agent = self.record.has_agent();
            let path = format!("{}/.", if has_agent { GATHERED_DIR } else { legacy::GATHERED_DIR });
            self.container
                .download(&path, assembly, move |it, archive| add_gathered(it, archive, has_agent))
                .await?;
        }
        Ok(true)
    }

    async fn send(
        &mut self,
        part: Part,
        wanted: Option<Arc<Wanted>>,
        assembly: &Shared<Assembly>,
    ) -> Result<()> {
        let Some(log_dir) = self.log_dir else {
            self.lacks_context |= part == Part::Context && wanted.is_none();
            return Ok(());
        };
        let root = if part == Part::Logs { log_dir.as_ref() } else { self.record.context.path() };
        for request in wanted.map_or(vec![Request::Directory(PathBuf::new())], |wanted| wanted.requests()) {
            let (path, base) = match request {
                Request::File(file) => {
                    (root.join(&file), file.parent().map(PathBuf::from).unwrap_or_default())
                }
                Request::Directory(directory) => (root.join(&directory).join("."), directory),
            };
            let add = move |it: &mut Assembly, archive| it.add_archive(part, archive, &base);
            self.container.download(&path.to_string_lossy(), assembly, add).await?;
        }
        Ok(())
    }
}
