//! Parses just enough of pip's requirements format to tell what a file refers to. pip reads the rest.

use std::ops::Range;
use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::image::job::secrets::without_logins;

#[derive(Debug, PartialEq)]
pub enum Reference {
    /// Another requirements or constraints file, beside the one that names it.
    File(String),
    /// `--find-links`: beside the file if it is there, or else from the working directory.
    Links(String),
    /// A project, an archive or a local index, from the working directory.
    Path(String),
    Editable(String),
}

static VARIABLE: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\$\{([A-Z0-9_]+)\}").expect("it is valid"));
static COMMENT: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"(^|\s+)#.*").expect("it is valid"));
static PYCOMPSS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i)^pycompss\s*($|[\s\[(;@=<>~!])|[#&]egg=pycompss($|[\s\[&])").expect("it is valid")
});
/// Matches a source that cannot change: a commit, a tag that is a version, a hash, or a file whose name has a version.
static FIXED: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"@([0-9a-f]{7,64}|v?\d+(\.\d+)+\w*)($|[#\s;])|sha\d+[=:]|\d\.\d[^/]*\.(whl|zip|t[a-z.2]+)($|[#?\s;])|/[0-9a-f]{40}\b")
        .expect("it is valid")
});
const ARCHIVES: [&str; 9] =
    [".whl", ".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz", ".tar.xz", ".txz"];

pub fn is_archive(name: &str) -> bool {
    ARCHIVES.iter().any(|ending| name.to_lowercase().ends_with(ending))
}

pub struct Line {
    pub text: String,
    /// The numbers, from 0, of the file's lines that were joined into this one.
    pub numbers: Range<usize>,
}

/// The file's lines, joined where one ends in a backslash, and without comments or empty lines.
pub fn logical_lines(text: &str) -> Vec<Line> {
    let (mut lines, mut joined, mut first) = (Vec::new(), String::new(), 0);
    for (number, line) in text.lines().chain([""]).enumerate() {
        let is_comment = line.trim_start().starts_with('#');
        match line.strip_suffix('\\').filter(|_| !is_comment) {
            Some(start) => joined += start,
            None => {
                joined += if is_comment { "" } else { line };
                let text = COMMENT.replace(&std::mem::take(&mut joined), "").trim().to_owned();
                lines.push(Line { text, numbers: std::mem::replace(&mut first, number + 1)..number + 1 });
            }
        }
    }
    lines.retain(|line| !line.text.is_empty());
    lines
}

/// The text with those lines empty, so that pip's line numbers stay right.
pub fn without(text: &str, dropped: &[Line]) -> String {
    let mut lines: Vec<_> = text.split('\n').collect();
    for Line { numbers, .. } in dropped {
        lines.iter_mut().skip(numbers.start).take(numbers.len()).for_each(|line| *line = "");
    }
    lines.join("\n")
}

pub fn is_pycompss(line: &str) -> bool {
    PYCOMPSS.is_match(line)
}

/// Whether the line names a remote source whose content can change under the same URL: a branch, an archive with no
/// version in its name, or another requirements file.
pub fn has_mutable_source(line: &str) -> bool {
    let is_remote = line.split_whitespace().any(|word| word.contains("://") && !word.contains("file://"));
    let is_option = |starts: &[&str]| starts.iter().any(|start| line.starts_with(start));
    let is_fixed = FIXED.is_match(&without_logins(line)) && !line.contains("refs/heads/");
    let is_package = !line.starts_with('-') || is_option(&["-e", "--ed"]);
    is_remote && (is_package && !is_fixed || is_option(&["-r", "-c", "--requirem", "--cons"]))
}

/// A variable that is unset or empty stays as it is written.
pub fn expand(line: &str, mut value_of: impl FnMut(&str) -> Option<String>) -> String {
    let value = |found: &Captures<'_>| {
        value_of(&found[1]).filter(|value| !value.is_empty()).unwrap_or_else(|| found[0].to_owned())
    };
    VARIABLE.replace_all(line, value).into_owned()
}

/// The path of a location that is on this machine.
pub fn local(location: &str) -> Option<String> {
    match location.split_once(':') {
        Some((scheme, rest)) if scheme == "file" || scheme.ends_with("+file") => {
            let path = rest.split(['#', '?']).next()?;
            let path = path.strip_prefix("//localhost").or(path.strip_prefix("//")).unwrap_or(path);
            let path =
                if scheme == "file" { path } else { path.rsplit_once('@').map_or(path, |(path, _)| path) };
            Some(percent_encoding::percent_decode_str(path).decode_utf8_lossy().into_owned())
        }
        Some((scheme, _)) if scheme.chars().all(|c| c.is_ascii_alphanumeric() || c == '+') => None,
        _ => Some(location.to_owned()),
    }
}

