//! Listing images.

use std::time::Duration;

use anyhow::Result;
use bollard::Docker;
use bollard::models::ImageSummary;
use bollard::query_parameters::ListImagesOptionsBuilder;

use super::{Engine, Filters, status_of};

const ATTEMPTS: u32 = 5;
const PAUSE: Duration = Duration::from_millis(200);

/// Retries a server error, since Podman fails the whole listing if any image is removed while it is being listed.
/// `docker` is one of the engine's two clients, with or without a timeout.
pub async fn images(engine: &Engine, docker: &Docker, filters: &Filters) -> Result<Vec<ImageSummary>> {
    let options = ListImagesOptionsBuilder::new().filters(filters).build();
    let list = || engine.call(|| docker.list_images(Some(options.clone())));
    for _ in 1..ATTEMPTS {
        match list().await {
            Err(error) if status_of(&error) == Some(500) => tokio::time::sleep(PAUSE).await,
            listed => return listed,
        }
    }
    list().await
}
