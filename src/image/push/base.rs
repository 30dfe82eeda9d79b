//! The base image in its registry, and which of its platforms an image gets.

use anyhow::Result;

use crate::engine::Engine;
use crate::error::{Hinted, hint_of, hinted};
use crate::image::Build;
use crate::image::registry::index::{Index, Variant};
use crate::image::registry::{Repository, refusal};
use crate::names::Platform;
use crate::report::Report;

pub struct Base {
    pub repository: Repository,
    /// The media type of the base's index, or `None` if the base is a single manifest.
    pub index_type: Option<String>,
    pub variants: Vec<Variant>,
}

impl Base {
    /// The inner `Result` holds an error from the registry, and the outer one an error in choosing platforms. `nodes`
    /// has the platforms of the cluster, if there is one.
    pub async fn fetch(build: &Build, nodes: &[Platform], report: &Report) -> Result<Result<Self>> {
        let fetched = match Index::open(&build.base, &build.insecure_registries).await {
            Ok((repository, mut index)) => {
                choose_platforms(&mut index, build, nodes, report).await?;
                let variants = index.read_all(&repository).await;
                variants.map(|variants| Self { repository, index_type: index.media_type, variants })
            }
            Err(error) => Err(error),
        };
        Ok(fetched.map_err(|error| {
            let words = format!("{error:#}");
            let quota = refusal::hint(&words, &build.base).filter(|_| refusal::is_quota(&words));
            let hint =
                quota.as_deref().or(hint_of(&error)).unwrap_or("check --image-base and COMPSS_IMAGE_BASE");
            let hinted = Hinted::new(format!("cannot read the base image {}", build.base), hint);
            error.context(hinted)
        }))
    }

    pub fn platforms(&self) -> Vec<Platform> {
        self.variants.iter().map(|variant| Platform::from_json(&variant.platform)).collect()
    }
}

/// Narrows the index to the platforms that the user names. The default is all platforms, unless pip or a set-up has to
/// run on each: then it is the nodes' platforms, or with no cluster the engine's.
async fn choose_platforms(
    index: &mut Index,
    build: &Build,
    nodes: &[Platform],
    report: &Report,
) -> Result<()> {
    let offered = index.platforms();
    if let Some(missing) = build.platforms.iter().find(|wanted| !wanted.is_among(&offered)) {
        let offered: Vec<_> = offered.iter().map(Platform::to_string).collect();
        return Err(hinted(
            format!("the base image {} has no {missing}", build.base),
            format!("give --platform one of {}", offered.join(", ")),
        ));
    }
    match (&build.platforms[..], nodes) {
        (named @ [_, ..], _) => index.narrow(named),
        _ if !build.runs_in_base() || offered.len() < 2 => {}
        (_, [_, ..]) => index.narrow(nodes),
        _ => {
            let here = || Platform::new("linux", std::env::consts::ARCH, None);
            index.narrow(&[Engine::connect_to_default().await.map_or_else(|_| here(), |it| it.platform())]);
            report.note(&format!(
                "with --requirements or --setup the image is for {} alone; if the nodes have another platform, set it with --platform",
                index.platforms()[0]
            ));
        }
    }
    Ok(())
}
