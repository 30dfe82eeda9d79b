//! `project.xml` and `resources.xml`: what COMPSs is told about its workers.

use std::io;
use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use super::WORKER_PORTS;
use super::compose::{Mount, Service, Services};
use crate::protocol::CLASSES_DIR;

const INSTALL_DIR: &str = "/opt/COMPSs/";
const PROVIDER: &str = "Docker";
/// Swarm's limit on a config.
const SIZE_LIMIT: usize = 1000 * 1024;

/// Name, computing units, GB of memory and price: the values of BSC's script.
const INSTANCE_TYPES: [(&str, u32, f64, f64); 4] = [
    ("small", 1, 2.0, 0.85),
    ("medium", 2, 3.0, 0.95),
    ("large", 4, 4.0, 1.25),
    ("extra_large", 8, 8.0, 2.25),
];

pub struct Cloud {
    pub minimum: u32,
    pub maximum: u32,
    pub creation_time: u32,
    pub server: String,
    pub image: String,
}

#[derive(Clone)]
struct Element {
    tag: &'static str,
    name: Option<String>,
    text: Option<String>,
    children: Vec<Element>,
}

fn parent(tag: &'static str, children: impl IntoIterator<Item = Element>) -> Element {
    Element { tag, name: None, text: None, children: children.into_iter().collect() }
}

fn named(tag: &'static str, name: &str, children: impl IntoIterator<Item = Element>) -> Element {
    Element { name: Some(name.to_owned()), ..parent(tag, children) }
}

fn leaf(tag: &'static str, text: impl ToString) -> Element {
    Element { text: Some(text.to_string()), ..parent(tag, []) }
}

pub fn worker_names(workers: u32) -> impl Iterator<Item = String> {
    (1..=workers).map(|number| format!("worker{number}"))
}

pub fn project(services: &Services, workers: u32, quick_stop: bool, cloud: Option<&Cloud>) -> Result<String> {
    let class_path = quick_stop.then(|| parent("Application", [leaf("Classpath", CLASSES_DIR)]));
    let worker = |name: String| {
        named(
            "ComputeNode",
            &name,
            [leaf("InstallDir", INSTALL_DIR), leaf("WorkingDir", format!("/tmp/{name}"))]
                .into_iter()
                .chain(class_path.clone()),
        )
    };
    render("Project", || {
        std::iter::once(parent("MasterNode", attached_disks(&services.master)))
            .chain(worker_names(workers).map(worker))
            .chain(cloud.map(project_cloud))
    })
}

fn project_cloud(cloud: &Cloud) -> Element {
    let properties = [("vm-user", "root"), ("vm-keypair-name", "id_rsa"), ("vm-keypair-location", "~/.ssh/")]
        .map(|(name, value)| parent("Property", [leaf("Name", name), leaf("Value", value)]));
    let image = [leaf("InstallDir", INSTALL_DIR), leaf("WorkingDir", "/root/"), leaf("User", "root")];
    let provider = [
        leaf("LimitOfVMs", cloud.maximum),
        parent("Properties", properties),
        parent("Images", [named("Image", &cloud.image, image)]),
        parent("InstanceTypes", INSTANCE_TYPES.map(|(name, ..)| named("InstanceType", name, []))),
    ];
    let sizes = [leaf("InitialVMs", 0), leaf("MinimumVMs", cloud.minimum), leaf("MaximumVMs", cloud.maximum)];
    parent("Cloud", sizes.into_iter().chain([named("CloudProvider", PROVIDER, provider)]))
}

/// Renders `resources.xml`.
pub fn resources(services: &Services, workers: u32, cloud: Option<&Cloud>) -> Result<String> {
    let worker = &services.worker;
    let limits = &worker.deploy.resources.limits;
    let mut parts =
        hardware(limits.cpus.map_or(1, |cpus| cpus.units()), limits.memory.map_or(1.0, |m| m.as_gb()));
    if worker.gpus() > 0 {
        parts.insert(
            1,
            named("Processor", "GPU", [leaf("Type", "GPU"), leaf("ComputingUnits", worker.gpus())]),
        );
    }
    parts.extend(software(WORKER_PORTS));
    parts.extend(attached_disks(worker));

    let mut disks: Vec<_> =
        shared(&services.master).chain(shared(worker)).map(|mount| &mount.source).collect();
    disks.sort();
    disks.dedup();
    render("ResourcesList", || {
        (disks.iter().map(|disk| named("SharedDisk", disk, [])))
            .chain(worker_names(workers).map(|name| named("ComputeNode", &name, parts.clone())))
            .chain(cloud.map(resources_cloud))
    })
}

