//! Puts what a run's image lacks into volumes on the manager, from which the master passes it to each node: the data,
//! and on a Swarm with no registry also the set-up, the packages and the context.

mod data_volumes;
mod index;
mod pieces;
mod sender;
mod store;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result, bail};
use bollard::models::ImageInspect;
use futures::future::try_join_all;

use super::context::{Context, Entry};
use super::local::cache::{Kind, Volume};
use super::requirements::Install;
use super::setup::Setup;
use super::{Build, Dataset, local};
use crate::engine::Engine;
use crate::labels;
use crate::plan::{ProvisionedVolumes, Record};
use crate::protocol::provisioning::{ProvisionedData, Provisioning, data_pieces_dir};
use crate::report::Report;
use sender::Sender;
use store::{Contents, Store};

/// A context up to this size is sent while the containers start. A larger one is sent first, since it could use up the
/// start timeout.
const SMALL: u64 = 8 << 20;
/// The most attempts to claim data volumes for the data. A retry is needed when another client takes one of the chosen
/// ones at the same moment.
const MAX_TRIES: u32 = 20;

/// What is to be sent.
pub struct Payload<'a> {
    /// The image reference that the engine is told to run.
    pub image: &'a str,
    /// Present if `image` is only the base, so that the context and what is installed must be sent too.
    pub build: Option<&'a Build>,
    pub data: &'a [Dataset],
}

pub struct Upload<'a> {
    engine: &'a Engine,
    report: &'a Report,
    run: String,
    sender: Sender<'a>,
    /// One for each dataset, and then the context's until it has been sent.
    stores: Vec<Store>,
    /// The results of the set-up and of pip.
    installed: Vec<Volume>,
    node_cache: Volume,
    /// One for each dataset.
    data_volumes: Vec<Volume>,
}

fn path_key(path: &str) -> String {
    blake3::hash(path.as_bytes()).to_hex()[..12].to_owned()
}

impl<'a> Upload<'a> {
    /// Runs the set-up and pip, and reads which pieces of the context and the data the manager already has.
    pub async fn open(
        engine: &'a Engine,
        payload: Payload<'_>,
        record: &Record,
        report: &'a Report,
    ) -> Result<Self> {
        let image = async {
            match local::inspect(engine, payload.image).await? {
                Some(image) => Ok(image),
                None => local::pull(engine, &payload.image.parse()?, None, report).await,
            }
        };
        let scan = async {
            futures::future::OptionFuture::from(payload.build.map(|it| Context::scan(it, report)))
                .await
                .transpose()
        };
        let (context, image) = tokio::try_join!(scan, image)?;
        let installed = match payload.build {
            Some(build) => install(engine, build, &image, report).await?,
            None => Vec::new(),
        };
        let run = record.run.to_string();
        let store = |volume, contents, upload| Store { volume, contents, upload, index: Default::default() };
        let of_data = payload.data.iter().enumerate().map(|(position, set)| {
            let volume = Volume::new(Kind::SentData, &path_key(&set.data.source.to_string_lossy()));
            let volume = Volume { target: data_pieces_dir(position), ..volume };
            store(volume, Contents::Data(set.clone()), format!("{run}-{position}"))
        });
        let of_context = context.map(|context| {
            let key = format!("{}-{}", context.dir.slug(), path_key(&context.dir.to_string()));
            store(Volume::new(Kind::Context, &key), Contents::Context(Arc::new(context)), run.clone())
        });
        let mut upload = Self {
            engine,
            report,
            sender: Sender::new(engine, record, payload.image),
            stores: of_data.chain(of_context).collect(),
            installed,
            node_cache: Volume::new(Kind::Node, "cache").labelled(labels::IMAGE, payload.image),
            data_volumes: Vec::new(),
            run,
        };
        upload.hold_volumes(&payload).await.context("cannot open the manager's volumes")?;
        Ok(upload)
    }

