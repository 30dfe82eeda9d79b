//! The user's registry logins, where the Docker CLI keeps them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result};
use bollard::auth::DockerCredentials;
use docker_credential::{CredentialRetrievalError as Failure, DockerCredential};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use crate::engine::config_dir;
use crate::error::{Hinted, hinted};
use crate::names::ImageRef;

/// The name under which `docker login` files Docker Hub.
const DOCKER_HUB: &str = "https://index.docker.io/v1/";

fn server(image: &ImageRef) -> &str {
    if image.is_on_docker_hub() { DOCKER_HUB } else { image.registry() }
}

/// `None` means anonymous.
pub type Login = Option<DockerCredential>;

/// A helper can be slow or ask for a passphrase, so its answer is used again. But the answer may be
/// a token that expires during a long build, so not for long.
pub async fn for_registry(image: &ImageRef) -> Result<Arc<Login>> {
    static RECENT: Mutex<BTreeMap<String, (Instant, Arc<Login>)>> = Mutex::const_new(BTreeMap::new());
    let mut recent = RECENT.lock().await;
    recent.retain(|_, (time, _)| time.elapsed() < Duration::from_secs(30));
    if !recent.contains_key(image.registry()) {
        let login = Arc::new(read(image).await?);
        recent.insert(image.registry().to_owned(), (Instant::now(), login));
    }
    Ok(recent[image.registry()].1.clone())
}

async fn read(image: &ImageRef) -> Result<Login> {
    let file = config_dir().join("config.json");
    let bytes = match fs::read(&file) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        other => other.with_context(|| format!("cannot read {}", file.display()))?,
    };
    if bytes.trim_ascii().is_empty() {
        return Ok(None);
    }
    let broken = Hinted::new(
        format!("the logins in {} cannot be used", file.display()),
        format!("correct the file, or run `{}` again", image.login_command()),
    );
    let config = serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes))
        .context(broken.clone())?;
    let image = image.clone();
    tokio::task::spawn_blocking(move || look_up(&config, &image, broken)).await?
}

fn look_up(config: &Value, image: &ImageRef, broken: Hinted) -> Result<Login> {
    let server = server(image);
    let helpers = &config["credHelpers"];
    let helper = [&helpers[server], &helpers[image.registry()], &config["credsStore"]]
        .into_iter()
        .find_map(Value::as_str)
        .filter(|helper| !helper.is_empty());
    // As in the Docker CLI, a helper takes the place of the file's entries.
    let source = match helper {
        Some(helper) => json!({ "credsStore": helper }),
        None => json!({ "auths": logins_in(&config["auths"]) }),
    };
    let program = format!("docker-credential-{}", helper.unwrap_or_default());
    let helper_failed = |why: &str| {
        let hint =
            format!("install or repair it, or take it out of {}", config_dir().join("config.json").display());
        hinted(format!("the credential helper {program} {why}"), hint)
    };
    let key = if helper.is_some() { server } else { image.registry() };
    match docker_credential::get_credential_from_reader(source.to_string().as_bytes(), key) {
        Ok(DockerCredential::UsernamePassword(user, secret)) if user.is_empty() && secret.is_empty() => {
            Ok(None)
        }
        Ok(credential) => Ok(Some(credential)),
        Err(Failure::NoCredentialConfigured) => Ok(None),
        Err(Failure::HelperFailure { stdout, stderr, .. }) => match format!("{stdout}{stderr}") {
            said if said.contains("credentials not found") => Ok(None),
            said => Err(helper_failed(&format!("failed: {}", said.trim()))),
        },
        Err(Failure::HelperCommunicationError) => Err(helper_failed("is not installed, or cannot be run")),
        Err(Failure::MalformedHelperResponse) => Err(helper_failed("gave an answer that is not a login")),
        Err(other) => Err(anyhow::Error::from(other).context(broken)),
    }
}

/// Other tools write `"identitytoken": ""` beside a password, which would hide the password. And a
/// login through the browser files its OAuth tokens as if they were logins to Docker Hub.
fn logins_in(auths: &Value) -> Value {
    let mut auths = auths.clone();
    auths.as_object_mut().into_iter().for_each(|all| all.retain(|key, _| !key.ends_with("-token")));
    for entry in
        auths.as_object_mut().into_iter().flat_map(|all| all.values_mut()).filter_map(Value::as_object_mut)
    {
        entry.retain(|_, value| value != "");
    }
    auths
}

/// The same login, for an engine to pull or push with.
pub async fn for_engine(image: &ImageRef) -> Result<Option<DockerCredentials>> {
    let blank = DockerCredentials { serveraddress: Some(server(image).to_owned()), ..Default::default() };
    Ok(Option::as_ref(&*for_registry(image).await?).map(|credential| match credential {
        DockerCredential::IdentityToken(token) => {
            DockerCredentials { identitytoken: Some(token.clone()), ..blank }
        }
        DockerCredential::UsernamePassword(user, password) => {
            DockerCredentials { username: Some(user.clone()), password: Some(password.clone()), ..blank }
        }
    }))
}

/// The cure, if an engine's message about a pull or a push is a registry's refusal.
pub fn login_hint(message: &str, image: &ImageRef) -> Option<String> {
    let message = message.to_lowercase();
    let refused = ["unauthorized", "denied", "no basic auth", "authoriz", "authenticat"]
        .iter()
        .any(|w| message.contains(w));
    refused.then(|| {
        format!("{} refused access: check the name, and run `{}`", image.registry(), image.login_command())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn docker_hub_is_found_under_each_of_its_names() {
        for key in [DOCKER_HUB, "docker.io", "index.docker.io", "registry-1.docker.io"] {
            let config = json!({ "auths": { key: { "auth": "am9objpzZWNyZXQ=", "identitytoken": "" }, format!("{DOCKER_HUB}refresh-token"): { "auth": "YTpi" } } });
            let login = |image: &str| look_up(&config, &image.parse().unwrap(), Hinted::new("", "")).unwrap();
            assert_eq!(
                login("john/app"),
                Some(DockerCredential::UsernamePassword("john".into(), "secret".into()))
            );
            assert_eq!(login("registry.example/john/app"), None);
        }
    }
}
