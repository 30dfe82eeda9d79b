//! Mutual TLS with an engine. Only `ca.pem` is trusted.

pub mod pem;
mod verifier;

use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::{CertificateError, ClientConfig, Error, RootCertStore};

pub use verifier::Verifier;

use super::endpoint::TlsFiles;
use crate::error::Hinted;

pub fn client_config(files: &TlsFiles) -> Result<ClientConfig> {
    load(files).with_context(|| {
        Hinted::new(
            format!("the TLS files in {} cannot be used", files.dir.display()),
            format!(
                "{} must name a folder with the cluster's current ca.pem, cert.pem and key.pem",
                files.chosen_by
            ),
        )
    })
}

fn load(files: &TlsFiles) -> Result<ClientConfig> {
    let builder = if files.verify {
        let ca = files.dir.join("ca.pem");
        pem::valid_until(&ca)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(pem::certificates(&ca)?);
        pem::client_builder()?.with_root_certificates(roots)
    } else {
        pem::client_builder()?.dangerous().with_custom_certificate_verifier(Arc::new(Verifier::AnyServer))
    };
    let (certificate, key) = (files.dir.join("cert.pem"), files.dir.join("key.pem"));
    if certificate.exists() || key.exists() {
        pem::with_identity(builder, &certificate, &key)
    } else {
        Ok(builder.with_no_client_auth())
    }
}

/// Why a handshake failed, in terms of the user's files.
pub fn explain(error: &Error, files: &TlsFiles, host: &str) -> Hinted {
    use CertificateError::*;
    let this_cluster = format!("check that {} names this cluster's files", files.chosen_by);
    match error {
        Error::InvalidCertificate(UnknownIssuer | BadSignature) => Hinted::new(
            format!(
                "the engine's certificate is not signed by the CA in {}",
                files.dir.join("ca.pem").display()
            ),
            this_cluster,
        ),
        Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => Hinted::new(
            format!("the engine's certificate is not for the name {host} ({error})"),
            "give --s a name that is in the certificate, or issue it again with this one as a subjectAltName",
        ),
        Error::InvalidCertificate(Expired | ExpiredContext { .. }) => Hinted::new(
            "the engine's certificate has expired",
            "issue a new one on the manager (dockerd's --tlscert), and check this machine's clock",
        ),
        Error::InvalidMessage(_) => Hinted::new(
            "this port does not speak TLS",
            format!("use the engine's TLS port, usually 2376, or {}", turn_off(files)),
        ),
        Error::AlertReceived(_) => refused(files),
        other => Hinted::new(format!("TLS failed: {other}"), this_cluster),
    }
}

fn turn_off(files: &TlsFiles) -> String {
    if files.chosen_by.starts_with("DOCKER_") {
        "unset DOCKER_TLS_VERIFY".into()
    } else {
        format!("correct {}", files.chosen_by)
    }
}

/// Under TLS 1.3 an engine's refusal can arrive as a bare reset.
pub fn hint_for_reset(files: &TlsFiles) -> String {
    let Hinted { message, hint } = refused(files);
    format!("perhaps {message}; {hint}")
}

fn refused(files: &TlsFiles) -> Hinted {
    let certificate = files.dir.join("cert.pem");
    let message = if certificate.exists() {
        format!("the engine refused the client certificate in {}", certificate.display())
    } else {
        format!("the engine wants a client certificate, and {} does not exist", certificate.display())
    };
    Hinted::new(message, format!("{} must name files that this cluster's CA issued", files.chosen_by))
}
