//! Registry logins, found where the Docker CLI keeps them.

use std::sync::atomic::{AtomicU32, Ordering};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine as _};
use ring::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use serde_json::json;

use crate::support::registry::{PASSWORD, Registry};
use crate::support::servers::{pass_on, read_body, read_head, respond, serve};
use crate::support::*;

#[test]
#[ignore = "needs the lab"]
fn a_private_image_is_pushed_and_pulled_with_the_users_login() {
    let case = Case::new();
    let registry = Registry::private(&case);
    let (flags, cure) = (registry.flags(), format!("docker login {}", registry.host));
    case.add("app", "#!/bin/sh\necho ran")
        .gen_image(&flags)
        .exits(125)
        .says("there is none")
        .says("authentication required")
        .says(&cure);
    registry.log_in(&case, "wrong");
    // Packing a layer would fail first, for want of a place to put it.
    case.gen_image(&flags).env("TMPDIR", "/no/such/dir").exits(125).says("rejected your login").says(&cure);
    registry.log_in(&case, PASSWORD);
    case.sh("mv .docker elsewhere");
    let logged_in = |command: Cmd| command.env("DOCKER_CONFIG", case.path("elsewhere"));
    logged_in(case.gen_image(&flags)).ok();
    for on in [On::Swarm, On::Plain] {
        case.run(on, &flags).arg("./app").exits(125).says(&cure);
        assert_eq!(logged_in(case.run(on, &flags)).words("--w=3 ./app").ok().stdout(), "ran");
    }
}

#[test]
#[ignore = "needs the lab"]
fn the_login_in_docker_auth_config_comes_before_the_files() {
    let case = Case::new();
    let registry = Registry::private(&case);
    let variable = |password: &str| {
        json!({ "auths": { &registry.host: { "auth": BASE64_STANDARD.encode(format!("john:{password}")) } } })
            .to_string()
    };
    let push = |text: &str| case.gen_image(&registry.flags()).env("DOCKER_AUTH_CONFIG", text);
    registry.log_in(&case, "wrong");
    push(&variable(PASSWORD)).ok().never_said("warning");
    registry.log_in(&case, PASSWORD);
    push(&variable("wrong")).exits(125).says("DOCKER_AUTH_CONFIG");
    push(r#"{"auths": {"other.example": {"auth": "YTpi"}}}"#).ok().never_said("warning");
    push("{hunter2").ok().says("DOCKER_AUTH_CONFIG is ignored").never_said("hunter2");
}

#[test]
#[ignore = "needs the lab"]
fn credential_helpers_are_asked() {
    let case = Case::new();
    let registry = Registry::private(&case);
    let answer = json!({ "Username": "john", "Secret": PASSWORD });
    case.write(
        "bin/docker-credential-full",
        format!("#!/bin/sh\necho >> asked\n[ \"$1 $(cat)\" = 'get {}' ] && echo '{answer}'", registry.host),
    );
    case.write(
        "bin/docker-credential-empty",
        "#!/bin/sh\ncat >/dev/null; echo credentials not found in native keychain; exit 1",
    );
    let with = |config: serde_json::Value| {
        case.write(".docker/config.json", config.to_string()).gen_image(&registry.flags())
    };
    with(json!({ "credsStore": "full", "auths": { &registry.host: {} } })).ok();
    with(json!({ "credsStore": "empty", "credHelpers": { &registry.host: "full" } })).ok();
    case.write("asked", "")
        .run(On::Plain, &registry.flags())
        .words(&format!("--build --c={} /bin/true", case.name))
        .ok();
    assert_eq!(case.read("asked"), "\n", "a run asks once");
    with(json!({ "credsStore": "empty" })).exits(125).says("there is none");
    with(json!({ "credsStore": "gone" })).exits(125).says("docker-credential-gone is not installed");
    case.write(".docker/config.json", "{oops")
        .gen_image(&registry.flags())
        .exits(125)
        .says(".docker/config.json");
}

#[test]
#[ignore = "needs the lab"]
fn a_private_ca_comes_from_certs_d() {
    let (case, certs) = (Case::new(), lab::dir().join("certs"));
    let registry = Registry::start(
        &case,
        json!({ "http": { "tls": { "certificate": certs.join("server.pem"), "key": certs.join("server-key.pem") } } }),
    );
    let (flags, place) =
        (format!("--i={}/app", registry.host), format!(".docker/certs.d/{}/ca.crt", registry.host));
    case.gen_image(&flags).exits(125).says(&place);
    case.write(place, case.read(certs.join("ca.pem"))).gen_image(&flags).ok().says("@sha256:");
}

#[test]
#[ignore = "needs the lab"]
fn a_self_signed_certificate_comes_from_certs_d() {
    let case = Case::new();
    case.sh(&format!("openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=me -addext subjectAltName=IP:{HUB} -keyout key -out cert"));
    let registry =
        Registry::start(&case, json!({ "http": { "tls": { "certificate": "cert", "key": "key" } } }));
    case.write(format!(".docker/certs.d/{}/ca.crt", registry.host), case.read("cert"));
    case.gen_image(&format!("--i={}/app", registry.host)).ok().says("@sha256:");
}

/// Signs tokens, for the scopes asked, for john's password and for the identity token `refresh-me`.
fn token_service() -> std::net::SocketAddr {
    let certs = lab::dir().join("certs");
    let key = RsaKeyPair::from_pkcs8(
        PrivatePkcs8KeyDer::from_pem_file(certs.join("ca-key.pem")).unwrap().secret_pkcs8_der(),
    )
    .unwrap();
    let chain = [BASE64_STANDARD.encode(CertificateDer::from_pem_file(certs.join("ca.pem")).unwrap())];
    serve(HUB, move |client| {
        let head = read_head(&client)?;
        let body = String::from_utf8(read_body(&client, &head)?).unwrap();
        let query = if head.starts_with("POST") { &body } else { head.split([' ', '?']).nth(2).unwrap() };
        if !head.contains(&BASE64_STANDARD.encode(format!("john:{PASSWORD}")))
            && !body.contains("refresh_token=refresh-me")
        {
            return respond(
                &client,
                if head.starts_with("POST") { "400 Invalid Grant" } else { "401 Unauthorized" },
                "",
            );
        }
        let url = reqwest::Url::parse(&format!("http://token/?{query}")).unwrap();
        let scopes: Vec<_> =
            url.query_pairs().filter(|(key, _)| key == "scope").map(|(_, scope)| scope).collect();
        let access: Vec<_> = (scopes.join(" ").split(' ').map(|scope| scope.split(':').collect::<Vec<_>>()))
            .map(|parts| json!({ "type": parts[0], "name": parts[1], "actions": parts[2].split(',').collect::<Vec<_>>() }))
            .collect();
        let claims =
            json!({ "iss": "lab", "aud": "lab", "sub": "john", "exp": 1u64 << 33, "access": access });
        let signed = [json!({ "alg": "RS256", "x5c": chain }), claims]
            .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        let mut signature = vec![0; key.public().modulus_len()];
        key.sign(&RSA_PKCS1_SHA256, &ring::rand::SystemRandom::new(), signed.as_bytes(), &mut signature)
            .unwrap();
        let field = if head.starts_with("POST") { "access_token" } else { "token" };
        respond(
            &client,
            "200 OK",
            &json!({ field: format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)) }).to_string(),
        )
    })
}

