use std::collections::BTreeMap;

use proptest::prelude::*;
use ring::digest::{SHA256, digest};

use super::*;
use crate::seeded;

const THEIRS: &str = "as it ran";
/// What this machine has under a name. The last is the only one that may be used.
const OURS: [Option<&str>; 4] = [None, Some("short"), Some("edited on"), Some(THEIRS)];

fn name(index: usize) -> String {
    format!("in/{index}")
}

/// The master's `list` and `sums`, for that many unchanged files.
fn listing(files: usize) -> (Vec<u8>, Vec<u8>) {
    let entries =
        (0..files).map(|index| format!("f 644 7 {} 1 0:{index} ./{}\0\0", THEIRS.len(), name(index)));
    let sum = format!("{}\n", &hex::encode(digest(&SHA256, THEIRS.as_bytes()))[..33]);
    (format!("d 755 7 0 2 0:0 ./in\0\0{}", entries.collect::<String>()).into(), sum.repeat(files).into())
}

fn archive(files: impl IntoIterator<Item = (String, Vec<u8>)>) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (path, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_mode(0o644);
        header.set_size(content.len() as u64);
        builder.append_data(&mut header, path, &content[..]).unwrap();
    }
    builder.into_inner().unwrap()
}

fn assembly(results: &Path, context: &Path) -> Assembly {
    Assembly::new(results, &context.display().to_string().try_into().unwrap()).unwrap()
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 300, ..seeded() })]

    #[test]
    fn a_head_start_that_ends_anywhere_leaves_only_the_masters_bytes(
        ours in prop::collection::vec(prop::sample::select(&OURS[..]), 1..6),
        cut in prop::option::of(any::<prop::sample::Index>()),
        has_list: bool,
    ) {
        let disk = tempfile::tempdir().unwrap();
        let (context, results) = (disk.path().join("app"), disk.path().join("results"));
        fs::create_dir_all(context.join("in")).unwrap();
        for (index, content) in ours.iter().enumerate() {
            content.inspect(|content| fs::write(context.join(name(index)), content).unwrap());
        }
        let (list, sums) = listing(ours.len());
        let mut assembly = assembly(&results, &context);

        _ = assembly.copy_ahead(&list[..cut.map_or(list.len(), |cut| cut.index(list.len()))], &false.into());
        if cut.is_none() {
            let alike = ours.iter().flatten().filter(|it| it.len() == THEIRS.len()).count();
            prop_assert_eq!(fs::read_dir(results.join("app/in")).unwrap().count(), alike);
        }
        let gathered = [("list".into(), list), ("sums".into(), sums)].into_iter().filter(|_| has_list);
        assembly.add_gathered(&archive(gathered)[..]).unwrap();
        let is_all_here = assembly.add_listed().unwrap().is_empty();
        prop_assert_eq!(is_all_here, has_list && ours.iter().all(|it| *it == Some(THEIRS)));
        let all: BTreeMap<_, _> = (0..ours.len()).map(|index| (name(index), THEIRS.into())).collect();
        assembly.add_requested(&archive(all.clone())[..], Path::new("")).unwrap();

        prop_assert_eq!(assembly.finish(std::iter::empty()).unwrap().warnings, [""; 0]);
        for (path, content) in all {
            prop_assert_eq!(fs::read(results.join("app").join(path)).unwrap(), content);
        }
    }
}

#[test]
fn a_head_start_copies_nothing_once_it_is_over_and_no_unchecked_copy_is_a_result() {
    let disk = tempfile::tempdir().unwrap();
    let (context, results) = (disk.path().join("app"), disk.path().join("results"));
    fs::create_dir_all(context.join("in")).unwrap();
    fs::write(context.join(name(0)), "edited on").unwrap();
    let (mut assembly, copy) = (assembly(&results, &context), results.join("app").join(name(0)));
    for is_over in [true, false] {
        assembly.copy_ahead(&listing(1).0[..], &is_over.into()).unwrap();
        assert_eq!(copy.exists(), !is_over);
    }
    assembly.finish(std::iter::empty()).unwrap();
    assert!(!copy.exists());
}

#[test]
fn a_list_that_is_cut_inside_an_entry_is_an_error() {
    let list = b"l 777 7 6 1 0:1 ./link\0target\0";
    for length in 1..=list.len() {
        let entries: Result<Vec<_>> = listing::read(&list[..length], io::empty()).collect();
        assert_eq!(entries.is_ok(), length == list.len(), "{length} bytes");
    }
}
