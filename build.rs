//! Builds the agent, which runs in the containers, as a static program for each Linux target that is installed.
//! `src/plan/agents.rs` puts the results into the client.
//!
//! `RUNCOMPSS_DOCKER_AGENTS=DIR` takes ready ones instead, called `agent-x86_64`, `agent-aarch64` and so on.

use std::error::Error;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use flate2::Compression;
use flate2::write::GzEncoder;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const PROGRAM: &str = "runcompss-docker-agent";
const READY_MADE: &str = "RUNCOMPSS_DOCKER_AGENTS";

fn main() -> Result<()> {
    for path in
        ["Cargo.toml", "Cargo.lock", "src/lib.rs", "src/bin", "src/agent", "src/protocol", "src/transfer"]
    {
        println!("cargo::rerun-if-changed={path}");
    }
    println!("cargo::rerun-if-env-changed={READY_MADE}");
    if !cfg!(feature = "client") {
        return Ok(());
    }
    if let Some(folder) = env::var_os(READY_MADE).filter(|folder| Path::new(folder).is_dir()) {
        println!("cargo::rerun-if-changed={}", folder.display());
    }
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let mut list = String::new();
    for (machine, processor) in include!("src/protocol/processors.in") {
        let program = match env::var_os(READY_MADE) {
            Some(folder) => {
                Some(Path::new(&folder).join(format!("agent-{machine}"))).filter(|it| it.exists())
            }
            None => build_if_installed(processor, &out)?,
        };
        let Some(program) = program else { continue };
        let packed = out.join(format!("agent-{machine}.gz"));
        let mut gzip = GzEncoder::new(fs::File::create(&packed)?, Compression::best());
        gzip.write_all(&fs::read(program)?)?;
        gzip.finish()?;
        list += &format!("({machine:?}, include_bytes!({packed:?})),");
    }
    if list.is_empty() {
        println!(
            "cargo::warning=this build has no agent, and so cannot start a run: see docs/reference/engines.md"
        );
    }
    Ok(fs::write(out.join("agents.rs"), format!("&[{list}]"))?)
}

/// musl comes first, since rustup ships all that it needs. glibc needs a linker and a static C library.
fn build_if_installed(processor: &str, out: &Path) -> Result<Option<PathBuf>> {
    let sysroot = Command::new(env::var("RUSTC")?).args(["--print", "sysroot"]).output()?.stdout;
    let installed = Path::new(str::from_utf8(&sysroot)?.trim()).join("lib/rustlib");
    // rustup changes this file when it adds a target.
    if installed.join("components").exists() {
        println!("cargo::rerun-if-changed={}", installed.join("components").display());
    }
    let targets = ["musl", "gnu"].map(|libc| format!("{processor}-unknown-linux-{libc}"));
    let Some(target) = targets.iter().find(|target| installed.join(target).is_dir()) else { return Ok(None) };
    let host = env::var("HOST")?;
    match build(target, *target == host, out) {
        Ok(program) => Ok(Some(program)),
        Err(error) => {
            let words = format!(
                "cannot build the agent for {target} ({error}); try `rustup target add {}`",
                targets[0]
            );
            if targets.contains(&host) {
                return Err(words.into());
            }
            println!("cargo::warning={words}");
            Ok(None)
        }
    }
}

fn build(target: &str, is_host: bool, out: &Path) -> Result<PathBuf> {
    // Beside `build/`, so that `cargo build` and `cargo test` share it.
    let folder = out.ancestors().nth(3).unwrap_or(out).join("agent");
    let mut flags = vec!["-Ctarget-feature=+crt-static".to_owned(), "-Crelocation-model=static".to_owned()];
    if target.ends_with("musl") {
        flags.extend(["-Clinker=rust-lld".to_owned(), "-Clink-self-contained=yes".to_owned()]);
    } else if !is_host {
        flags.push(format!("-Clinker={}-gcc", target.replace("-unknown", "")));
    }
    let mut cargo = Command::new(env::var("CARGO")?);
    cargo.args(["build", "--locked", "--profile=agent", "--no-default-features", "--features=agent"]);
    cargo.args(["--bin", PROGRAM, "--target", target, "--target-dir"]).arg(&folder);
    // The client's flags, such as `target-cpu=native`, and its features are not for the nodes.
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")).env_remove("RUSTC_WORKSPACE_WRAPPER");
    cargo.env("CARGO_BUILD_BUILD_DIR", &folder);
    for (name, _) in env::vars_os() {
        if ["CARGO_FEATURE_", "CARGO_CFG_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            cargo.env_remove(name);
        }
    }
    match cargo.status()? {
        status if status.success() => Ok(folder.join(target).join("agent").join(PROGRAM)),
        status => Err(format!("cargo ended with {status}").into()),
    }
}
