//! Recognises a registry's refusals by their message text, since that is all that an engine passes on.

use super::credentials;
use crate::names::ImageRef;

/// Whether the message says that Docker Hub's pull quota is spent. A 429 without these words is only a request to slow
/// down.
pub fn is_quota(message: &str) -> bool {
    message.contains("pull rate limit")
}

/// Whether the registry said that it has no such manifest, and did not just fail to answer.
pub fn is_manifest_not_found(message: &str) -> bool {
    ["manifest unknown", "not found", "does not have it"].iter().any(|words| message.contains(words))
}

/// Whether a Swarm task's error is about the pull of its image. Before Docker 29.6 every such error is "No such
/// image". Later versions give the pull's own, whose words depend on the registry and on the image store.
pub fn is_failed_pull(error: &str) -> bool {
    const WORDS: [&str; 15] = [
        "No such image",
        "/v2/",
        "pull ",
        "manifest unknown",
        "manifest for ",
        "no matching manifest",
        "failed to resolve reference",
        "error from registry",
        "unauthorized",
        "denied: ",
        "no basic auth",
        "toomanyrequests",
        "unexpected HTTP status",
        "download failed",
        "failed to register layer",
    ];
    // The errors of a container's mounts and start quote the user's paths, which may hold any word.
    !["mount", "starting container"]
        .iter()
        .any(|words| error.split([':', '"']).next().unwrap_or_default().contains(words))
        && WORDS.iter().any(|words| error.contains(words))
}

pub fn login_instructions(image: &ImageRef) -> String {
    match credentials::in_variable(image) {
        Some(_) => format!(
            "check the name, and the login in {}, which takes precedence over `docker login`",
            credentials::VARIABLE
        ),
        None => format!("check the name, and run `{}`", image.login_command()),
    }
}

pub fn login_hint(image: &ImageRef) -> String {
    format!("{} refused access: {}", image.registry(), login_instructions(image))
}

/// A hint for the user, if the error message of a pull or a push is about the quota or about access.
pub fn hint(message: &str, image: &ImageRef) -> Option<String> {
    if is_quota(message) {
        return Some(format!(
            "the pull quota at {} is spent, and resets within six hours. An account has a larger one: run `{}`. Or \
             use a copy of the image in another registry",
            image.registry(),
            image.login_command()
        ));
    }
    let message = message.to_lowercase();
    let words = ["unauthorized", "denied", "no basic auth", "authoriz", "authenticat"];
    words.iter().any(|word| message.contains(word)).then(|| login_hint(image))
}

/// Why an image could not be read from its registry, worded to follow "since" in a message.
pub fn reason(error: &anyhow::Error, image: &ImageRef) -> String {
    match is_quota(&format!("{error:#}")) {
        true => format!("the pull quota at {} is spent", image.registry()),
        false => error.root_cause().to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::is_manifest_not_found;

    #[test]
    fn a_registry_that_fails_has_not_said_that_an_image_is_absent() {
        assert!(
            is_manifest_not_found("manifest unknown: manifest unknown")
                && is_manifest_not_found("a/b@sha256:0: not found")
        );
        for failure in ["You have reached your pull rate limit.", "502 Bad Gateway", "no such host"] {
            assert!(!is_manifest_not_found(failure), "{failure}");
        }
    }
}
