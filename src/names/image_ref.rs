use std::fmt;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};

const DOCKER_HUB: &str = "docker.io";

/// An image reference, `[registry/]repository[:tag][@digest]`. `Display` prints it as the user typed it.
#[derive(Debug, Clone, PartialEq)]
pub struct ImageRef {
    name: String,
    tag: Option<String>,
    digest: Option<String>,
}

impl ImageRef {
    /// Without the tag and the digest.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn tag(&self) -> &str {
        self.tag.as_deref().unwrap_or("latest")
    }

    pub fn digest(&self) -> Option<&str> {
        self.digest.as_deref()
    }

    /// What a registry is asked for: the digest if there is one, else the tag.
    pub fn version(&self) -> &str {
        self.digest().unwrap_or(self.tag())
    }

    pub fn tagged(&self) -> String {
        format!("{}:{}", self.name, self.tag())
    }

    pub fn with_digest(&self, digest: &str) -> Self {
        Self { digest: Some(digest.to_owned()), ..self.clone() }
    }

    pub fn registry(&self) -> &str {
        match split_registry(&self.name).0 {
            None | Some("index.docker.io" | "registry-1.docker.io") => DOCKER_HUB,
            Some(registry) => registry,
        }
    }

    pub fn is_on_docker_hub(&self) -> bool {
        self.registry() == DOCKER_HUB
    }

    pub fn repository(&self) -> String {
        match split_registry(&self.name).1 {
            official if self.is_on_docker_hub() && !official.contains('/') => format!("library/{official}"),
            path => path.to_owned(),
        }
    }

    pub fn login_command(&self) -> String {
        if self.is_on_docker_hub() {
            "docker login".into()
        } else {
            format!("docker login {}", self.registry())
        }
    }
}

fn split_registry(name: &str) -> (Option<&str>, &str) {
    match name.split_once('/') {
        Some((host, path)) if host.contains(['.', ':']) || host == "localhost" => (Some(host), path),
        _ => (None, name),
    }
}

fn only(text: &str, punctuation: &str) -> Result<()> {
    match text.chars().find(|c| !c.is_ascii_alphanumeric() && !punctuation.contains(*c)) {
        Some(odd) => bail!("an image name cannot hold {odd:?} (U+{:04X})", u32::from(odd)),
        None => Ok(()),
    }
}

impl FromStr for ImageRef {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!(!text.contains("://"), "an image name has no http:// or https://");
        let (text, digest) = text.split_once('@').map_or((text, None), |(text, digest)| (text, Some(digest)));
        let (name, tag) = match text.rsplit_once(':') {
            Some((name, tag)) if !tag.contains('/') => (name, Some(tag)),
            _ => (text, None),
        };
        let (registry, path) = split_registry(name);
        only(registry.unwrap_or_default(), ".-:[]")?;
        only(path, "._-/")?;
        ensure!(
            path == path.to_ascii_lowercase(),
            "image names are lower case: try '{}'",
            name.to_ascii_lowercase()
        );
        ensure!(name.len() <= 255, "an image name has at most 255 characters");
        for part in path.split('/') {
            let mut joints = part.split(|c: char| c.is_ascii_alphanumeric());
            let edges = !part.is_empty() && part.trim_matches(['.', '_', '-']) == part;
            ensure!(
                edges
                    && joints
                        .all(|joint| matches!(joint, "." | "_" | "__") || joint.bytes().all(|b| b == b'-')),
                "expected USER/NAME[:TAG], each part being letters and digits joined by '.', '_' or '-'"
            );
        }
        if let Some(tag) = tag {
            only(tag, "._-")?;
            let valid = (1..=128).contains(&tag.len()) && !tag.starts_with(['.', '-']);
            ensure!(valid, "a tag has 1 to 128 characters and does not start with '.' or '-'");
        }
        if let Some(digest) = digest {
            let hex = digest.strip_prefix("sha256:").unwrap_or_default();
            let valid = hex.len() == 64 && hex.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
            ensure!(valid, "a digest is sha256: and 64 hex digits");
        }
        Ok(Self { name: name.to_owned(), tag: tag.map(str::to_owned), digest: digest.map(str::to_owned) })
    }
}

impl fmt::Display for ImageRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.tag.iter().try_for_each(|tag| write!(f, ":{tag}"))?;
        self.digest.iter().try_for_each(|digest| write!(f, "@{digest}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_resolve_as_in_docker() {
        for (typed, registry, repository, version) in [
            ("debian", "docker.io", "library/debian", "latest"),
            ("john123/my-image-app:1.23", "docker.io", "john123/my-image-app", "1.23"),
            ("index.docker.io/debian:12", "docker.io", "library/debian", "12"),
            ("localhost/a__b", "localhost", "a__b", "latest"),
            ("[::1]:5000/a/b/c:V1", "[::1]:5000", "a/b/c", "V1"),
        ] {
            let image: ImageRef = typed.parse().unwrap();
            assert_eq!(
                (image.registry(), &*image.repository(), image.version()),
                (registry, repository, version)
            );
            assert_eq!(image.to_string(), typed);
        }
    }

    #[test]
    fn wrong_references_are_refused() {
        for typed in ["", "John/App", "a//b", "a/b:", "a..b", "a/-b", "a b", "a@sha256:12", "https://a.b/c"] {
            assert!(typed.parse::<ImageRef>().is_err(), "{typed}");
        }
    }
}
