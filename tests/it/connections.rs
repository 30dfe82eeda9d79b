//! Reaching a manager, and each way of failing to.

use std::net::TcpStream;
use std::time::{Duration, Instant};

use crate::support::lab::{Change, unique_number};
use crate::support::servers::{forward, meddling};
use crate::support::*;

/// Starts `tls/` as a copy of the lab's files, and changes it with a script. There `sign DAYS`
/// issues cert.pem for key.pem, and `other_ca` makes a CA that the cluster does not know.
fn tls(case: &Case, script: &str) -> Cmd {
    case.sh(&format!(
        "rm -rf tls; cp -r $DOCKER_CERT_PATH tls; cd tls
         sign() {{ openssl req -new -key key.pem -subj /CN=me | openssl x509 -req -CA ${{2:-ca}}.pem -CAkey ${{2:-ca}}-key.pem -days $1 -out cert.pem ${{@:3}}; }}
         other_ca() {{ openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -keyout other-key.pem -out other.pem; }}
         {script}"
    ));
    case.manage(On::Swarm, "ps").env("DOCKER_CERT_PATH", case.path("tls"))
}

#[test]
#[ignore = "needs the lab"]
fn client_keys_connect_in_each_encoding() {
    let case = Case::new();
    for (make, header) in [
        ("genrsa -traditional -out key.pem 2048", "BEGIN RSA PRIVATE"),
        ("genpkey -algorithm RSA -out key.pem", "BEGIN PRIVATE"),
        ("ecparam -name prime256v1 -genkey -out key.pem", "BEGIN EC PRIVATE"),
    ] {
        tls(&case, &format!("openssl {make}; sign 5; grep -q '{header}' key.pem; sed -i 's/$/\\r/' *.pem"))
            .ok()
            .says("RUN");
    }
    case.manage(On::Swarm, "doctor")
        .env("DOCKER_CERT_PATH", case.path("tls"))
        .ok()
        .says("warn  ")
        .says("issue a new one");
}

