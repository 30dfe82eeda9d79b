//! Creates a run's volume, network and containers, and starts them.

use std::collections::HashMap;

use anyhow::{Context, Result};
use bollard::models::{ContainerCreateBody, VolumeCreateRequest};
use bollard::query_parameters::{CreateContainerOptionsBuilder, UploadToContainerOptionsBuilder};

use super::{Plain, REQUESTS_AT_ONCE, container, for_each};
use crate::cluster::{Deployment, missing_bind, spec};
use crate::engine::create;
use crate::plan::compose::Map;
use crate::plan::{Record, worker_names};
use crate::protocol::FILES_DIR;

impl Plain {
    pub(super) async fn create_all(&self, deployment: &Deployment<'_>) -> Result<()> {
        let record = deployment.record;
        let all: Vec<_> = ["master".to_owned()].into_iter().chain(worker_names(record.workers)).collect();
        // Podman refuses a container whose network is not there yet.
        let (template, volume, network) = tokio::join!(
            self.save_template(deployment),
            self.create_volume(container::files_volume(record), spec::labels(record, None, &Map::new())),
            self.create_network(deployment)
        );
        template.and(volume).and(network)?;
        let master = async {
            self.create_container(deployment, "master").await?;
            self.upload_files(deployment).await
        };
        // No container can start before the files are uploaded, so the first workers are created during the upload.
        // Each of the others is created just before its start: an engine creates containers one at a time, but starts
        // many in parallel.
        let (early, late) = all.split_at(all.len().min(REQUESTS_AT_ONCE));
        let workers = for_each(&early[1..], deployment.abandoned, async |name| {
            self.create_container(deployment, name).await
        });
        let (master, workers) = tokio::join!(master, workers);
        master.and(workers)?;
        for_each(&all, deployment.abandoned, async |name| {
            if late.iter().any(|worker| worker == name) {
                self.create_container(deployment, name).await?;
            }
            self.start(record, name).await
        })
        .await
    }

    pub(super) async fn create_volume(&self, name: String, labels: HashMap<String, String>) -> Result<()> {
        let request = VolumeCreateRequest { name: Some(name), labels: Some(labels), ..Default::default() };
        self.engine.call(|| self.engine.docker.create_volume(request.clone())).await.map(drop)
    }

    async fn create_network(&self, deployment: &Deployment<'_>) -> Result<()> {
        let (docker, request) =
            (&self.engine.no_timeout, &spec::network(&deployment.plan.stack, deployment.record, "bridge"));
        // Before Docker 25 a second try would make a second network of the same name.
        let mut tries = 0;
        let once = || {
            tries += 1;
            let is_retry = tries > 1;
            async move {
                if is_retry && docker.inspect_network(&request.name, None).await.is_ok() {
                    return Ok(());
                }
                docker.create_network(request.clone()).await.map(drop)
            }
        };
        create(&self.engine, once).await.map(drop).context("cannot create the run's network")
    }

    async fn create_container(&self, deployment: &Deployment<'_>, hostname: &str) -> Result<()> {
        let (stack, record) = (&deployment.plan.stack, deployment.record);
        let (role, service) = if hostname == "master" {
            ("master", &stack.services.master)
        } else {
            ("worker", &stack.services.worker)
        };
        let body = container::translate(hostname, role, service, stack, record);
        self.create_named(record, hostname, body, &service.platform).await
    }

    pub(super) async fn create_named(
        &self,
        record: &Record,
        hostname: &str,
        body: ContainerCreateBody,
        platform: &str,
    ) -> Result<()> {
        let options = CreateContainerOptionsBuilder::new().name(&spec::name(record, hostname));
        let options = options.platform(platform).build();
        let created = create(&self.engine, || {
            self.engine.no_timeout.create_container(Some(options.clone()), body.clone())
        })
        .await;
        let explained = created.map_err(|error| missing_bind(&error.to_string()).map_or(error, Into::into));
        explained.map(drop).with_context(|| format!("cannot create {hostname}"))
    }

    async fn upload_files(&self, deployment: &Deployment<'_>) -> Result<()> {
        let mut archive = tar::Builder::new(Vec::new());
        for (files, mode) in [(&deployment.plan.files, 0o444), (&deployment.secrets, 0o400)] {
            for (name, content) in files {
                let mut header = tar::Header::new_gnu();
                header.set_size(content.len() as u64);
                header.set_mode(mode);
                archive.append_data(&mut header, name, &content[..])?;
            }
        }
        let (archive, master) =
            (bytes::Bytes::from(archive.into_inner()?), spec::name(deployment.record, "master"));
        let options = UploadToContainerOptionsBuilder::new().path(FILES_DIR).build();
        let upload = || {
            self.engine.no_timeout.upload_to_container(
                &master,
                Some(options.clone()),
                bollard::body_full(archive.clone()),
            )
        };
        self.engine.call(upload).await.context("cannot store the run's files")
    }

    pub(super) async fn start(&self, record: &Record, hostname: &str) -> Result<()> {
        let name = spec::name(record, hostname);
        let started = self.engine.call(|| self.engine.no_timeout.start_container(&name, None)).await;
        started.with_context(|| format!("cannot start {hostname}"))
    }
}
