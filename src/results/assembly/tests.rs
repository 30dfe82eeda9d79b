use std::collections::BTreeMap;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use proptest::prelude::*;
use tar::EntryType;

use super::*;
use crate::seeded;
use crate::transfer::manifest::{Entry, Kind};
use crate::transfer::sum_of;

const THEIRS: &str = "as it ran";
/// The contents that this machine's copy of a file may have. Only the last matches the container's, and so may be used.
const OURS: [Option<&str>; 4] = [None, Some("short"), Some("edited on"), Some(THEIRS)];

fn unpack(archive: &[u8], root: &Path) -> Result<()> {
    let mut tree = Tree::new(root.to_owned())?;
    archive::read(archive, |path, item| tree.add(path, item)).map(|()| drop(tree.finish()))
}

fn files<'a>(all: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (path, content) in all {
        let mut header = tar::Header::new_gnu();
        header.set_mode(0o644);
        header.set_size(content.len() as u64);
        builder.append_data(&mut header, path, content).unwrap();
    }
    builder.into_inner().unwrap()
}

/// A file that holds `THEIRS`.
fn entry(path: &str, is_changed: bool, inode: Option<(u64, u64)>) -> Entry {
    let kind = Kind::File { sum: (!is_changed).then(|| sum_of(THEIRS.as_bytes())), inode };
    Entry { path: path.into(), kind, is_changed, mode: 0o644, modified: 7, size: THEIRS.len() as u64 }
}

fn manifest(entries: impl IntoIterator<Item = Entry>) -> Vec<u8> {
    let mut bytes = Vec::new();
    entries.into_iter().for_each(|entry| crate::protocol::wire::write(&mut bytes, &Some(entry)).unwrap());
    crate::protocol::wire::end_list(&mut bytes).map(|()| bytes).unwrap()
}

/// An assembly whose context is `app` and whose results folder is `results`, both under `disk`.
fn assembly(disk: &Path) -> Assembly {
    fs::create_dir_all(disk.join("app")).and_then(|()| fs::create_dir_all(disk.join("results"))).unwrap();
    Assembly::new(&disk.join("results"), &disk.join("app").display().to_string().try_into().unwrap(), None)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_gathered_files_come_in_any_order_and_again_and_only_proven_copies_are_used(
        ours in prop::collection::vec(prop::sample::select(&OURS[..]), 1..6),
        order in Just(vec![0, 1, 2, 3]).prop_shuffle(),
        cut in prop::option::of(any::<prop::sample::Index>()),
    ) {
        let disk = tempfile::tempdir().unwrap();
        let mut assembly = assembly(disk.path());
        let input: BTreeMap<_, _> = ours.iter().enumerate().map(|(index, it)| (format!("in{index}"), it)).collect();
        for (name, content) in &input {
            content.inspect(|content| fs::write(disk.path().join("app").join(name), content).unwrap());
        }
        let parts = [
            ("context.manifest", manifest(input.keys().map(|it| entry(it, false, None)).chain([entry("made", true, None)]))),
            ("context.tar", files([("made", THEIRS.as_bytes())])),
            ("workers/worker2.tar", files([("theirs", &b"2"[..])])),
            ("workers/worker10.tar", files([("theirs", &b"10"[..])])),
        ];
        let gathered = files(order.iter().map(|index| (parts[*index].0, &parts[*index].1[..])));
        if let Some(cut) = cut {
            prop_assert!(assembly.add_gathered(&gathered[..cut.index(gathered.len())]).is_err());
        }
        assembly.add_gathered(&gathered[..]).unwrap();

        let wanted = assembly.wanted(Part::Context).unwrap().unwrap();
        let lacking = input.iter().filter(|(_, it)| ***it != Some(THEIRS)).map(|(name, _)| Path::new(name));
        prop_assert!(wanted.files().eq(lacking));
        let answer = files(input.keys().map(String::as_str).chain(["unasked"]).map(|name| (name, THEIRS.as_bytes())));
        assembly.add_archive(Part::Context, &answer[..], Path::new("")).unwrap();

        let remarks = assembly.finish().unwrap();
        prop_assert!(remarks.refused.is_empty() && remarks.missing.is_empty() && remarks.warnings.len() == 1);
        let read = |path: &str| fs::read_to_string(disk.path().join("results").join(path)).unwrap_or_default();
        prop_assert!(input.keys().all(|name| read(&["app/", name].concat()) == THEIRS));
        prop_assert_eq!(["app/made", "app/theirs", "debug/workers/worker10/theirs", "app/unasked"].map(read), [THEIRS, "2", "10", ""]);
    }
}

