//! The built agent, as ordinary processes on loopback. These need neither Docker nor root.

mod files;
mod provisioning;
mod rig;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::Signal;

use super::connection::{self, CONNECT_TIMEOUT, Connection, Key};
use super::layout::Layout;
use super::processes::Process;
use crate::protocol::exec::{Purpose, REFUSED, Terminal};
use crate::protocol::link::Request;
use crate::protocol::log::{Channel, Counts, EndReason, Frame};
use crate::protocol::{FILES_DIR, Failure, KEY_FILE, MASTER, Role};
use crate::run::log::TaskOutput;
use rig::{Rig, TIMEOUT, write};

#[test]
fn output_and_the_code_come_back_byte_for_byte_and_the_workers_follow_the_master() {
    let mut rig = Rig::new(2);
    let noise: Vec<_> =
        (0..300_000u32).map(|number| (number.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    write(rig.at(MASTER, "app/noise"), &noise);
    rig.start("cat noise; setsid sleep 1000 & printf 'no end' >&2; exit 42").ends(42, EndReason::Ended);
    assert!(rig.bytes(Channel::Stdout) == noise && rig.text(Channel::Stderr) == "no end");
    assert_eq!(
        rig.names().iter().map(|name| rig.exit_code(name)).collect::<Vec<_>>(),
        [Some(42), Some(0), Some(0)]
    );
}

#[test]
fn ssh_passes_streams_and_codes_to_and_between_workers_with_the_runs_variables() {
    let mut rig = Rig::new(2);
    for name in rig.names() {
        write(rig.at(&name, FILES_DIR).join("env"), "COLOUR=a 'b'\n$c\0odd.name=1\0");
        write(
            rig.at(&name, "/etc/profile.d/compss.sh"),
            "echo Hello; export COMPSS_HOME=/opt/COMPSs COLOUR=grey",
        );
    }
    rig.start(
        r#"seq 300000 | ssh '-o BatchMode=yes' '-p 22' worker1 ssh root@worker2 cat | cmp - <(seq 300000) && echo same
           ssh -n worker2 'echo "$COLOUR" $COMPSS_HOME $(<etc/hostname); cat; echo aside >&2; exit 7' <<<unread; echo $?
           ssh worker1 'ssh master pwd' | grep -o 'master$'; ssh -tt worker1 'test -t 1 && echo terminal' | tr -d '\r'"#,
    );
    rig.ends(0, EndReason::Ended);
    assert_eq!(rig.text(Channel::Stdout), "same\na 'b'\n$c /opt/COMPSs worker2\n7\nmaster\nterminal\n");
    assert_eq!(rig.text(Channel::Stderr), "aside\n");
}

#[test]
fn ssh_waits_for_a_stdout_that_does_not_block() {
    let mut rig = Rig::new(1);
    rig.start("echo; gate").await_output();
    let (mut ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let mut ssh = std::process::Command::new(rig.at(MASTER, "runcompss-docker-agent/bin/ssh"));
    ssh.args(["worker1", "head -c 20M /dev/zero"])
        .stdin(Stdio::null())
        .stdout(std::os::fd::OwnedFd::from(theirs));
    let mut running = ssh.spawn().unwrap();
    drop(ssh);
    assert_eq!(std::io::copy(&mut ours, &mut std::io::sink()).unwrap(), 20 << 20);
    assert!(running.wait().unwrap().success());
}

#[test]
fn a_worker_with_another_key_never_joins_and_noise_upsets_nothing() {
    let mut rig = Rig::new(2);
    write(rig.at("worker2", FILES_DIR).join(KEY_FILE), "another run's secret");
    rig.master.min_workers = Some(1);
    rig.start("echo; gate; ssh worker2 true; echo $?").await_output();
    for noise in [&b"SSH-2.0-OpenSSH\r\n"[..], &[0xff; 70_000], &[0, 0]] {
        let mut stream = TcpStream::connect(("127.0.0.1", rig.settings.port)).unwrap();
        _ = stream.write_all(noise).and_then(|()| stream.shutdown(std::net::Shutdown::Write));
        assert_eq!(stream.read(&mut [0; 9]).unwrap_or(0), 0);
    }
    rig.signal("worker2", Signal::KILL).exit_code("worker2");
    rig.settings.start_timeout = 1;
    rig.launch("worker2", Role::Worker(Default::default()), &[]);
    assert_eq!(rig.exit_code("worker2"), Some(Failure::NoMaster.code().into()));
    rig.open_gate().ends(0, EndReason::Ended);
    assert_eq!(
        rig.text(Channel::Stdout) + &rig.text(Channel::Stderr),
        "\n255\nssh: worker2 is not connected to the master now\n"
    );
}

#[test]
fn a_connection_shows_nothing_of_its_content_and_takes_no_altered_byte() {
    let rig = Rig::new(0);
    let key = Key::read(&Layout { root: rig.at(MASTER, "") }).unwrap();
    let [server, relay] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let ([behind, address], (heard, all_heard)) =
        ([&server, &relay].map(|it| it.local_addr().unwrap()), std::sync::mpsc::channel());
    connection::listen(server, key.clone(), move |mut connection, request| {
        _ = heard.send((format!("{request:?}"), connection.receiver.receive::<String>().is_ok()));
    });
    let client = thread::spawn(move || {
        let mut connection =
            Connection::open(address, &key, &Request::Locate("private words".into()), CONNECT_TIMEOUT)
                .unwrap();
        connection.sender.send(&"more private words").unwrap();
    });
    let (mut front, mut back) = (relay.accept().unwrap().0, TcpStream::connect(behind).unwrap());
    let (mut first, mut second, mut rest) = ([0; 50], [0; 50], Vec::new());
    front.read_exact(&mut first).and_then(|()| back.write_all(&first)).unwrap();
    back.read_exact(&mut second).and_then(|()| front.write_all(&second)).unwrap();
    front.read_to_end(&mut rest).unwrap();
    assert!(!String::from_utf8_lossy(&rest).contains("private"));
    *rest.last_mut().unwrap() ^= 1;
    back.write_all(&rest).unwrap();
    assert_eq!(all_heard.recv().unwrap(), (r#"Locate("private words")"#.into(), false));
    client.join().unwrap();
}

#[test]
fn a_stop_reaches_the_whole_process_group_and_what_it_then_saves_comes_back() {
    for (signal, code, why) in [
        (None, 143, EndReason::Stopped),
        (Some(Signal::USR1), 143, EndReason::Stopped),
        (Some(Signal::TERM), 125, EndReason::Evicted),
    ] {
        let mut rig = Rig::new(1);
        rig.start("on 1 'echo 1 >theirs'; (trap 'sleep 0.3; echo saved >last; exit' TERM; echo; exec &>/dev/null; gate) & wait");
        match (rig.await_output(), signal) {
            (rig, Some(signal)) => _ = rig.signal(MASTER, signal),
            (rig, None) => rig.launch("stop", Role::Stopper, &[]),
        }
        rig.ends(code, why).collect();
        assert_eq!(rig.look("cat theirs last"), "1 saved");
    }
}

#[test]
fn a_killed_worker_is_reported_and_comes_back_with_its_changes() {
    let mut rig = Rig::new(1);
    rig.start("on 1 'echo 1 >before'; echo; gate; on 1 'echo 2 >after'").await_output();
    rig.signal("worker1", Signal::KILL)
        .await_frame(|frame| *frame == Frame::Lost("worker1".into()))
        .frames
        .clear();
    rig.launch("worker1", Role::Worker(Default::default()), &[]);
    rig.await_frame(|frame| matches!(frame, Frame::Ready { .. }))
        .open_gate()
        .ends(0, EndReason::Ended)
        .collect();
    assert_eq!(rig.look("cat before after"), "1 2");
}

#[test]
fn the_runtimes_process_is_told_from_a_tasks_server_however_soon_memory_runs_out() {
    for (victim, is_idle) in [("runtime", true), ("task", false)] {
        let mut rig = Rig::new(1);
        write(rig.at("worker1", "/sys/fs/cgroup/memory.events"), "oom_kill 0");
        write(
            rig.at("worker1", "listen.pl"),
            r#"use IO::Socket::INET; $socket = IO::Socket::INET->new(Listen => 1, LocalAddr => "127.0.0.1") or die;
               print $$; close STDOUT; sleep 100"#,
        );
        // The worker's agent is paused meanwhile, so that it sees the kill and its count together.
        rig.start(&format!(
            r#"ssh worker1 'cat <(perl listen.pl 2>/dev/null) >runtime'
               ssh worker1 'cat <(perl listen.pl 2>/dev/null) >task; kill -STOP $PPID
                            echo oom_kill 1 >sys/fs/cgroup/memory.events; kill -9 $(<{victim}); kill -CONT $PPID'
               gate"#
        ));
        rig.await_frame(|frame| *frame == Frame::OutOfMemory("worker1".into()));
        if is_idle {
            rig.await_frame(|frame| *frame == Frame::Idle("worker1".into()));
        }
        rig.open_gate().await_frame(|frame| *frame == Frame::End);
        assert_eq!(rig.frames.contains(&Frame::Idle("worker1".into())), is_idle, "{:?}", rig.events());
    }
}

#[test]
fn what_an_image_lacks_is_its_containers_exit_code() {
    let mut rig = Rig::new(1);
    rig.settings.python = Some("no-such-python".into());
    rig.names().iter().for_each(|name| write(rig.at(name, "/opt/COMPSs/Runtime/adaptors/CommAgent/jar"), ""));
    rig.start("true").ends(76, EndReason::Image);
    assert_eq!(rig.exit_code("worker1"), Some(76));
    assert_eq!(
        Failure::of_code(76),
        Some(Failure::Lacks(crate::protocol::MissingParts { nio_adaptor: true, python: true }))
    );
}

#[test]
fn tasks_output_the_progress_and_a_worker_that_the_runtime_gives_up_on_reach_the_log() {
    let mut rig = Rig::new(2);
    rig.start(
        r#"job() { ssh worker1 "d=tmp/worker1/0/worker1/jobs; mkdir -p \$d; $2 >>\$d/$1"; }
           job job1_NEW.out 'printf "first\nha"'; gate; job job1_NEW.out 'echo lf'; job job2_NEW.err 'seq 20000'
           mkdir -p ../logs/app_01/monitor; printf '%s\n' '<TotalCount>16</TotalCount>' '<Completed>4</Completed>' '<Resource id="w">' \
               '<Action>ExecutionAction</Action>'{,} '</COMPSsState>' >../logs/app_01/monitor/COMPSs_state.xml
           echo '[TIMEOUT]: Could not start the NIO worker on resource worker2.' >&2; until [ -e ~/end ]; do sleep 0.02; done"#,
    );
    rig.await_frame(|frame| matches!(frame, Frame::Tasks(..))).open_gate();
    rig.await_frame(|frame| *frame == Frame::Unstarted("worker2".into()));
    write(rig.at(MASTER, "end"), "");
    rig.ends(0, EndReason::Ended);
    assert!(rig.frames.contains(&Frame::Progress(Counts {
        known: 16,
        done: 4,
        running: 2,
        busy_workers: 1
    })));
    let mut tasks = TaskOutput::default();
    let lines = rig.frames.iter().flat_map(|it| {
        if let Frame::Tasks(worker, records) = it { tasks.add(worker, records) } else { Vec::new() }
    });
    let numbers: String = (1..=20_000).map(|number| format!("worker1 job2 err: {number}\n")).collect();
    assert!(lines.eq(format!("worker1 job1 out: first\nworker1 job1 out: half\n{numbers}").bytes()));
}

#[test]
fn exec_runs_in_the_context_can_be_ended_and_is_refused_once_the_run_has_ended() {
    let mut rig = Rig::new(2);
    rig.start("ssh worker1 'sleep 1000 &>/dev/null & echo $!'; gate").await_output();
    let task = rig.text(Channel::Stdout).trim().parse().unwrap();
    let run = |words: &[&str], terminal| Purpose::Run {
        token: "t".into(),
        words: words.iter().map(|it| it.to_string()).collect(),
        terminal,
    };
    let said = |rig: &Rig, container, purpose| {
        let done = rig.exec(container, purpose).output().unwrap();
        (done.status.code().unwrap(), String::from_utf8([done.stdout, done.stderr].concat()).unwrap())
    };
    let long = "x".repeat(100_000);
    assert_eq!(
        said(
            &rig,
            "worker1",
            run(&["bash", "-c", "echo ${PWD##*/} ${#0} ${#1}; kill -9 $$", &long, &long], None)
        ),
        (137, "app 100000 100000\n".into())
    );
    assert_eq!(said(&rig, MASTER, run(&["no-such-program"], None)).0, 127);
    let terminal = Terminal { kind: "vt100".into(), rows: 30, columns: 100 };
    assert_eq!(
        said(&rig, MASTER, run(&["sh", "-c", "echo $TERM $(stty size) >/dev/tty"], Some(terminal))),
        (0, "vt100 30 100\r\n".into())
    );

    let mut asleep = rig
        .exec("worker1", run(&["sh", "-c", "echo; sleep 1000"], None))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    asleep.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    assert_eq!(said(&rig, "worker1", Purpose::Terminate { token: "t".into() }).0, 0);
    assert_eq!(asleep.wait().unwrap().code(), Some(143));

    // Pausing worker2 keeps the master waiting for that worker's changes.
    rig.signal("worker2", Signal::STOP).open_gate().await_frame(|frame| *frame == Frame::Gathering);
    // A worker kills its tasks once it knows of the end.
    let began = Instant::now();
    while Process::find(task).is_some() {
        assert!(began.elapsed() < TIMEOUT, "worker1 has not killed its task");
        thread::sleep(Duration::from_millis(10));
    }
    for container in [MASTER, "worker1"] {
        let (code, words) = said(&rig, container, run(&["touch", "late"], None));
        assert!(code == i32::from(REFUSED) && words.contains("the run has ended"), "{code} {words}");
    }
    rig.signal("worker2", Signal::KILL).ends(0, EndReason::Ended);
    assert!(
        rig.frames.contains(&Frame::Uncollected("worker2".into()))
            && !fs::exists(rig.at(MASTER, "app/late")).unwrap()
    );
}
