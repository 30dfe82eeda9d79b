//! The files in which cloud, package and database tools keep credentials.

use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

/// Path suffixes, in lower case, of files whose purpose is to hold a credential.
const CREDENTIAL_FILES: &str = ".aws/credentials .aws/sso .aws/cli/cache .azure .config/gcloud .oci .kube/config kubeconfig \
    application_default_credentials.json .s3cfg .boto .passwd-s3fs rclone.conf .netrc _netrc .git-credentials \
    .config/gh/hosts.yml .pypirc .cargo/credentials .cargo/credentials.toml .gem/credentials .pgpass .vault-token \
    credentials.tfrc.json kaggle.json .cdsapirc .ecmwfapirc .databrickscfg huggingface/token .huggingface/token .envrc \
    .dockercfg containers/auth.json pypoetry/auth.toml \
    rootkey.csv .streamlit/secrets.toml kubeconfig.yaml kubeconfig.yml terraform.tfstate";
/// Path suffixes of settings files, which are reported only if their text contains a credential.
const SETTINGS_FILES: &str = ".docker/config.json .aws/config .npmrc .yarnrc.yml .condarc pip.conf pip.ini uv.toml .my.cnf \
    .m2/settings.xml gradle.properties .terraformrc clouds.yaml secure.yaml .renviron .dvc/config.local token.json";
static CREDENTIAL: LazyLock<Regex> = LazyLock::new(|| {
    let setting = r#"(password|secret\w*|token|api_?key|_pat|_auth|"auth"|"private_key")["']?\s*[=:>]\s*["']?[^\s"'$<]"#;
    Regex::new(&format!(r"(?i){setting}|https?://([^/\s:]+:)?[^$/\s:][^/\s:]*@")).expect("it is valid")
});

/// Whether the file at `path` holds credentials. `read` gives the file's text, if it is a small file.
pub fn found_in_file(path: &Path, read: impl Fn() -> Option<String>) -> bool {
    let lower = path.to_string_lossy().to_lowercase();
    let is_one_of = |list: &str| list.split(' ').any(|end| Path::new(&lower).ends_with(end));
    let name = lower.rsplit('/').next().unwrap_or_default();
    let may_hold = is_one_of(SETTINGS_FILES) || name.contains("openrc") || name.starts_with("client_secret");
    // Google names a service account's key after its project, as in my-project-0123456789ab.json.
    let may_be_googles = name.strip_suffix(".json").is_some_and(|stem| {
        let last = stem.rsplit('-').next().unwrap_or_default();
        ["key", "cred", "service", "account", "secret", "gcp"].iter().any(|word| stem.contains(word))
            || last == "sa"
            || last.len() == 12 && last.chars().all(|c| c.is_ascii_hexdigit())
    });
    is_one_of(CREDENTIAL_FILES)
        || name.ends_with("accesskeys.csv")
        || (may_hold || may_be_googles) && read().is_some_and(|text| CREDENTIAL.is_match(&text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_settings_file_counts_only_with_a_credential_in_it() {
        let counts = |path: &str, text: &str| found_in_file(Path::new(path), || Some(text.to_owned()));
        for (path, text) in [
            (".aws/credentials", ""),
            ("deploy/.kube/config", ""),
            (".netrc", ""),
            (".npmrc", "//registry.example/:_authToken=abc"),
            ("pip.conf", "index-url = https://me:abc@host/simple"),
            (".docker/config.json", r#"{"auths": {"a": {"auth": "abc"}}}"#),
            (".m2/settings.xml", "<password>abc</password>"),
            ("lab-0123456789ab.json", r#"{"private_key": "abc"}"#),
            ("lab-openrc.sh", "export OS_PASSWORD=abc"),
        ] {
            assert!(counts(path, text), "{path}");
        }
        for (path, text) in [
            ("docs/credentials", ""),
            ("my.netrc.md", ""),
            (".npmrc", "//registry.example/:_authToken=${TOKEN}"),
            ("pip.conf", "index-url = https://host/simple"),
            ("keywords.json", r#"{"words": []}"#),
        ] {
            assert!(!counts(path, text), "{path}");
        }
    }
}
