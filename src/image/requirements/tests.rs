use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use super::*;
use crate::error::hint_of;

type Tree<'a> = [(&'a str, &'a str)];

/// Writes `files`, and plans the install of `app/r.txt` with the context `app`. A name that ends in a slash is a
/// folder, and the content `-> X` makes a link.
fn install_in(dir: &Path, files: &Tree<'_>, token: &str) -> Result<Install> {
    for (name, content) in files {
        let path = dir.join(name);
        fs::create_dir_all(if name.ends_with('/') { &path } else { path.parent().unwrap() })?;
        match content.strip_prefix("-> ") {
            Some(target) => symlink(target, path)?,
            None if name.ends_with('/') => {}
            None => fs::write(path, content)?,
        }
    }
    let context = dir.join("app").display().to_string().try_into()?;
    let variable = |name: &str| match name {
        "PIP_INDEX_URL" => Some(format!("https://ci:{token}@host/simple")),
        _ => (name == "LONG").then(|| "x".repeat(100_000)),
    };
    Install::of(Requirements::read(Path::new("app/r.txt"), dir, &context, &variable)?, &Value::Null)
}

fn install(files: &Tree<'_>) -> Result<Install> {
    install_in(tempfile::tempdir()?.path(), files, "token")
}

/// The number of keys that stay the same when the file is written, so 0 if nothing can be reused.
fn keys_kept(files: &Tree<'_>, name: &str, content: &str) -> usize {
    let dir = tempfile::tempdir().unwrap();
    let before = install_in(dir.path(), files, "token").unwrap().keys;
    let after = install_in(dir.path(), &[(name, content)], "the-next-token").unwrap().keys;
    before.iter().filter(|key| after.contains(key)).count()
}

/// The files that pip's container is given, relative to the test's directory.
fn given(files: &Tree<'_>) -> Vec<String> {
    let dir = tempfile::tempdir().unwrap();
    let (install, mut tar) = (install_in(dir.path(), files, "").unwrap(), tar::Builder::new(Vec::new()));
    install.files.append_to(&install.wanted, &mut tar).unwrap();
    let describe = |entry: io::Result<tar::Entry<'_, &[u8]>>| {
        let entry = entry.unwrap();
        let path = Path::new("/").join(entry.path().unwrap());
        let link = entry.link_name().unwrap().map(|target| format!(" -> {}", target.display()));
        format!("{}{}", path.strip_prefix(dir.path()).unwrap().display(), link.unwrap_or_default())
    };
    tar::Archive::new(&tar.into_inner().unwrap()[..]).entries().unwrap().map(describe).collect()
}

#[test]
fn only_what_chooses_packages_changes_the_key() {
    let files = [
        ("app/r.txt", "-r ../base.txt\n-f wheels\n./lib\n"),
        ("base.txt", "-r app/r.txt\nsix\n"),
        ("app/wheels/a-1-py3-none-any.whl", "one"),
        ("lib/setup.py", "one"),
        ("lib/.git/HEAD", "one"),
    ];
    assert_eq!(install(&files).unwrap().keys, install(&files).unwrap().keys, "wherever the files lie");
    for (name, content) in [
        ("base.txt", "\u{feff}-r app/r.txt\r\nsix\r\n"),
        ("app/wheels/run.log", "x"),
        ("app/main.py", "x"),
        ("lib/.git/logs/HEAD", "x"),
    ] {
        assert_eq!(keys_kept(&files, name, content), 2, "{name}");
    }
    assert_eq!(keys_kept(&files, "base.txt", "-r app/r.txt\nsix # again\n"), 0);
    for name in ["base.txt", "app/wheels/a-1-py3-none-any.whl", "app/wheels/b-1.tar.gz", "lib/a/b.py"] {
        assert_eq!(keys_kept(&files, name, "two"), 0, "{name}");
    }
    // Only the result of a build that did not read the git repository is reused.
    for name in ["lib/.git/refs/tags/v2", "lib/.git/index"] {
        assert_eq!(keys_kept(&files, name, "two"), 1, "{name}");
    }
}

#[test]
fn an_editable_project_has_a_key_for_its_build_files_one_for_its_data_and_one_for_its_modules() {
    let files = [
        ("app/r.txt", "-e app"),
        (
            "app/pyproject.toml",
            "file = ['deps/base.txt']\nversion = {attr = 'mine.info.NUMBER'}\npackages = ['mine']",
        ),
        ("app/deps/base.txt", "-r pins.txt"),
        ("app/deps/pins.txt", ""),
        ("app/mine/__init__.py", ""),
        ("app/mine/info.py", ""),
        ("app/mine/model.py", ""),
        ("app/main.py", ""),
        ("app/input.csv", ""),
    ];
    for (name, kept) in [
        ("deps/base.txt", 0),
        ("deps/pins.txt", 0),
        ("deps/new.txt", 0),
        ("mine/info.py", 0),
        ("mine/fast.pyx", 0),
        ("other/__init__.py", 0),
        ("input.csv", 1),
        ("run.log", 1),
        ("main.py", 2),
        ("mine/model.py", 2),
        ("mine/new.py", 2),
        ("mine/__pycache__/model.pyc", 3),
        ("mine.egg-info/PKG-INFO", 3),
        (".venv/pyvenv.cfg", 3),
    ] {
        assert_eq!(keys_kept(&files, &format!("app/{name}"), "changed"), kept, "{name}");
    }
    let watched = install(&files).unwrap().files.watched();
    let watched: Vec<_> =
        watched.iter().map(|(path, key)| (path.rsplit('/').next().unwrap(), *key)).collect();
    assert_eq!(watched, [("input.csv", 1), ("main.py", 2), ("model.py", 2)]);
}

