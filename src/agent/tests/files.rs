//! Files into and out of the containers, by each route.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{fs, io};

use flate2::read::GzDecoder;

use super::rig::{Rig, write};
use crate::protocol::log::{Channel, Frame, Why};
use crate::protocol::visit::{Directory, Purpose};
use crate::protocol::{Failure, Handover, LOG_COPY, MASTER, PACKAGES_DIR, PIECES_DIR, wire};
use crate::transfer::pieces::Piece;
use crate::transfer::{Hasher, Part, archive, manifest, sum_of};

#[test]
fn every_kind_of_change_comes_back_and_unchanged_input_does_not_travel() {
    let mut rig = Rig::new(2);
    for path in
        ["same", "edited here", "edited there", "inbox/deep/one", "a/whose", "b/whose", "closed/file", "tool"]
    {
        rig.add(path, &format!("{path}\n"));
    }
    write(rig.at("client", "app/edited here"), "EDITED HERE\n");
    rig.start(
        r#"head -c 17M /dev/urandom >large; ln large twin; echo small >small; mkdir -p ../logs; echo logged >../logs/log
           on 1 'mv inbox done; mv a swap; mv b a; mv swap b; chmod 700 closed; chmod 711 tool; mkdir -m 750 empty __pycache__'
           on 2 'echo new >"edited there"; touch -r same "edited there"; ln -s a//whose link; echo latin >$(printf "caf\351")
                 for n in $(seq 40); do echo $n | dd of=holes bs=1M seek=$n conv=notrunc status=none; done; truncate -s 1G holes; cksum <holes >sum
                 for n in $(seq 25); do mkdir $(printf %0200d 0); cd 0*; done; echo deep >file'"#,
    );
    let (remarks, asked) = rig.ends(0, Why::Ended).collect();
    assert_eq!(
        asked.iter().filter(|path| !path.ends_with("twin") && !path.ends_with("large")).collect::<Vec<_>>(),
        ["edited here"]
    );
    assert!(asked.len() == 2 && remarks.missing.is_empty() && remarks.refused.is_empty());
    assert!(
        matches!(&remarks.warnings[..], [only] if only.contains("refuses some paths")),
        "{:?}",
        remarks.warnings
    );
    assert_eq!(
        rig.look("cat same edited* small done/deep/one {a,b}/whose caf? ../debug/.COMPSs/log; find . -name file -exec cat {} + | sort"),
        "same edited here new small inbox/deep/one b/whose a/whose latin logged closed/file deep"
    );
    assert_eq!(
        rig.look("stat -c %a closed tool empty; stat -c %h twin; readlink link; ! ls -d __py*"),
        "700 711 750 2 a//whose"
    );
    assert_eq!(rig.look("cksum <holes | cmp - sum; echo $(($(stat -c %b holes) < 20000))"), "1");
}

#[test]
fn a_detached_master_saves_all_its_changes_and_its_log_outside_the_container() {
    let mut rig = Rig::new(1);
    rig.master.handover = Handover::Volume { is_detached: true };
    let (_, asked) = rig.start("head -c 17M /dev/urandom >large; echo done").ends(0, Why::Ended).collect();
    assert_eq!((asked, rig.look("stat -c %s large")), (Vec::<PathBuf>::new(), (17 << 20).to_string()));
    let (copy, mut decoder) =
        (fs::read_to_string(rig.at(MASTER, LOG_COPY)).unwrap(), crate::run::log::Decoder::default());
    let lines = copy.split_inclusive('\n').filter_map(|line| line.split_once("Z "));
    let frames: Vec<_> = lines.filter_map(|(_, line)| decoder.decode(line.as_bytes()).unwrap()).collect();
    assert!(frames.starts_with(&rig.frames));
}

#[test]
fn a_master_on_another_node_sends_the_changes_first_and_the_input_last() {
    let mut rig = Rig::new(1);
    rig.add("input", "as it ran\n");
    rig.master.handover = Handover::Log;
    fs::remove_file(rig.at("client", "app/input")).unwrap();
    rig.start("echo m >made; on 1 'echo 1 >theirs'").ends(0, Why::Ended);
    let archive = |channel| {
        let (bytes, mut hasher) = (rig.bytes(channel), Hasher::default());
        hasher.update(&bytes);
        assert!(rig.frames.contains(&Frame::ArchiveEnd { channel, sha256: Some(hasher.to_hex()) }));
        GzDecoder::new(io::Cursor::new(bytes))
    };
    let mut assembly = rig.assembly();
    assembly.add_gathered(archive(Channel::Gathered)).unwrap();
    assert!(assembly.wanted(Part::Context).unwrap().unwrap().files().eq([Path::new("input")]));
    assembly.add_archive(Part::Context, archive(Channel::Context), Path::new("")).unwrap();
    assert!(assembly.finish().unwrap().missing.is_empty());
    assert_eq!(rig.look("cat input made theirs"), "as it ran m 1");
    let mut last = rig.frames.iter().skip_while(|frame| **frame != Frame::ResultsSent);
    assert!(last.any(|frame| matches!(frame, Frame::Data(Channel::Context, _))));
}

