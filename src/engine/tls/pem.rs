//! Certificates and keys in PEM files, with an error of its own for each way they can be wrong.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::sign;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ConfigBuilder, WantsVerifier};
use x509_parser::parse_x509_certificate;

#[allow(deprecated, reason = "ring lacks only post-quantum key exchange, and builds with a C compiler alone")]
pub fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub fn client_builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>> {
    Ok(ClientConfig::builder_with_provider(provider().into()).with_safe_default_protocol_versions()?)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).to_vec())
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => bail!("{} holds no PEM certificate", path.display()),
    }
}

/// When the file's longest-lived certificate expires. An error if none is valid today.
pub fn valid_until(path: &Path) -> Result<SystemTime> {
    let time = |seconds: i64| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.max(0) as u64);
    let (until, from) = certificates(path)?
        .iter()
        .filter_map(|der| Some(parse_x509_certificate(der).ok()?.1.validity().clone()))
        .map(|validity| (time(validity.not_after.timestamp()), time(validity.not_before.timestamp())))
        .max()
        .with_context(|| format!("the certificate in {} is damaged", path.display()))?;
    let (now, date) = (SystemTime::now(), humantime::format_rfc3339_seconds);
    ensure!(now <= until, "the certificate in {} expired on {}", path.display(), date(until));
    ensure!(from <= now, "the certificate in {} is not valid before {}", path.display(), date(from));
    Ok(until)
}

/// Finishes a configuration with a client certificate, whose key may be PKCS#1, PKCS#8 or SEC1.
pub fn with_identity(
    builder: ConfigBuilder<ClientConfig, WantsClientCert>,
    certificate: &Path,
    key: &Path,
) -> Result<ClientConfig> {
    valid_until(certificate)?;
    let chain = certificates(certificate)?;
    let text = read(key)?;
    ensure!(
        !String::from_utf8_lossy(&text).contains("ENCRYPTED"),
        "{} is encrypted; `openssl pkey` writes a copy without the passphrase",
        key.display()
    );
    let signer = PrivateKeyDer::from_pem_slice(&text)
        .ok()
        .and_then(|der| sign::any_supported_type(&der).ok())
        .with_context(|| {
            format!(
                "{} holds no usable private key (RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519)",
                key.display()
            )
        })?;
    // rustls has this check too, but it refuses the X.509 v1 certificates that engines accept.
    let (_, leaf) = parse_x509_certificate(&chain[0])?;
    ensure!(
        signer.public_key().is_none_or(|public| public.as_ref() == leaf.public_key().raw),
        "{} is not the key of the certificate in {}",
        key.display(),
        certificate.display()
    );
    let identity = SingleCertAndKey::from(CertifiedKey::new(chain, signer));
    Ok(builder.with_client_cert_resolver(Arc::new(identity)))
}

/// The TLS error somewhere in a chain of causes.
pub fn tls_cause<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a rustls::Error> {
    // An io::Error's `source` skips the error that it wraps.
    let inner = match error.downcast_ref::<std::io::Error>().and_then(|io| io.get_ref()) {
        Some(wrapped) => Some(wrapped as &(dyn std::error::Error + 'static)),
        None => error.source(),
    };
    error.downcast_ref().or_else(|| tls_cause(inner?))
}