#[test]
fn a_source_that_can_change_unseen_is_never_reused() {
    let files = [("app/r.txt", "lib @ git+https://host/lib@main")];
    assert_eq!(install(&files).unwrap().keys, [""; 0]);
    assert!(install(&files).unwrap().wanted.notes[0].contains("r.txt:1 names a source that can change"));
}

#[test]
fn pip_is_given_links_empty_folders_and_what_lies_outside_the_project() {
    let files = [
        ("app/r.txt", "./lib"),
        ("lib/pyproject.toml", "setuptools-scm"),
        ("lib/.dockerignore", ".git"),
        ("lib/.git/refs/", ""),
        ("lib/shared/tables/a.csv", ""),
        ("lib/pkg/tables", "-> ../shared/tables"),
        ("lib/pkg/far", "-> ../../far"),
        ("far/b.csv", ""),
        ("far/loop", "-> ."),
    ];
    let all = given(&files);
    for name in [
        "lib/.git/refs",
        "lib/pkg/tables -> ../shared/tables",
        "lib/shared/tables/a.csv",
        "lib/pkg/far/b.csv",
    ] {
        assert!(all.iter().any(|it| it == name), "{name} is not in {all:#?}");
    }
    assert_eq!(keys_kept(&files, "far/b.csv", "changed"), 0);

    let above =
        [("app/r.txt", "./app/lib"), ("app/lib/setup.py", "open('../VERSION')"), ("app/VERSION", "1")];
    assert!(given(&above).contains(&"app/VERSION".into()) && keys_kept(&above, "app/VERSION", "2") == 0);

    let work_tree = [
        ("app/r.txt", "./lib"),
        ("lib/setup.py", "use_scm_version"),
        ("lib/.git", "gitdir: ../.git/modules/lib"),
        (".git/modules/lib/HEAD", ""),
    ];
    assert!(given(&work_tree).contains(&".git/modules/lib/HEAD".into()));
}

#[test]
fn a_build_that_asks_git_gets_the_repository_around_it_but_nothing_private_or_stale() {
    let all = given(&[
        ("app/r.txt", "-e app"),
        ("app/pyproject.toml", "[tool.setuptools_scm]\nversion_file = 'pk/_version.py'"),
        ("app/pk/_version.py", "from an install here"),
        ("app/.dockerignore", "notes.txt"),
        ("app/notes.txt", ""),
        ("other/prod.env", ""),
        ("README.md", ""),
        (".git/HEAD", ""),
    ]);
    let has = |name: &str| all.iter().any(|it| it == name);
    assert!(has(".git/HEAD") && has("README.md"), "{all:#?}");
    assert!(!["app/notes.txt", "other/prod.env", "app/pk/_version.py"].into_iter().any(has), "{all:#?}");
}

#[test]
fn package_data_that_dockerignore_keeps_from_pip_is_named() {
    let files = [
        ("app/r.txt", "./lib"),
        ("lib/.dockerignore", "**/*.csv"),
        ("lib/a/__init__.py", ""),
        ("lib/a/t.csv", ""),
        ("lib/big.csv", ""),
    ];
    assert!(install(&files).unwrap().files.warnings[0].ends_with("from pip: a/t.csv"));
}

#[test]
fn pycompss_is_skipped_in_any_form_and_the_other_lines_keep_their_numbers() {
    for line in [
        "pycompss",
        "PyCOMPSs==3.3 \\\n --hash=sha256:00",
        "pycompss[a]>=3; os_name == 'posix'",
        "-e git+https://host/a#egg=pycompss",
    ] {
        let wanted = install(&[("app/r.txt", &format!("six\n{line}\npycompss-cli"))]).unwrap().wanted;
        let blank = "\n".repeat(line.lines().count());
        assert_eq!(wanted.texts().next().unwrap().1, &format!("six\n{blank}pycompss-cli"));
        assert!(wanted.notes.len() == 1 && wanted.notes[0].starts_with("r.txt:2: pycompss is skipped"));
    }
}

#[test]
fn what_cannot_work_is_refused_here_with_its_cure() {
    for (text, words) in [
        ("-r gone.txt", "app/gone.txt"),
        ("-e ../lib", "outside the context"),
        ("name: lab\ndependencies:\n  - numpy=1.26\n  - pip:\n    - six", "pip list --format=freeze"),
        ("numpy=1.26.4=py311h64a7726_0", "conda's list"),
        ("# Name  Version  Build  Channel\nnumpy   1.26.4   py311h64a7726_0   conda-forge", "conda list"),
        (
            "six==1.16\nnumpy @ file:///home/conda/feedstock_root/build_artifacts/numpy_1707225380409/work",
            "r.txt:2",
        ),
        ("six @ file:///tmp/build/80754af9/six_1644875935023/work", "conda built"),
        ("[project]\nname = 'a'\ndependencies = [\n  'six',\n]", "the one line `-e "),
        ("from setuptools import setup\nsetup()", "the one line `-e "),
        ("version = 1\n[[package]]\nname = 'six'\n[metadata]", "uv export"),
        ("[packages]\nsix = '*'", "pipenv requirements"),
        ("Package Version\n------- -------\nsix     1.16.0", "--format=freeze"),
        (&"${LONG}".repeat(50_000), "limit of 4 MiB"),
    ] {
        let error = install(&[("app/r.txt", text)]).err().unwrap();
        let log = format!("{error:#} {}", hint_of(&error).unwrap_or_default());
        assert!(log.contains(words), "{log}");
    }
    let valid = "name\nimport-linter\nsix == 1.16\nnumpy (>=1.2)\nlib @ file:///opt/in-the-base.whl\n";
    assert!(install(&[("app/r.txt", valid)]).is_ok());
}
