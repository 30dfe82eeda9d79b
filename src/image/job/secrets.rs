//! Tracks the credentials that pip or a set-up script is given, so that they can be kept out of all output and stored
//! data.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex::Regex;

/// The `USER:PASSWORD` or the token in an address.
static LOGIN: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"(\w)://([^/\s]+)@").expect("it is valid"));
/// The minimum length of a secret. A shorter value is probably a version or a user name, and hiding it would garble
/// pip's output.
pub const SHORTEST: usize = 6;

#[derive(Debug, Clone, Default)]
pub struct Secrets(BTreeSet<String>);

impl Secrets {
    pub fn add(&mut self, secret: &str) {
        let decoded = percent_encoding::percent_decode_str(secret).decode_utf8_lossy().into_owned();
        self.0.extend([secret.to_owned(), decoded].into_iter().filter(|it| it.len() >= SHORTEST));
    }

    pub fn add_logins(&mut self, text: &str) {
        logins(text).filter(|login| !is_variable(login)).for_each(|login| self.add(login));
    }

    pub fn all(&self) -> Vec<String> {
        self.0.iter().cloned().collect()
    }

    pub fn hide(&self, text: &str) -> String {
        let mut longest_first: Vec<_> = self.0.iter().collect();
        longest_first.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        longest_first.into_iter().fold(without_logins(text), |text, secret| text.replace(secret, "****"))
    }
}

/// The secret in each URL's login: the password, or the user name if it stands alone, as a token does. The `git@` of an
/// ssh URL is not a secret.
fn logins(text: &str) -> impl Iterator<Item = &str> {
    LOGIN.captures_iter(text).filter_map(|found| {
        let (_, [scheme_end, login]) = found.extract();
        match login.split_once(':') {
            Some((token, "" | "x-oauth-basic")) => Some(token),
            Some((_, password)) => Some(password),
            None => (scheme_end != "h").then_some(login),
        }
    })
}

/// Whether the text holds a literal login, as opposed to a variable that stands for one.
pub fn has_login(text: &str) -> bool {
    logins(text).any(|login| !is_variable(login))
}

/// Whether the login is a variable reference: `${TOKEN}`, or `$TOKEN` as a script may write it.
fn is_variable(login: &str) -> bool {
    let name = login.trim_matches('"').strip_prefix('$');
    name.is_some_and(|name| {
        name.starts_with('{')
            || name.bytes().all(|it| it.is_ascii_uppercase() || it.is_ascii_digit() || it == b'_')
    })
}

/// Masks the login in each URL. Cache keys use the masked text, since a CI job's token changes every time while the
/// packages stay the same.
pub fn without_logins(text: &str) -> String {
    LOGIN.replace_all(text, "$1://****@").into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logins_are_found_and_hidden_in_any_form() {
        let mut secrets = Secrets::default();
        secrets.add_logins(
            "https://john:p%40ss-word@host/simple https://just-a-token@host git+ssh://git@host/a@main",
        );
        assert_eq!(
            secrets.hide("401 for https://x:y@host/a, with p@ss-word or just-a-token, as john"),
            "401 for https://****@host/a, with **** or ****, as john"
        );
        assert!(has_login("-i https://a:b@host") && has_login("# git+https://token@host/a"));
        assert!(!has_login("-i https://a:${TOKEN}@host\ngit+ssh://git@host/a\ngit+https://host/a@main"));
    }
}
