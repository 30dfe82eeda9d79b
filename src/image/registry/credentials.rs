//! The user's registry logins, where the Docker CLI and Podman keep them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{env, io};

use anyhow::{Context, Result, ensure};
use bollard::auth::DockerCredentials;
use docker_credential::{CredentialRetrievalError as Failure, DockerCredential};
use serde_json::{Value, json};

use crate::engine::{CONFIG_LIMIT, config_dir};
use crate::error::{Hinted, hinted};
use crate::names::ImageRef;
use crate::{home, text};

/// The key under which `docker login` stores the login for Docker Hub.
const DOCKER_HUB: &str = "https://index.docker.io/v1/";
/// Holds JSON like `config.json`'s. GitLab CI sets it, and the Docker CLI reads it from 28.3 on.
pub const VARIABLE: &str = "DOCKER_AUTH_CONFIG";
/// How long a credential helper's answer is cached. A helper can be slow or ask for a passphrase, but its answer may be
/// a token that expires.
const HELPER_ANSWER_TTL: Duration = Duration::from_secs(30);

#[derive(Clone, PartialEq)]
#[cfg_attr(test, derive(Debug))]
pub enum Login {
    Password { user: String, password: String },
    IdentityToken(String),
}

fn server(image: &ImageRef) -> &str {
    if image.is_on_docker_hub() { DOCKER_HUB } else { image.registry() }
}

/// The files that may hold logins, in the order in which they are read: Docker's, and then Podman's.
pub fn files() -> Vec<PathBuf> {
    let named = env::var_os("REGISTRY_AUTH_FILE").filter(|name| !name.is_empty()).map(PathBuf::from);
    let of_session = match home::runtime_dir() {
        Some(dir) => dir.join("containers/auth.json"),
        None => format!("/run/containers/{}/auth.json", nix::unistd::getuid()).into(),
    };
    vec![
        config_dir().join("config.json"),
        named.unwrap_or(of_session),
        home::config_dir().join("containers/auth.json"),
    ]
}

/// The login for the image's registry, or `None` for anonymous access. A credential helper is asked again if its cached
/// answer is the login that was `refused`.
pub async fn for_registry(image: &ImageRef, refused: Option<Login>) -> Result<Option<Login>> {
    if let Some(login) = in_variable(image) {
        return Ok(Some(login));
    }
    let image = image.clone();
    let search = move || {
        let mut logins = files().into_iter().enumerate().map(|(number, file)| {
            match text::read_bytes(&file, CONFIG_LIMIT) {
                Ok(bytes) => look_up(&file, &bytes, &image, refused.as_ref()),
                Err(error)
                    if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
                {
                    Ok(None)
                }
                // After `su`, Podman's files may belong to another user.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied && number > 0 => Ok(None),
                Err(error) => Err(error).with_context(|| format!("cannot read {}", file.display())),
            }
        });
        logins.find_map(Result::transpose).transpose()
    };
    tokio::task::spawn_blocking(search).await?
}

/// The `auths` object in `DOCKER_AUTH_CONFIG`, or null if that is not set. An error never quotes the variable's value.
pub fn variable_logins() -> Result<Value> {
    let Some(text) = env::var(VARIABLE).ok().filter(|text| !text.trim().is_empty()) else {
        return Ok(Value::Null);
    };
    let mut config: Value = serde_json::from_str(&text).context("it is not JSON")?;
    let auths = config.get_mut("auths").map(Value::take).unwrap_or_default();
    for (registry, entry) in auths.as_object().context(r#"it has no "auths""#)? {
        let is_usable = read(&json!({ "auths": { registry: entry } }), registry).is_ok();
        ensure!(is_usable, "its login for {registry} is not USER:PASSWORD in base64");
    }
    Ok(auths)
}

/// The image's login from `DOCKER_AUTH_CONFIG`. As in the Docker CLI, a value that cannot be parsed is ignored.
pub fn in_variable(image: &ImageRef) -> Option<Login> {
    let auths = variable_logins().ok()?;
    read(&json!({ "auths": logins_for(image, &auths) }), image.registry()).ok()?
}

fn look_up(file: &Path, bytes: &[u8], image: &ImageRef, refused: Option<&Login>) -> Result<Option<Login>> {
    if bytes.trim_ascii().is_empty() {
        return Ok(None);
    }
    let broken = Hinted::new(
        format!("the logins in {} cannot be used", file.display()),
        format!("correct the file, or run `{}` again", image.login_command()),
    );
    let config: Value = serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes))
        .context(broken.clone())?;
    let helpers = &config["credHelpers"];
    let helper = [&helpers[server(image)], &helpers[image.registry()], &config["credsStore"]]
        .into_iter()
        .find_map(Value::as_str)
        .filter(|helper| !helper.is_empty());
    // As in the Docker CLI, a helper takes the place of the file's entries.
    match helper {
        Some(helper) => ask_helper(helper, server(image), refused).map_err(|why| {
            let hint = format!("install or repair it, or take it out of {}", file.display());
            hinted(format!("the credential helper docker-credential-{helper} {why}"), hint)
        }),
        None => {
            read(&json!({ "auths": logins_for(image, &config["auths"]) }), image.registry()).context(broken)
        }
    }
}