#[test]
fn a_live_worker_lists_its_changes_with_their_hashes_and_names_a_file_that_shrinks_as_it_is_packed() {
    let mut rig = Rig::new(1);
    rig.add("input", "");
    rig.start("on 1 'echo 1 >small; head -c 40M /dev/zero >large'; echo; gate").await_output();
    let purpose = Purpose::Manifest { directory: Directory::Context, lists_shared_volumes: true };
    let listed = manifest::read(io::Cursor::new(rig.visit("worker1", purpose).output().unwrap().stdout));
    let mut listed: Vec<_> = listed.map(|entry| entry.map(|it| (it.path, it.kind)).unwrap()).collect();
    listed.sort_by_key(|(path, _)| path.clone());
    assert_eq!(
        listed[1..],
        [("small".into(), manifest::Kind::File { sum: Some(sum_of(b"1\n")), inode: None })]
    );

    let mut visit = rig.visit("worker1", Purpose::Pack { directory: Directory::Context });
    let mut packing =
        visit.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    packing.stdin.take().unwrap().write_all(b"./large\0./gone\0./small\0").unwrap();
    // No buffer on the way holds all of the file, so it is still being read.
    let (mut stdout, mut start, mut sizes) = (packing.stdout.take().unwrap(), [0; 1024], Vec::new());
    stdout.read_exact(&mut start).unwrap();
    write(rig.at("worker1", "app/large"), "");
    archive::read(start.chain(stdout), |_, item| {
        if let archive::Item::File(.., content) = item {
            sizes.push(io::copy(content, &mut io::sink())?);
        }
        Ok(())
    })
    .unwrap();
    assert_eq!(
        (sizes, packing.wait_with_output().unwrap().stderr),
        (vec![40 << 20, 2], b"torn: large\n".into())
    );
}

/// Leaves a context and packages in the master's volumes, as the client and pip do.
fn send(rig: &mut Rig) {
    let tar = |entries: &[(&str, u32, &str)]| {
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
    };
    let packages = tar(&[("lib/package", 0o644, "installed")]);
    write(
        rig.at(MASTER, PACKAGES_DIR).join("packages"),
        [hex::encode(sum_of(&packages)).as_bytes(), b"\n", &packages].concat(),
    );
    let (context, mut list) = (
        tar(&[("app/", 0o1770, ""), ("app/input", 0o640, "sent"), ("app/mount/hidden", 0o644, "")]),
        Vec::new(),
    );
    for (number, bytes) in context.chunks(1000).enumerate() {
        write(rig.at(MASTER, PIECES_DIR).join(number.to_string()), bytes);
        wire::write(
            &mut list,
            &Some(Piece { file: number.to_string(), size: bytes.len() as u64, sum: sum_of(bytes) }),
        )
        .unwrap();
    }
    wire::end_list(&mut list).unwrap();
    write(rig.at(MASTER, PIECES_DIR).join("index/note"), "");
    write(rig.at(MASTER, PIECES_DIR).join("lists/run"), list);
    (rig.settings.sent, rig.settings.mounted) = (Some("run".into()), vec!["/app/mount".into()]);
}

#[test]
fn a_sent_context_is_in_every_container_before_the_start_and_counts_as_unchanged() {
    let mut rig = Rig::new(1);
    send(&mut rig);
    let look = "stat -c '%a %.2Y' . input; ls; cat input ../lib/package; echo";
    rig.start(&format!("{look}; on 1 \"{look}\"")).ends(0, Why::Ended);
    assert_eq!(
        rig.text(Channel::Stdout),
        "1770 1700000000.25\n640 1700000000.25\ninput\nsentinstalled\n".repeat(2)
    );
    assert_eq!(rig.collect().1, [Path::new("input")]);
}

#[test]
fn a_damaged_or_missing_piece_is_never_used_and_the_next_run_is_told() {
    for (volume, file, is_missing) in
        [(PIECES_DIR, "0", false), (PIECES_DIR, "3", true), (PACKAGES_DIR, "packages", false)]
    {
        let mut rig = Rig::new(1);
        send(&mut rig);
        let path = rig.at(MASTER, volume).join(file);
        let mut bytes = fs::read(&path).unwrap();
        bytes[100] ^= 1;
        if is_missing { fs::remove_file(&path) } else { fs::write(&path, bytes) }.unwrap();
        rig.start("echo ran").ends(Failure::Damaged.code(), Why::Image);
        let told = [
            rig.at(MASTER, PIECES_DIR).join("index/damaged").exists(),
            !rig.at(MASTER, PACKAGES_DIR).join("packages").exists(),
        ];
        assert_eq!(
            (rig.text(Channel::Stdout), told),
            (String::new(), [volume == PIECES_DIR, volume == PACKAGES_DIR])
        );
    }
}