/// The path in a requirement, without its extras and markers.
fn path_in(requirement: &str, is_editable: bool) -> Option<String> {
    let requirement = requirement.split(';').next()?.trim();
    let location = match requirement.split_once('@') {
        Some((name, url)) if !name.contains(['/', ':']) => url.trim(),
        _ => requirement,
    };
    let location =
        location.rsplit_once('[').filter(|_| location.ends_with(']')).map_or(location, |(it, _)| it);
    let is_path = location.contains(['/', ':']) || location.starts_with('.') || is_archive(location);
    local(location).filter(|_| is_path || is_editable)
}

pub fn references(line: &str) -> Vec<Reference> {
    if !line.starts_with('-') {
        let requirement = line.split(" -").next().unwrap_or_default();
        return path_in(requirement, false).map(Reference::Path).into_iter().collect();
    }
    let (mut words, mut found) = (shlex::split(line).unwrap_or_default().into_iter(), Vec::new());
    while let Some(word) = words.next() {
        let (option, attached) = match word.strip_prefix("--") {
            Some(_) => word.split_once('=').unwrap_or((&word, "")),
            None => word.split_at_checked(2).unwrap_or((&word, "")),
        };
        // pip accepts any unambiguous prefix of a long option.
        let is =
            |short, long: &str, least| option == short || option.len() >= least && long.starts_with(option);
        let reference: fn(&str) -> Option<Reference> = match option {
            _ if is("-r", "--requirement", 10) || is("-c", "--constraint", 6) => {
                |it| local(it).map(Reference::File)
            }
            _ if is("-f", "--find-links", 3) => |it| local(it).map(Reference::Links),
            _ if is("-e", "--editable", 4) => |it| path_in(it, true).map(Reference::Editable),
            _ if is("-i", "--index-url", 3) || is("--extra-index-url", "--extra-index-url", 4) => {
                |it| local(it).map(Reference::Path)
            }
            _ => continue,
        };
        let value = if attached.is_empty() { words.next().unwrap_or_default() } else { attached.to_owned() };
        found.extend(reference(&value).filter(|_| !value.is_empty()));
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_that_can_change_unseen_is_told_from_a_fixed_one() {
        let at = |end| format!("lib @ git+https://host/lib{end}");
        let token = format!("git+https://{}@host/lib@main", "a".repeat(40));
        let moving =
            [token, at(""), at("@main"), "https://host/main.zip".into(), "-r https://host/r.txt".into()];
        let fixed = [at("@0123abc"), at("@v1.2#egg=lib"), "https://host/a-1.0-py3-none-any.whl".into()];
        assert!(
            moving.iter().all(|line| has_mutable_source(line))
                && !fixed.iter().any(|line| has_mutable_source(line))
        );
        assert!(
            !["six", "-i https://host/simple", "git+file:///srv/lib@main"]
                .into_iter()
                .any(has_mutable_source)
        );
    }

    #[test]
    fn what_is_on_this_machine_is_found() {
        let text = "# -r no.txt \\\n-r base.txt  # why\n--requirement=../a.txt\n-cpins.txt\n-r https://host/r.txt\n\
                    --no-index --find-links 'my wheels'\n-f file:///srv/a%20b\n-f https://host/links\n\
                    numpy==1.0 \\\n  --hash=sha256:00 \\\n  --hash=sha256:11\nsix; python_version < '3/4'\n\
                    ./lib[extra] ; os_name == 'posix'\nlib-1-py3-none-any.whl\nlib @ file:///srv/lib.zip#sha256=0\n\
                    lib[a] @ git+https://u@host/lib@main\nhttps://u@host/lib.zip\ngit+file:///srv/lib@main\n\
                    -e .\n-e git+https://host/lib#egg=lib\n-i file:///srv/simple\n--extra-index-url https://host\n\
                    -f ${WHEELS}/${UNSET}\nlib===1!2\n-r";
        let lines = logical_lines(text);
        let found = lines
            .iter()
            .flat_map(|line| references(&expand(&line.text, |name| (name == "WHEELS").then(|| "w".into()))));
        insta::assert_snapshot!(found.map(|it| format!("{it:?}\n")).collect::<String>(), @r#"
        File("base.txt")
        File("../a.txt")
        File("pins.txt")
        Links("my wheels")
        Links("/srv/a b")
        Path("./lib")
        Path("lib-1-py3-none-any.whl")
        Path("/srv/lib.zip")
        Path("/srv/lib")
        Editable(".")
        Path("/srv/simple")
        Links("w/${UNSET}")
        "#);
    }
}
