//! An image's configuration: the base's, with our layers and labels added.

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::Build;
use crate::labels;

/// The prefix of a history comment that holds a layer's fingerprint. The number is the version of the way that layers
/// are packed, so that a blob is reused only if packing it again would give the same bytes.
const FINGERPRINT: &str = "runcompss-docker layer 1 blake3:";

pub struct AddedLayer<'a> {
    pub diff_id: &'a str,
    /// Set only for a layer whose blob we push ourselves.
    pub fingerprint: Option<&'a str>,
}

/// The metadata that we add to an image's configuration.
pub struct ImageMetadata {
    pub labels: Vec<(&'static str, String)>,
    /// If `None`, the image keeps its base's date, so that the same content gives the same digest.
    pub created: Option<Timestamp>,
}

impl ImageMetadata {
    pub fn of(build: &Build) -> Self {
        let mut all =
            vec![(labels::CONTEXT, build.context.to_string()), (labels::BASE, build.base.to_string())];
        all.extend(build.requirements.iter().map(|wanted| (labels::REQUIREMENTS, wanted.file_name())));
        all.extend(build.runs_in_base().then(|| (labels::RECIPE, build.recipe().to_label())));
        Self { labels: all, created: build.created }
    }
}

pub fn extend(base: &Value, layers: &[AddedLayer<'_>], stamp: &ImageMetadata) -> Result<Vec<u8>> {
    let mut config = base.clone();
    let mut diff_ids =
        base["rootfs"]["diff_ids"].as_array().context("the base is not a container image")?.clone();
    let mut history = base["history"].as_array().cloned().unwrap_or_default();
    let described = history.iter().filter(|step| step["empty_layer"] != true).count();
    history.extend((described..diff_ids.len()).map(|_| json!({ "created": "2000-01-01T00:00:00Z" })));
    for layer in layers {
        diff_ids.push(layer.diff_id.into());
        history.push(json!({
            "created": "2000-01-01T00:00:00Z",
            "created_by": "compss_docker_gen_image",
            "comment": layer.fingerprint.map(|hash| format!("{FINGERPRINT}{hash}")).unwrap_or_default(),
        }));
    }
    config["rootfs"]["diff_ids"] = diff_ids.into();
    config["history"] = history.into();
    if let Some(created) = stamp.created {
        config["created"] = created.to_string().into();
    }
    let mut settings = base["config"].as_object().cloned().unwrap_or_default();
    let mut all_labels = base["config"]["Labels"].as_object().cloned().unwrap_or_default();
    all_labels.retain(|key, _| !key.starts_with(labels::PREFIX));
    all_labels.extend(stamp.labels.iter().map(|(key, value)| ((*key).to_owned(), value.as_str().into())));
    settings.insert("Labels".into(), all_labels.into());
    config["config"] = settings.into();
    Ok(serde_json::to_vec(&config)?)
}

/// The layers that we added to an image, from the top one down.
pub fn added_layers(config: &Value) -> impl Iterator<Item = AddedLayer<'_>> {
    let from_the_top = |list| Value::as_array(list).into_iter().flatten().rev();
    from_the_top(&config["history"]).zip(from_the_top(&config["rootfs"]["diff_ids"])).map_while(
        |(step, diff_id)| {
            let fingerprint = step["comment"].as_str()?.strip_prefix(FINGERPRINT)?;
            Some(AddedLayer { diff_id: diff_id.as_str()?, fingerprint: Some(fingerprint) })
        },
    )
}
