//! Files into and out of the containers, by each route.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{fs, io};

use flate2::read::GzDecoder;

use super::rig::{Rig, write};
use crate::protocol::exec::{Directory, Purpose};
use crate::protocol::log::{Channel, EndReason, Frame};
use crate::protocol::{Handover, LOG_COPY, MASTER};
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
    let (remarks, asked) = rig.ends(0, EndReason::Ended).collect();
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
    let (_, asked) =
        rig.start("head -c 17M /dev/urandom >large; echo done").ends(0, EndReason::Ended).collect();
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
    rig.start("echo m >made; on 1 'echo 1 >theirs'").ends(0, EndReason::Ended);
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
    let listed = manifest::read(io::Cursor::new(rig.exec("worker1", purpose).output().unwrap().stdout));
    let mut listed: Vec<_> = listed.map(|entry| entry.map(|it| (it.path, it.kind)).unwrap()).collect();
    listed.sort_by_key(|(path, _)| path.clone());
    assert_eq!(
        listed[1..],
        [("small".into(), manifest::Kind::File { sum: Some(sum_of(b"1\n")), inode: None })]
    );

    let mut exec = rig.exec("worker1", Purpose::Pack { directory: Directory::Context });
    let mut packing =
        exec.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    packing.stdin.take().unwrap().write_all(b"./large\0./gone\0./small\0").unwrap();
    // The file is larger than all the buffers in between, so the agent is still reading it when it is truncated.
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
