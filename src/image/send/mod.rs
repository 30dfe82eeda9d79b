//! Puts what a run's image lacks into volumes on the manager, from which the master passes it to each node: the data,
//! and on a Swarm with no registry also the set-up, the packages and the context.

mod index;
mod pieces;
mod sender;
mod slots;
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
use crate::plan::{Record, Supplies};
use crate::protocol::supply::{DataSupply, Supply, data_pieces_dir};
use crate::report::Report;
use sender::Sender;
use store::{Load, Store};

/// A context up to this size is sent while the containers start. A larger one is sent first, since it could use up the
/// start timeout.
const SMALL: u64 = 8 << 20;
/// The most attempts to claim slots for the data. A retry is needed when another client takes one of the chosen slots
/// at the same moment.
const MOST_TRIES: u32 = 20;

/// What is to be sent.
pub struct Payload<'a> {
    /// The image reference that the engine is told to run.
    pub image: &'a str,
    /// Present if `image` is only the base, so that the context and what is installed must be sent too.
    pub build: Option<&'a Build>,
    pub data: &'a [Dataset],
}

pub struct Shipment<'a> {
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
    slots: Vec<Volume>,
}

fn path_key(path: &str) -> String {
    blake3::hash(path.as_bytes()).to_hex()[..12].to_owned()
}

impl<'a> Shipment<'a> {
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
        let store = |volume, load, upload| Store { volume, load, upload, index: Default::default() };
        let of_data = payload.data.iter().enumerate().map(|(position, set)| {
            let volume = Volume::new(Kind::SentData, &path_key(&set.data.source.to_string_lossy()));
            let volume = Volume { target: data_pieces_dir(position), ..volume };
            store(volume, Load::Data(set.clone()), format!("{run}-{position}"))
        });
        let of_context = context.map(|context| {
            let key = format!("{}-{}", context.dir.slug(), path_key(&context.dir.to_string()));
            store(Volume::new(Kind::Context, &key), Load::Context(Arc::new(context)), run.clone())
        });
        let mut shipment = Self {
            engine,
            report,
            sender: Sender::new(engine, record, payload.image),
            stores: of_data.chain(of_context).collect(),
            installed,
            node_cache: Volume::new(Kind::Node, "cache").labelled(labels::IMAGE, payload.image),
            slots: Vec::new(),
            run,
        };
        shipment.hold_volumes(&payload).await.context("cannot open the manager's volumes")?;
        Ok(shipment)
    }

    /// Makes the sender, with a slot for each dataset, and reads each store's index.
    async fn hold_volumes(&mut self, payload: &Payload<'_>) -> Result<()> {
        let (engine, mut lost, mut has_dropped) = (self.engine, Vec::new(), false);
        for _ in 0..MOST_TRIES {
            self.slots.clear();
            for set in payload.data {
                let taken: Vec<_> = self.slots.iter().map(|it| &it.name).chain(&lost).cloned().collect();
                let path = path_key(&set.data.source.to_string_lossy());
                self.slots.push(
                    slots::choose(engine, set, &path, &taken).await?.labelled(labels::IMAGE, payload.image),
                );
            }
            let stores = self.stores.iter().map(|store| &store.volume);
            let volumes: Vec<_> =
                stores.chain(&self.installed).chain(&self.slots).chain([&self.node_cache]).collect();
            self.sender.open(&volumes).await?;

            let (lost_before, mut due) = (lost.len(), Vec::new());
            for slot in &self.slots {
                lost.extend((!slots::is_confirmed(engine, slot).await?).then(|| slot.name.clone()));
            }
            let indexes =
                try_join_all(self.stores.iter().map(|it| self.sender.read_index(&it.volume))).await?;
            for (store, index) in self.stores.iter_mut().zip(indexes) {
                store.index = index;
                if !has_dropped && store.is_due(engine, &self.run, self.report).await? {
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
        let Some(Load::Context(context)) = self.stores.last().map(|store| &store.load) else { return false };
        let is_under =
            |entry: &Entry| entry.size > 0 && context.dir.path().join(&entry.path).starts_with(target);
        context.entries.iter().any(is_under)
    }

    /// Sends everything except a small context, which is left for `send_rest`. Returns the volumes that the plan must
    /// mount.
    pub async fn send_before_deploy(&mut self) -> Result<Supplies> {
        let has_context = self.stores.len() > self.slots.len();
        let on_manager = self.stores.iter().map(|store| &store.volume).chain(&self.installed);
        let mut supplies = Supplies {
            supply: Supply { run: self.run.clone(), has_context, ..Supply::default() },
            on_manager: on_manager.map(|it| (it.name.clone(), it.target.clone())).collect(),
            labels: (self.stores.iter().map(|store| &store.volume).chain(&self.installed).chain(&self.slots))
                .chain([&self.node_cache])
                .map(|it| (it.name.clone(), it.labels.clone()))
                .collect(),
        };
        let mut slots = self.slots.iter();
        for mut store in std::mem::take(&mut self.stores) {
            if matches!(store.load, Load::Context(_)) && store.archive_size() <= SMALL {
                self.stores.push(store);
                continue;
            }
            let list = store.send(self.engine, &mut self.sender, self.report).await?;
            if let (Load::Data(Dataset { data, hash, .. }), Some(slot)) = (store.load, slots.next()) {
                let (slot, file) = (slot.name.clone(), data.file_name());
                supplies.supply.data.push(DataSupply { hash, list, slot, target: data.target, file });
            }
        }
        Ok(supplies)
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
        let install = Install::plan(wanted, &Setup::laid_over(setup.as_ref(), &config), report).await?;
        volumes.push(install.to_volume(engine, (base, volumes.first()), report).await?);
    }
    Ok(volumes)
}
