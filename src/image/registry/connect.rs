//! The first request to a registry: which certificates to trust, and whether plain HTTP is allowed.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use std::{fs, io};

use anyhow::Result;
use reqwest::{Client, Response, StatusCode, Url};
use rustls::client::WebPkiServerVerifier;
use rustls::{ClientConfig, RootCertStore};

use super::retry::{self, accepted, retrying};
use crate::engine::{Verifier, config_dir, is_loopback, pem};
use crate::error::{Hinted, hinted};
use crate::home;
use crate::names::ImageRef;

static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// Returns the client, the registry's origin, and its answer to `GET /v2/`.
pub async fn connect(image: &ImageRef, insecure: &[String]) -> Result<(Client, Url, Response)> {
    let registry = image.registry();
    let host = if image.is_on_docker_hub() { "registry-1.docker.io" } else { registry };
    let secure = Url::parse(&format!("https://{host}/v2/"))?;
    let loopback = is_loopback(secure.host_str().unwrap_or_default());
    let may_be_plain = loopback || insecure.iter().any(|named| named == registry);

    let builder = Client::builder()
        .tls_backend_preconfigured(tls_config(registry)?)
        .user_agent(concat!("runcompss-docker/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(Duration::from_secs(8))
        .tcp_keepalive(Duration::from_secs(15));
    let http = if loopback { builder.no_proxy() } else { builder }.build()?;

    let greet = async |url: &Url| http.get(url.clone()).timeout(super::IDLE_TIMEOUT).send().await;
    let (origin, greeting) = retrying(async || {
        let mut origin = secure.clone();
        let mut greeting = greet(&origin).await;
        if may_be_plain && greeting.as_ref().is_err_and(|error| !is_untrusted(error)) {
            origin = Url::parse(&format!("http://{host}/v2/"))?;
            greeting = greet(&origin).await;
        }
        match greeting.map_err(|error| unreachable(error, registry))? {
            challenge if challenge.status() == StatusCode::UNAUTHORIZED => Ok((origin, challenge)),
            other => Ok((origin, accepted(other).await?)),
        }
    })
    .await?;
    Ok((http, origin, greeting))
}

fn is_untrusted(error: &reqwest::Error) -> bool {
    matches!(pem::tls_cause(error), Some(rustls::Error::InvalidCertificate(_)))
}

/// Classifies a connection error. A wrong host name or a closed port fails at once; a connection that breaks is
/// transient, and is retried.
fn unreachable(error: reqwest::Error, registry: &str) -> anyhow::Error {
    match pem::tls_cause(&error) {
        Some(rustls::Error::InvalidMessage(_)) => hinted(
            format!("the registry {registry} does not speak TLS"),
            format!("to allow plain HTTP, add --insecure-registry={registry}"),
        ),
        Some(cause) => hinted(
            format!("TLS with the registry {registry} failed: {cause}"),
            format!(
                "put its CA, as PEM and not expired, in {}",
                config_dir().join("certs.d").join(registry).join("ca.crt").display()
            ),
        ),
        None if !error.is_connect() => retry::network(error),
        None => {
            let error = anyhow::Error::from(error.without_url());
            let cause = error.root_cause();
            let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
            let message = format!("the registry {registry} cannot be reached: {cause}");
            match kind {
                Some(io::ErrorKind::ConnectionReset | io::ErrorKind::UnexpectedEof) => {
                    retry::Transient::new(message).into()
                }
                _ => {
                    Hinted::new(message, "check the image's name, and this machine's network or proxy").into()
                }
            }
        }
    }
}

/// The system's CAs, and what Docker's and Podman's `certs.d` folders hold for this registry.
fn tls_config(registry: &str) -> Result<ClientConfig> {
    let [rootless, podmans] = ["docker", "containers"].map(|name| home::config_dir().join(name));
    let files: Vec<PathBuf> =
        [config_dir(), rootless, "/etc/docker".into(), podmans, "/etc/containers".into()]
            .iter()
            .flat_map(|dir| fs::read_dir(dir.join("certs.d").join(registry)).into_iter().flatten().flatten())
            .map(|entry| entry.path())
            .collect();
    let ending_in =
        |ending: &'static str| files.iter().filter(move |file| file.extension().is_some_and(|e| e == ending));
    let mut roots = SYSTEM_ROOTS.clone();
    let mut named = Vec::new();
    for ca in ending_in("crt").filter(|ca| pem::valid_until(ca).is_ok()) {
        named.extend(pem::certificates(ca)?);
    }
    roots.add_parsable_certificates(named.clone());
    let builder = if named.is_empty() {
        pem::client_builder()?.with_root_certificates(roots)
    } else {
        let usual =
            WebPkiServerVerifier::builder_with_provider(roots.into(), pem::provider().into()).build()?;
        pem::client_builder()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier::AlsoExactly(usual, named)))
    };
    match ending_in("cert").next() {
        Some(certificate) => pem::with_identity(builder, certificate, &certificate.with_extension("key")),
        None => Ok(builder.with_no_client_auth()),
    }
}
