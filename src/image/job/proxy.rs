//! The proxies through which a job's container reaches the outside.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use super::secrets::Secrets;
use crate::engine::{Engine, cli_config};

/// The variables, and their keys under `proxies` in the Docker CLI's `config.json`.
const SETTINGS: [(&str, &str); 4] = [
    ("HTTP_PROXY", "httpProxy"),
    ("HTTPS_PROXY", "httpsProxy"),
    ("NO_PROXY", "noProxy"),
    ("ALL_PROXY", "allProxy"),
];
/// Matches a loopback host, either in a URL or as a whole value in the form `HOST:PORT`.
pub static LOOPBACK: LazyLock<Regex> = LazyLock::new(|| {
    let host = r"(?:localhost|127\.[\d.]+|\[::1\])";
    Regex::new(&format!(r"(?<before>://|@){host}(?<after>[:/\s]|$)|^{host}(?<port>:\d+/?)$"))
        .expect("it is valid")
});

/// Adds the proxies for that engine to a job's variables. Returns where they were set, for a hint.
pub fn add_to(
    env: &mut BTreeMap<String, String>,
    secrets: &mut Secrets,
    engine: &Engine,
) -> Option<&'static str> {
    let variable = |name: &str| std::env::var(name).ok().filter(|_| engine.is_local());
    let proxies = Proxies::choose(&cli_config(), &engine.endpoint.to_string(), variable);
    proxies.env.values().for_each(|value| secrets.add_logins(value));
    env.extend(proxies.env);
    if engine.kind.is_docker_desktop {
        let proxies = env.iter_mut().filter(|(name, _)| name.to_uppercase().ends_with("_PROXY"));
        proxies.for_each(|(_, value)| *value = for_docker_desktop(value));
    }
    proxies.source
}

#[derive(Debug, Default)]
pub struct Proxies {
    pub env: BTreeMap<String, String>,
    /// Where the user set the proxies, to name in a hint.
    pub source: Option<&'static str>,
}

impl Proxies {
    /// Takes the proxies from the Docker CLI's `config`, as `docker run` does, or else from this machine's environment
    /// variables. The variables are meaningful only to a local engine, so `variable` must return `None` for a remote
    /// one.
    pub fn choose(config: &Value, engine: &str, variable: impl Fn(&str) -> Option<String>) -> Self {
        let proxies = &config["proxies"];
        let configured = proxies.get(engine).unwrap_or(&proxies["default"]);
        let both_cases = |name: &str| [name.to_owned(), name.to_lowercase()];
        let mut env = BTreeMap::new();
        for (name, key) in SETTINGS {
            let value = configured[key].as_str().filter(|value| !value.is_empty());
            env.extend(
                value.into_iter().flat_map(|value| both_cases(name).map(|name| (name, value.to_owned()))),
            );
        }
        if !env.is_empty() {
            return Self { env, source: Some("`proxies` in Docker's config.json") };
        }
        // ALL_PROXY is mostly SOCKS, which pip cannot use without a further package.
        let names = SETTINGS[..3].iter().flat_map(|(name, _)| both_cases(name));
        env.extend(names.filter_map(|name| Some((name.clone(), variable(&name)?))));
        Self { source: (!env.is_empty()).then_some("HTTPS_PROXY or HTTP_PROXY"), env }
    }
}

/// Replaces a loopback host with `host.docker.internal`. Docker Desktop runs containers in a virtual machine, where
/// this machine has that name.
pub fn for_docker_desktop(address: &str) -> String {
    LOOPBACK.replace_all(address, "${before}host.docker.internal${after}${port}").into_owned()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_engines_own_entry_comes_first_then_the_default_and_then_the_shell() {
        let config = json!({ "proxies": { "default": { "httpsProxy": "any" }, "tcp://m:2376": { "httpsProxy": "own" } } });
        let chosen = |config, engine| {
            Proxies::choose(config, engine, |_| Some("shell".into())).env["https_proxy"].clone()
        };
        assert_eq!(
            [
                chosen(&config, "tcp://m:2376"),
                chosen(&config, "unix:///s"),
                chosen(&Value::Null, "unix:///s")
            ],
            ["own", "any", "shell"]
        );
    }

    #[test]
    fn docker_desktop_reaches_this_machine_by_name() {
        assert_eq!(
            [
                "http://u:p@127.0.0.1:3128",
                "localhost:3128",
                "localhost,127.0.0.1",
                "http://localhost.example"
            ]
            .map(for_docker_desktop),
            [
                "http://u:p@host.docker.internal:3128",
                "host.docker.internal:3128",
                "localhost,127.0.0.1",
                "http://localhost.example"
            ]
        );
    }
}