#[test]
#[ignore = "needs the lab"]
fn each_wrong_tls_file_has_its_own_message() {
    let case = Case::new();
    for (script, message) in [
        ("rm ca.pem", "tls/ca.pem: No such file"),
        ("rm key.pem", "tls/key.pem: No such file"),
        ("rm key.pem; mkdir key.pem", "tls/key.pem: Is a directory"),
        ("echo text > cert.pem", "cert.pem holds no PEM certificate"),
        ("echo text > key.pem", "key.pem holds no usable private key"),
        ("openssl pkey -in server-key.pem -aes128 -passout pass:abcd -out key.pem", "key.pem is encrypted"),
        ("cp server-key.pem key.pem", "key.pem is not the key of the certificate"),
        ("sign -1", "cert.pem expired on"),
        ("other_ca; cp other.pem ca.pem", "is not signed by the CA in"),
        ("other_ca; sign 5 other", "refused the client certificate in"),
        ("rm cert.pem key.pem", "wants a client certificate"),
    ] {
        // The system trusts the lab's CA here, and that must not count.
        let said =
            tls(&case, script).env("SSL_CERT_FILE", lab::dir().join("certs/ca.pem")).exits(125).stderr();
        assert!(
            said.replace("\n  Caused by", "").contains(message) && said.contains("DOCKER_CERT_PATH"),
            "{script}: {said}"
        );
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_mismatch_with_the_server_has_its_own_message() {
    let case = Case::new();
    let ps = |address: String| case.rcd(&format!("ps --s={address}"));
    ps(forward("127.0.0.2", MANAGER).to_string()).exits(125).says("not for the name 127.0.0.2");
    ps(forward("127.0.0.1", &lab::socket(1)).to_string())
        .exits(125)
        .says("does not speak TLS")
        .says("unset DOCKER_TLS_VERIFY");
    ps(MANAGER.into())
        .env("DOCKER_TLS_VERIFY", "")
        .exits(125)
        .says("speaks TLS")
        .says("set DOCKER_TLS_VERIFY=1");
    ps(REGISTRY.into()).env("DOCKER_TLS_VERIFY", "").exits(125).says("does not answer like a Docker engine");

    let address = format!("127.0.0.1:{}", unique_number());
    _ = tls(&case, "echo subjectAltName=IP:127.0.0.1 > names; sign -1 ca -extfile names");
    let _server = case
        .command("openssl", &format!("s_server -www -accept {address} -cert tls/cert.pem -key tls/key.pem"))
        .spawn();
    eventually("the server to listen", || TcpStream::connect(&address).is_ok());
    ps(address).exits(125).says("the engine's certificate has expired");
}

#[test]
#[ignore = "needs the lab"]
fn a_manager_that_never_answers_is_given_up_on_and_named() {
    let (case, group) = (Case::new(), unique_number());
    let _silence = Change::firewall("hub", &format!("meta skgid {group} drop"));
    // `timeout` would exit 124. The kernel gives up on a connection only after two minutes.
    let began = Instant::now();
    case.command("timeout", &format!("30 runcompss-docker --w=1 --i=a/b --s={MANAGER} App"))
        .group(group)
        .exits(125)
        .says(MANAGER);
    assert!(began.elapsed() > Duration::from_secs(5), "a slow network is given its time");
}

#[test]
#[ignore = "needs the lab"]
fn plain_tcp_is_a_warning_beyond_loopback() {
    let case = Case::new();
    let ps = |host| {
        case.rcd(&format!("ps --s={}", forward(host, &lab::socket(1)))).env("DOCKER_TLS_VERIFY", "").ok()
    };
    ps(HUB).says("warning").says("plain TCP");
    ps("127.0.0.1").never_said("warning");
}

#[test]
#[ignore = "needs the lab"]
fn a_swarm_worker_is_refused_as_the_manager_and_serves_as_a_plain_engine() {
    let case = Case::new();
    case.rcd(&format!("ps --s={}", lab::socket(2)))
        .exits(125)
        .says("is a Swarm worker; its managers are 10.77.0.11");
    assert_eq!(case.rcd("ps --json").env("DOCKER_HOST", lab::socket(2)).ok().stdout(), "[]");
}

#[test]
#[ignore = "needs the lab"]
fn a_run_goes_through_a_docker_context_over_ipv6() {
    let case = Case::new();
    let (address, certs) = (forward("::1", MANAGER), lab::dir().join("certs").display().to_string());
    let bare = |command: Cmd| {
        command.env("DOCKER_HOST", "").env("DOCKER_TLS_VERIFY", "").env("DOCKER_CERT_PATH", "")
    };
    let files = format!("host=tcp://{address},ca={certs}/ca.pem,cert={certs}/cert.pem,key={certs}/key.pem");
    bare(case.command("docker", &format!("context create lab --docker {files}"))).ok();
    bare(case.rcd("doctor")).env("DOCKER_CONTEXT", "lab").ok().says("tcp://[::1]:");
    bare(case.rcd("ps")).env("DOCKER_CONTEXT", "gone").exits(125).says("the Docker context 'gone'");
    bare(case.command("docker", "context use lab")).ok();
    case.script("echo ran");
    assert_eq!(bare(case.rcd(&format!("--w=1 --i={} ./app", case.image()))).ok().stdout(), "ran");
}

#[test]
#[ignore = "needs the lab"]
fn a_run_goes_through_ssh() {
    let (case, port) = (Case::new(), unique_number());
    let key = case.path("key").display().to_string();
    case.sh("ssh-keygen -q -t ed25519 -N '' -f key; mkdir -p /run/sshd");
    let options = format!(
        "-o ListenAddress=127.0.0.1:{port} -o AuthorizedKeysFile={key}.pub -o StrictModes=no -o PidFile=none -o UsePAM=yes -o AllowUsers=root"
    );
    let _sshd = case
        .command("/usr/sbin/sshd", &format!("-D -e -f /dev/null -h {key} {options}"))
        .spawn()
        .says("listening");
    // ssh reads its settings from the account's real home, so they are given here.
    let settings = format!(
        "-F none -i {key} -o BatchMode=yes -o UserKnownHostsFile=/dev/null -o StrictHostKeyChecking=no -o LogLevel=ERROR"
    );
    case.write("bin/ssh", format!("#!/bin/sh\nexec /usr/bin/ssh {settings} \"$@\""))
        .script("echo ran | tee made");
    let address =
        |user| format!("--s=ssh://{user}@127.0.0.1:{port}{}", lab::socket(1).replace("unix://", ""));
    assert_eq!(case.run(On::Swarm, &address("root")).arg("./app").ok().stdout(), "ran");
    assert_eq!(case.result("CTX/made"), "ran\n");
    case.rcd("ps").arg(address("nobody")).exits(125).says("Permission denied");
}

#[test]
#[ignore = "needs the lab"]
fn a_connection_that_is_reset_at_each_kind_of_request_does_not_fail_the_run() {
    let case = Case::new();
    case.script("echo ran");
    for node in [1, 4] {
        let seen = std::sync::Mutex::new(std::collections::HashSet::new());
        let proxy = meddling("127.0.0.1", &lab::socket(node), move |line| {
            let kind = line.split('?').next().unwrap().to_owned();
            (!line.contains("/info") && seen.lock().unwrap().insert(kind)).then_some("reset")
        });
        assert_eq!(
            case.run(On::Swarm, &format!("--s={proxy} ./app")).env("DOCKER_TLS_VERIFY", "").ok().stdout(),
            "ran"
        );
    }
    case.assert_clean();
}
