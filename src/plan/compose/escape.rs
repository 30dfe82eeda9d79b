//! Escapes the compose model for Swarm and Compose, so that neither interprets the user's text, and keeps credentials
//! out of the compose file.

use std::sync::LazyLock;

use anyhow::Result;
use regex::Regex;
use serde_json::Value;

use super::Stack;

impl Stack {
    /// Swarm reads environment values and mounts as Go templates. Returns a copy of the stack in which they are
    /// escaped.
    pub fn for_swarm(&self) -> Self {
        let escape = |text: &mut String| *text = escape_template(text);
        let mut stack = self.clone();
        for service in stack.both_mut() {
            service.environment.values_mut().for_each(|setting| escape(&mut setting.value));
            service.env_file_values.values_mut().for_each(escape);
            service
                .volumes
                .iter_mut()
                .flat_map(|mount| [&mut mount.source, &mut mount.target])
                .for_each(escape);
        }
        for volume in stack.volumes.values_mut() {
            volume.driver_opts.values_mut().chain(volume.labels.values_mut()).for_each(escape);
        }
        stack
    }

    /// The file that `docker stack deploy` takes. It holds no key and no credential.
    pub fn to_yaml(&self) -> Result<String> {
        let mut tree = serde_json::to_value(self.for_swarm())?;
        self.make_safe(&mut tree, "", "");
        // Docker reads YAML 1.1, in which bare words such as `no` and `1_000` are not text.
        Ok(serde_saphyr::to_string_with_options(&tree, serde_saphyr::ser_options! { quote_all: true })?)
    }

    /// Escapes Compose's `$`, and takes out what may be a credential.
    fn make_safe(&self, tree: &mut Value, section: &str, name: &str) {
        match tree {
            Value::Array(items) => items.iter_mut().for_each(|item| self.make_safe(item, section, name)),
            Value::Object(fields) => {
                fields.iter_mut().for_each(|(key, value)| self.make_safe(value, name, key))
            }
            Value::String(text) => {
                let written = self
                    .unexpanded
                    .iter()
                    .find(|(value, _)| *value == text || escape_template(value) == *text);
                *text = match (section, written) {
                    ("labels" | "driver_opts", Some((_, written))) => written.clone(),
                    ("driver_opts", None) => mask_credentials(name, text).replace('$', "$$"),
                    _ => text.replace('$', "$$"),
                };
            }
            _ => {}
        }
    }
}

fn escape_template(text: &str) -> String {
    text.replace("{{", r#"{{"{{"}}"#)
}

fn mask_credentials(name: &str, value: &str) -> String {
    static SECRET: LazyLock<Regex> =
        LazyLock::new(|| Regex::new("(?i)pass|secret|token|key").expect("valid"));
    let mask = |option: &str| match option.split_once('=') {
        Some((name, _)) if SECRET.is_match(name) => format!("{name}=REDACTED"),
        _ => option.to_owned(),
    };
    if SECRET.is_match(name) {
        "REDACTED".into()
    } else {
        value.split(',').map(mask).collect::<Vec<_>>().join(",")
    }
}