fn resources_cloud(cloud: &Cloud) -> Element {
    let endpoint = [
        leaf("Server", &cloud.server),
        leaf("ConnectorJar", "docker-conn.jar"),
        leaf("ConnectorClass", "es.bsc.conn.docker.Docker"),
    ];
    let image = [leaf("CreationTime", cloud.creation_time)].into_iter().chain(software(43000..=43003));
    let types = INSTANCE_TYPES.map(|(name, units, memory, price)| {
        let price = parent("Price", [leaf("TimeUnit", 1), leaf("PricePerUnit", price)]);
        named("InstanceType", name, hardware(units, memory).into_iter().chain([price]))
    });
    let images = parent("Images", [named("Image", &cloud.image, image)]);
    named("CloudProvider", PROVIDER, [parent("Endpoint", endpoint), images, parent("InstanceTypes", types)])
}

fn hardware(units: u32, memory: f64) -> Vec<Element> {
    vec![
        named("Processor", "MainProcessor", [leaf("ComputingUnits", units)]),
        parent("Memory", [leaf("Size", memory)]),
    ]
}

/// Task constraints and `--comm` depend on these.
fn software(ports: RangeInclusive<u16>) -> [Element; 3] {
    let interactive = || parent("SubmissionSystem", [parent("Interactive", [])]);
    let ports = parent("Ports", [leaf("MinPort", ports.start()), leaf("MaxPort", ports.end())]);
    let adaptors = [
        named("Adaptor", "es.bsc.compss.nio.master.NIOAdaptor", [interactive(), ports]),
        named(
            "Adaptor",
            "es.bsc.compss.gat.master.GATAdaptor",
            [interactive(), leaf("BrokerAdaptor", "sshtrilead")],
        ),
    ];
    [
        parent("OperatingSystem", [leaf("Type", "Linux")]),
        parent("Software", ["JAVA", "PYTHON", "EXTRAE", "COMPSS"].map(|name| leaf("Application", name))),
        parent("Adaptors", adaptors),
    ]
}

fn shared(service: &Service) -> impl Iterator<Item = &Mount> {
    service.volumes.iter().filter(|mount| mount.shared)
}

fn attached_disks(service: &Service) -> Option<Element> {
    let disks = shared(service)
        .map(|mount| named("AttachedDisk", &mount.source, [leaf("MountPoint", &mount.target)]));
    Some(parent("SharedDisks", disks)).filter(|list| !list.children.is_empty())
}

/// Renders the XML with indentation if the result fits in a Swarm config, as it does up to about 900 workers.
fn render<I: Iterator<Item = Element>>(root: &'static str, children: impl Fn() -> I) -> Result<String> {
    let document = |mut writer: Writer<Vec<u8>>| {
        writer.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
        writer
            .create_element(root)
            .write_inner_content(|writer| children().try_for_each(|child| write(writer, &child)))?;
        anyhow::Ok(String::from_utf8(writer.into_inner())? + "\n")
    };
    let mut text = document(Writer::new_with_indent(Vec::new(), b' ', 2))?;
    if text.len() >= SIZE_LIMIT {
        text = document(Writer::new(Vec::new()))?;
    }
    ensure!(
        text.len() < SIZE_LIMIT,
        "the {root} file would pass Swarm's limit of 1,000 KiB; use fewer workers or shared volumes"
    );
    Ok(text)
}

fn write(writer: &mut Writer<Vec<u8>>, element: &Element) -> io::Result<()> {
    let start = writer
        .create_element(element.tag)
        .with_attributes(element.name.as_deref().map(|name| ("Name", name)));
    match &element.text {
        Some(text) => start.write_text_content(BytesText::new(text)),
        None if element.children.is_empty() => start.write_empty(),
        None => start
            .write_inner_content(|writer| element.children.iter().try_for_each(|child| write(writer, child))),
    }
    .map(drop)
}