fn read(config: &Value, key: &str) -> Result<Option<Login>, Failure> {
    match docker_credential::get_credential_from_reader(config.to_string().as_bytes(), key) {
        Ok(DockerCredential::UsernamePassword(user, password)) => {
            Ok((!user.is_empty() || !password.is_empty()).then_some(Login::Password { user, password }))
        }
        Ok(DockerCredential::IdentityToken(token)) => Ok(Some(Login::IdentityToken(token))),
        Err(Failure::NoCredentialConfigured) => Ok(None),
        Err(other) => Err(other),
    }
}

/// The error says what is wrong with the helper.
fn ask_helper(helper: &str, server: &str, refused: Option<&Login>) -> Result<Option<Login>, String> {
    type Answers = BTreeMap<[String; 2], (Instant, Option<Login>)>;
    static RECENT: Mutex<Answers> = Mutex::new(BTreeMap::new());
    let (mut recent, key) =
        (RECENT.lock().unwrap_or_else(PoisonError::into_inner), [helper, server].map(str::to_owned));
    if let Some((time, login)) = recent.get(&key)
        && time.elapsed() < HELPER_ANSWER_TTL
        && (login.is_none() || login.as_ref() != refused)
    {
        return Ok(login.clone());
    }
    let login = read(&json!({ "credsStore": helper }), server).or_else(|failure| match failure {
        Failure::HelperFailure { stdout, stderr, .. } => match format!("{stdout}{stderr}") {
            text if text.contains("credentials not found") => Ok(None),
            text => Err(format!("failed: {}", text.trim())),
        },
        Failure::HelperCommunicationError => Err("is not installed, or cannot be run".into()),
        _ => Err("gave an answer that is not a login".into()),
    })?;
    recent.insert(key, (Instant::now(), login.clone()));
    Ok(login)
}

/// Cleans up `auths` for looking up this image's login. Podman stores a login under a registry or under a path in it,
/// and the longest match wins. A login through the browser stores its OAuth tokens as if they were logins to Docker
/// Hub, so those are dropped. Empty fields are dropped too: other tools write `"identitytoken": ""` beside a password,
/// which would hide the password.
fn logins_for(image: &ImageRef, auths: &Value) -> Value {
    let Some(all) = auths.as_object() else { return auths.clone() };
    let name = format!("{}/{}", image.registry(), image.repository());
    let mut kept: serde_json::Map<_, _> =
        match Path::new(&name).ancestors().find_map(|part| all.get(part.to_str()?)) {
            Some(entry) => [(image.registry().to_owned(), entry.clone())].into_iter().collect(),
            None => all.clone(),
        };
    // Older Docker CLIs stored logins under the API's address, which ends in `/v1/` or `/v2/`.
    let is_whole = |key: &str| {
        let path = key.split_once("://").map_or(key, |(_, rest)| rest).split_once('/').unwrap_or_default().1;
        matches!(path.trim_end_matches('/'), "" | "v1" | "v2")
            || key.contains("://") && !key.ends_with("-token")
    };
    kept.retain(|key, _| is_whole(key));
    for entry in kept.values_mut().filter_map(Value::as_object_mut) {
        entry.retain(|_, value| value != "");
    }
    kept.into()
}

/// The login from `for_registry`, in the form that an engine takes for a pull or a push.
pub async fn for_engine(image: &ImageRef) -> Result<Option<DockerCredentials>> {
    let blank = DockerCredentials { serveraddress: Some(server(image).to_owned()), ..Default::default() };
    Ok(for_registry(image, None).await?.map(|login| match login {
        Login::IdentityToken(token) => DockerCredentials { identitytoken: Some(token), ..blank },
        Login::Password { user, password } => {
            DockerCredentials { username: Some(user), password: Some(password), ..blank }
        }
    }))
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, Engine as _};

    use super::*;

    fn user_for(image: &str, auths: &Value) -> Option<String> {
        let config = json!({ "auths": auths }).to_string();
        match look_up(Path::new(""), config.as_bytes(), &image.parse().unwrap(), None).unwrap()? {
            Login::Password { user, .. } => Some(user),
            other => panic!("{other:?}"),
        }
    }

    fn entry(user: &str) -> Value {
        json!({ "auth": BASE64_STANDARD.encode(format!("{user}:secret")), "identitytoken": "" })
    }

    #[test]
    fn docker_hub_is_found_under_each_of_its_names() {
        for key in [DOCKER_HUB, "docker.io", "index.docker.io", "registry-1.docker.io"] {
            let auths = json!({ key: entry("john"), format!("{DOCKER_HUB}refresh-token"): entry("browser") });
            assert_eq!(user_for("john/app", &auths).unwrap(), "john");
            assert_eq!(user_for("registry.example/john/app", &auths), None);
        }
    }

    #[test]
    fn a_login_for_a_part_of_a_registry_serves_that_part_alone() {
        let auths = json!({ "a.example/lab": entry("lab"), "a.example/lab/app": entry("app"), "a.example": entry("all"),
                            "b.example/lab": entry("lab") });
        let images =
            ["a.example/lab/app:1", "a.example/lab/other", "a.example/labs/app", "b.example/other/app"];
        let users = images.map(|image| user_for(image, &auths).unwrap_or_default());
        assert_eq!(users, ["app", "lab", "all", ""]);
    }
}