#[test]
fn a_worker_whose_archive_leads_out_of_its_folder_costs_nothing_else() {
    let disk = tempfile::tempdir().unwrap();
    let mut assembly = assembly(disk.path());
    let hostile =
        archive(&["first", "../../../escaped"].map(|path| (EntryType::Regular, path.into(), String::new())));
    let gathered =
        [("workers/worker1.tar", &hostile[..]), ("workers/worker2.tar", &files([("good", &b"2"[..])]))];
    assembly.add_gathered(&files(gathered)[..]).unwrap();
    let refused = assembly.finish().unwrap().refused;
    assert!(
        matches!(&refused[..], [(name, why)] if name == "worker1" && why.contains("leads out of the results folder"))
    );
    let left = ["results/app/good", "results/app/first", "results/escaped", "results/debug/workers"];
    assert_eq!(left.map(|path| disk.path().join(path).exists()), [true, false, false, false]);
}

#[test]
fn a_file_with_two_names_is_asked_for_once_and_one_that_never_comes_is_named() {
    let disk = tempfile::tempdir().unwrap();
    let mut assembly = assembly(disk.path());
    let listed =
        manifest([entry("a", true, Some((1, 1))), entry("b", true, Some((1, 1))), entry("lost", true, None)]);
    assembly.add_gathered(&files([("context.manifest", &listed[..])])[..]).unwrap();
    assert!(assembly.wanted(Part::Context).unwrap().unwrap().files().eq(["a", "lost"].map(Path::new)));
    assembly.add_archive(Part::Context, &files([("a", THEIRS.as_bytes())])[..], Path::new("")).unwrap();
    assert_eq!(assembly.finish().unwrap().missing, ["lost"]);
    assert_eq!(disk.path().join("results/app/b").metadata().unwrap().nlink(), 2);
}

/// Writes names as they are; the tar crate's own setters refuse hostile ones.
fn archive(entries: &[(EntryType, String, String)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (kind, path, link) in entries {
        let content: &[u8] = if *kind == EntryType::Regular { b"written" } else { b"" };
        let mut header = tar::Header::new_gnu();
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_link_name_literal(link).unwrap();
        header.set_entry_type(*kind);
        header.set_mode(0o4777);
        header.set_size(content.len() as u64);
        header.set_cksum();
        builder.append(&header, content).unwrap();
    }
    builder.into_inner().unwrap()
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 1500, ..seeded() })]

    #[test]
    fn nothing_outside_the_folder_changes(entries in prop::collection::vec((
        prop::sample::select(&[EntryType::Regular, EntryType::Directory, EntryType::Symlink, EntryType::Link][..]),
        r"a|b|a/victim|a/new|b/victim|\.\./victim|OUT/victim|\.",
        r"\.\.|\.\./victim|OUT|OUT/victim|a|a/victim",
    ), 1..4)) {
        use std::os::unix::fs::MetadataExt;
        let outside = tempfile::tempdir().unwrap();
        let victim = outside.path().join("victim");
        fs::write(&victim, "untouched").unwrap();
        let state = || [outside.path(), &victim].map(|path| fs::metadata(path).unwrap().mode());
        let before = state();
        let absolute = |text: String| text.replace("OUT", outside.path().to_str().unwrap());
        let entries: Vec<_> = entries.into_iter().map(|(kind, path, link)| (kind, absolute(path), absolute(link))).collect();

        _ = unpack(&archive(&entries)[..], &outside.path().join("results"));

        prop_assert_eq!(fs::read_to_string(&victim).unwrap(), "untouched");
        prop_assert_eq!((state(), fs::metadata(&victim).unwrap().nlink()), (before, 1));
        prop_assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 2);
    }
}

#[test]
fn an_archive_cut_anywhere_is_an_error() {
    let whole = archive(&["./a/b", "./c"].map(|path| (EntryType::Regular, path.into(), String::new())));
    for length in (0..=whole.len()).step_by(128) {
        let root = tempfile::tempdir().unwrap();
        assert_eq!(unpack(&whole[..length], root.path()).is_ok(), length == whole.len(), "{length} bytes");
    }
}

#[test]
fn set_id_bits_are_dropped() {
    let root = tempfile::tempdir().unwrap();
    unpack(&archive(&[(EntryType::Regular, "tool".into(), String::new())])[..], root.path()).unwrap();
    assert_eq!(fs::metadata(root.path().join("tool")).unwrap().permissions().mode() & 0o7777, 0o777);
}