    /// Makes the sender, with a data volume for each dataset, and reads each store's index.
    async fn hold_volumes(&mut self, payload: &Payload<'_>) -> Result<()> {
        let (engine, mut lost, mut has_dropped) = (self.engine, Vec::new(), false);
        for _ in 0..MAX_TRIES {
            self.data_volumes.clear();
            for set in payload.data {
                let taken: Vec<_> =
                    self.data_volumes.iter().map(|it| &it.name).chain(&lost).cloned().collect();
                let path = path_key(&set.data.source.to_string_lossy());
                self.data_volumes.push(
                    data_volumes::choose(engine, set, &path, &taken)
                        .await?
                        .labelled(labels::IMAGE, payload.image),
                );
            }
            let stores = self.stores.iter().map(|store| &store.volume);
            let volumes: Vec<_> =
                stores.chain(&self.installed).chain(&self.data_volumes).chain([&self.node_cache]).collect();
            self.sender.open(&volumes).await?;

            let (lost_before, mut due) = (lost.len(), Vec::new());
            for data_volume in &self.data_volumes {
                lost.extend(
                    (!data_volumes::is_confirmed(engine, data_volume).await?)
                        .then(|| data_volume.name.clone()),
                );
            }
            let indexes =
                try_join_all(self.stores.iter().map(|it| self.sender.read_index(&it.volume))).await?;
            for (store, index) in self.stores.iter_mut().zip(indexes) {
                store.index = index;
                if !has_dropped && store.should_drop_volume(engine, &self.run, self.report).await? {
                    due.push(&*store);
                }
            }
            if due.is_empty() && lost.len() == lost_before {
                return Ok(());
            }
            self.sender.remove().await?;
            for store in due {
                store.drop_volume(engine).await;
                has_dropped = true;
            }
        }
        bail!("other runs kept taking the volumes that this run chose for --data; try again")
    }

    /// Whether the context has files under that path of the containers.
    pub fn has_files_under(&self, target: &Path) -> bool {
        let Some(Contents::Context(context)) = self.stores.last().map(|store| &store.contents) else {
            return false;
        };
        let is_under =
            |entry: &Entry| entry.size > 0 && context.dir.path().join(&entry.path).starts_with(target);
        context.entries.iter().any(is_under)
    }

    /// Sends everything except a small context, which is left for `send_rest`. Returns the volumes that the plan must
    /// mount.
    pub async fn send_before_deploy(&mut self) -> Result<ProvisionedVolumes> {
        let has_context = self.stores.len() > self.data_volumes.len();
        let on_manager = self.stores.iter().map(|store| &store.volume).chain(&self.installed);
        let mut provisioned = ProvisionedVolumes {
            provisioning: Provisioning { run: self.run.clone(), has_context, ..Provisioning::default() },
            on_manager: on_manager.map(|it| (it.name.clone(), it.target.clone())).collect(),
            labels: (self
                .stores
                .iter()
                .map(|store| &store.volume)
                .chain(&self.installed)
                .chain(&self.data_volumes))
            .chain([&self.node_cache])
            .map(|it| (it.name.clone(), it.labels.clone()))
            .collect(),
        };
        let mut data_volumes = self.data_volumes.iter();
        for mut store in std::mem::take(&mut self.stores) {
            if matches!(store.contents, Contents::Context(_)) && store.archive_size() <= SMALL {
                self.stores.push(store);
                continue;
            }
            let list = store.send(self.engine, &mut self.sender, self.report).await?;
            if let (Contents::Data(Dataset { data, hash, .. }), Some(data_volume)) =
                (store.contents, data_volumes.next())
            {
                let (data_volume, file) = (data_volume.name.clone(), data.file_name());
                provisioned.provisioning.data.push(ProvisionedData {
                    hash,
                    list,
                    data_volume,
                    target: data.target,
                    file,
                });
            }
        }
        Ok(provisioned)
    }

    pub async fn send_rest(mut self) -> Result<()> {
        for store in &mut self.stores {
            store.send(self.engine, &mut self.sender, self.report).await?;
        }
        Ok(())
    }
}

/// Runs the set-up and pip, and returns the volumes that hold their results.
async fn install(
    engine: &Engine,
    build: &Build,
    base: &ImageInspect,
    report: &Report,
) -> Result<Vec<Volume>> {
    let (config, mut volumes) = (local::config_of(base), Vec::new());
    let setup = Setup::plan(build, &config).await?;
    if let Some(setup) = &setup {
        volumes.push(setup.to_volume(engine, base, report).await?);
    }
    if let Some(wanted) = &build.requirements {
        let install =
            Install::plan(wanted, &Setup::base_config_with_setup(setup.as_ref(), &config), report).await?;
        volumes.push(install.to_volume(engine, (base, volumes.first()), report).await?);
    }
    Ok(volumes)
}