#[test]
#[ignore = "needs the lab"]
fn bearer_tokens_come_from_a_password_or_an_identity_token() {
    let case = Case::new();
    let token = json!({
        "realm": format!("http://{}/token", token_service()), "service": "lab", "issuer": "lab",
        "rootcertbundle": lab::dir().join("certs/ca.pem"),
    });
    let registry = Registry::start(&case, json!({ "auth": { "token": token } }));
    registry.log_in(&case, "wrong");
    case.gen_image(&registry.flags()).exits(125).says("rejected your login");
    registry.log_in(&case, PASSWORD);
    case.gen_image(&registry.flags()).ok();

    let with_token = |token| {
        case.write(
            ".docker/config.json",
            json!({ "auths": { &registry.host: { "identitytoken": token } } }).to_string(),
        );
        case.gen_image(&format!(
            "{} --i={1}/john/second --image-base={1}/john/app",
            registry.flags(),
            registry.host
        ))
    };
    with_token("stale").exits(125).says("rejected your login");
    // The token covers the base's repository too, so its layers are mounted and not copied.
    with_token("refresh-me").ok().never_said("of the base image to");
}

#[test]
#[ignore = "needs the lab"]
fn a_helper_is_asked_again_when_its_token_expires_during_a_push() {
    let case = Case::new();
    case.write("bin/docker-credential-brief", "#!/bin/sh\ncat >/dev/null; echo >>asked\necho \"{\\\"Username\\\": \\\"john\\\", \\\"Secret\\\": \\\"$(wc -l <asked)\\\"}\"");
    case.write(".docker/config.json", r#"{"credsStore": "brief"}"#);
    for scheme in ["Basic", "Bearer"] {
        // The first token expires as the first layer is sent. A bearer token is the login that was shown for it.
        let valid = AtomicU32::new(1);
        let registry = serve("127.0.0.1", move |client| {
            let head = read_head(&client)?;
            if head.starts_with("PUT") {
                valid.store(2, Ordering::Relaxed);
            }
            let token = BASE64_STANDARD.encode(format!("john:{}", valid.load(Ordering::Relaxed)));
            if !head.contains(&token) {
                let challenge =
                    format!("WWW-Authenticate: {scheme} realm=\"http://{}/token\"", client.local_addr()?);
                read_body(&client, &head)?;
                respond(&client, &format!("401 Unauthorized\r\n{challenge}"), "")
            } else if head.starts_with("GET /token") {
                respond(&client, "200 OK", &json!({ "token": token }).to_string())
            } else {
                pass_on(client, &head, REGISTRY)
            }
        });
        case.write("asked", "").add("data", scheme).gen_image(&format!("--i={registry}/{}", case.name)).ok();
        assert_eq!(case.read("asked"), "\n\n");
    }
}
