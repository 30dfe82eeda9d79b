//! What the containers get besides their image, through their node's cache.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use super::rig::{Rig, write};
use crate::protocol::log::{Channel, EndReason};
use crate::protocol::provisioning::*;
use crate::protocol::{Failure, MASTER, wire};
use crate::transfer::pieces::Piece;
use crate::transfer::sum_of;

fn tar(entries: &[(&str, u32, &str)]) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (path, mode, content) in entries {
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(if path.ends_with('/') {
            tar::EntryType::Directory
        } else {
            tar::EntryType::Regular
        });
        header.set_mode(*mode);
        header.set_mtime(1_700_000_000);
        header.set_size(content.len() as u64);
        tar.append_pax_extensions([("mtime", &b"1700000000.25"[..])]).unwrap();
        tar.append_data(&mut header, path, content.as_bytes()).unwrap();
    }
    tar.into_inner().unwrap()
}

fn store_hashed_tar(volume: PathBuf, tar: Vec<u8>) {
    write(volume.join("packages"), [hex::encode(sum_of(&tar)).as_bytes(), b"\n", &tar].concat());
}

fn store_pieces(volume: PathBuf, list_name: &str, tar: Vec<u8>) {
    let mut list = Vec::new();
    for (number, bytes) in tar.chunks(1000).enumerate() {
        write(volume.join(number.to_string()), bytes);
        let piece = Piece { file: number.to_string(), size: bytes.len() as u64, sum: sum_of(bytes) };
        wire::write(&mut list, &Some(piece)).unwrap();
    }
    (0..2).for_each(|_| wire::end_list(&mut list).unwrap());
    write(volume.join("index/note"), "");
    write(volume.join("lists").join(list_name), list);
}

/// A rig with everything in the master's volumes, as the client leaves it. `nodes` has the directory that stands for
/// the disk of each container's node.
fn sent(run: &str, nodes: &[&Path]) -> Rig {
    let mut rig = Rig::new(nodes.len() as u32 - 1);
    let in_master = |volume: &str| rig.at(MASTER, volume);
    store_hashed_tar(in_master(SETUP_DIR), tar(&[("lib/tool", 0o755, "set up"), ("lib/.wh.old", 0o600, "")]));
    let packages = [("opt/runcompss-docker/key/module", 0o644, "installed"), ("app/built", 0o644, "")];
    store_hashed_tar(in_master(PACKAGES_DIR), tar(&packages));
    let context = [("app/", 0o1770, ""), ("app/input", 0o640, "sent"), ("app/mount/hidden", 0o644, "")];
    store_pieces(in_master(PIECES_DIR), run, tar(&context));
    store_pieces(in_master(&data_pieces_dir(0)), "list", tar(&[("x.csv", 0o644, "data")]));
    let data = ProvisionedData {
        hash: "hash".into(),
        list: "list".into(),
        data_volume: "volume".into(),
        target: "/app/x.csv".into(),
        file: Some("x.csv".into()),
    };
    for (name, node) in rig.names().iter().zip(nodes) {
        write(rig.at(name, "lib/old"), "");
        symlink(node, rig.at(name, WRITABLE_DIR)).unwrap();
        symlink(node, rig.at(name, DATA_FILES_DIR)).unwrap();
        symlink(node.join(CACHE_VOLUME), rig.at(name, CACHE_DIR)).unwrap();
    }
    let mounted = vec!["/app/mount".into()];
    rig.settings.provisioning =
        Some(Provisioning { run: run.into(), has_context: true, data: vec![data], mounted });
    rig
}

fn disks() -> [tempfile::TempDir; 2] {
    [(); 2].map(|()| tempfile::tempdir().unwrap())
}

const LOOK: &str = "stat -c '%a %.2Y' . input; ls . ../lib | xargs; cat input ../lib/tool ../opt/*/key/module x.csv; \
                    test -L ../opt/*/key && echo";
const SEEN: &str =
    "1770 1700000000.25\n640 1700000000.25\n.: built input x.csv ../lib: tool\nsentset upinstalleddata\n";

fn look_everywhere(rig: &mut Rig) {
    rig.start(&format!("{LOOK}; on 1 \"{LOOK}\"; on 2 \"{LOOK}\"")).ends(0, EndReason::Ended);
    // Ignore the context directory's mtime: the link to a `--data` file is created after that time has been set.
    let without_first =
        |text: &str| text.lines().filter(|it| !it.starts_with("1770 ")).collect::<Vec<_>>().join("\n");
    assert_eq!(without_first(&rig.text(Channel::Stdout)), without_first(&SEEN.repeat(3)));
    assert_eq!(rig.text(Channel::Stdout).matches("1770 ").count(), 3);
}

#[test]
fn all_is_in_place_before_the_start_and_a_rerun_needs_nothing_from_the_manager() {
    let disks = disks();
    let nodes = [0, 1, 1].map(|node| disks[node].path());
    let mut rig = sent("first", &nodes);
    look_everywhere(&mut rig);
    assert_eq!(rig.collect().1, ["built", "input"].map(Path::new));
    assert_eq!(rig.look("ls"), "built input");

    let mut rig = sent("second", &nodes);
    for volume in [PIECES_DIR, &data_pieces_dir(0)] {
        fs::remove_file(rig.at(MASTER, volume).join("0")).unwrap();
    }
    look_everywhere(&mut rig);
}

#[test]
fn a_nodes_damaged_copy_is_fetched_again() {
    let disks = disks();
    let nodes = [0, 1, 1].map(|node| disks[node].path());
    look_everywhere(&mut sent("first", &nodes));
    for entry in walkdir::WalkDir::new(nodes[1]).into_iter().map(Result::unwrap) {
        if ["pieces", "module", "x.csv"].iter().any(|name| entry.path().ends_with(name)) {
            write(entry.path(), "rot");
        }
    }
    look_everywhere(&mut sent("second", &nodes));
}

#[test]
fn a_damaged_or_missing_piece_is_never_used_and_the_next_run_is_told() {
    let data = data_pieces_dir(0);
    for (volume, file, is_missing) in [
        (PIECES_DIR, "0", false),
        (PIECES_DIR, "3", true),
        (PACKAGES_DIR, "packages", false),
        (SETUP_DIR, "packages", false),
        (&data, "1", false),
        (&data, "lists/list", true),
    ] {
        let disks = disks();
        let mut rig = sent("run", &[disks[0].path(), disks[1].path()]);
        let path = rig.at(MASTER, volume).join(file);
        if is_missing {
            fs::remove_file(&path).unwrap()
        } else {
            flip_a_bit(&path)
        }
        rig.start("echo ran").ends(Failure::Damaged.code(), EndReason::Image);
        let is_told = if file == "packages" {
            !path.exists()
        } else {
            rig.at(MASTER, volume).join("index/damaged").exists()
        };
        assert_eq!((rig.text(Channel::Stdout), is_told), (String::new(), true), "{volume}/{file}");
    }
}

#[test]
fn a_worker_reports_damage_that_the_masters_node_does_not_meet() {
    let disks = disks();
    sent("first", &[disks[0].path(); 2]).start("true").ends(0, EndReason::Ended);
    let mut rig = sent("second", &[disks[0].path(), disks[1].path()]);
    flip_a_bit(&rig.at(MASTER, PIECES_DIR).join("0"));
    assert_eq!(rig.start("true").exit_code("worker1"), Some(Failure::Damaged.code().into()));
    assert!(rig.at(MASTER, PIECES_DIR).join("index/damaged").exists());
}

fn flip_a_bit(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    bytes[100] ^= 1;
    write(file, bytes);
}
