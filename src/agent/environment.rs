//! The variables that the application, its tasks and `exec` get.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use super::layout::Layout;
use super::processes::Processes;
use crate::protocol::{CPUS_VARIABLE, ENV_FILE};

/// COMPSs 4.0's images set its variables here, and not with `ENV`.
const COMPSS_PROFILE: &str = "/etc/profile.d/compss.sh";
/// Where we look for the image's programs, whatever `PATH` it sets.
const USUAL_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// Variables that set the size of thread pools. BLAS libraries, PyTorch and Arrow follow `OMP_NUM_THREADS`, which the
/// runtime lowers for each task that it starts.
const THREAD_COUNTS: [&str; 5] =
    ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "PYTHON_CPU_COUNT", "GOMAXPROCS"];

#[derive(Clone, Default)]
pub struct Environment(pub BTreeMap<OsString, OsString>);

pub fn is_program(path: &Path) -> bool {
    path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
}

/// Finds one of the image's own programs, skipping any link to the agent.
pub fn find_tool(layout: &Layout, name: &str) -> Option<PathBuf> {
    let usual = env::split_paths(USUAL_PATH).map(|directory| layout.at(directory));
    let all = usual.chain(env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect::<Vec<_>>());
    let is_ours = |path: &Path| path.canonicalize().is_ok_and(|path| path == layout.program());
    all.map(|directory| directory.join(name)).find(|path| is_program(path) && !is_ours(path))
}

fn pairs(bytes: &[u8]) -> impl Iterator<Item = (OsString, OsString)> {
    bytes.split(|byte| *byte == 0).filter_map(|pair| {
        let (name, value) = pair.split_at(pair.iter().position(|byte| *byte == b'=')?);
        Some((OsStr::from_bytes(name).into(), OsStr::from_bytes(&value[1..]).into()))
    })
}

impl Environment {
    /// The container's variables, and COMPSs's.
    pub fn of_image(layout: &Layout, bash: &Path, processes: &Processes) -> Self {
        let all = Self(env::vars_os().collect());
        match all.get("COMPSS_HOME").is_none() || all.find("runcompss").is_none() {
            true => all.after_script(&layout.at(COMPSS_PROFILE), bash, processes),
            false => all,
        }
    }

    /// The variables of `of_image`, overridden by the user's `--env` values.
    pub fn of_run(layout: &Layout, bash: &Path, processes: &Processes) -> Self {
        let mut all = Self::of_image(layout, bash, processes);
        all.0.extend(pairs(&fs::read(layout.given(ENV_FILE)).unwrap_or_default()));
        if let Some(cpus) = all.get(CPUS_VARIABLE).map(OsStr::to_owned) {
            THREAD_COUNTS.iter().for_each(|name| all.set_default(name, &cpus));
        }
        // Without a locale, Java cannot name a file that is not ASCII.
        if all.get("LC_ALL").or(all.get("LC_CTYPE")).is_none() {
            all.set_default("LANG", "C.UTF-8");
        }
        // Open MPI refuses root, and the containers have no other user.
        all.set_default("OMPI_ALLOW_RUN_AS_ROOT", "1");
        all.set_default("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1");
        // On a Swarm, eth1 is the external interface and has the same addresses on every node. MPI ranks that try it
        // hang.
        if all.get("OMPI_MCA_btl_tcp_if_exclude").is_none() {
            all.set_default("OMPI_MCA_btl_tcp_if_include", "eth0");
        }
        let mut path = layout.state("bin").into_os_string();
        path.extend([":".as_ref(), all.get("PATH").unwrap_or(USUAL_PATH.as_ref())]);
        all.0.insert("PATH".into(), path);
        all
    }

    /// Adds the variables that a login through sshd would also have. The run's own variables take precedence.
    pub fn for_login(&self, layout: &Layout, bash: &Path, processes: &Processes) -> Self {
        let mut all = Self::default();
        let usual = [("PATH", USUAL_PATH.as_ref()), ("USER", "root".as_ref()), ("LOGNAME", "root".as_ref())];
        for (name, value) in usual.into_iter().chain([("SHELL", bash), ("HOME", &self.home())]) {
            all.set_default(name, value);
        }
        all = all.after_script(&self.home().join(".bashrc"), bash, processes);
        for line in fs::read_to_string(layout.at("/etc/environment")).unwrap_or_default().lines() {
            let pair = line.trim_start_matches("export ").split_once('=');
            let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            all.0.extend(
                pair.filter(|it| is_name(it.0)).map(|it| (it.0.into(), it.1.replace('"', "").into())),
            );
        }
        all.0.extend(self.0.clone());
        all
    }

    /// Adds the variables that the script exports, if the script exists.
    fn after_script(mut self, script: &Path, bash: &Path, processes: &Processes) -> Self {
        if !script.is_file() {
            return self;
        }
        let mut command = self.command(bash);
        command.args(["--norc", "-c", r#"set --; . "$0" >/dev/null; command -p env -0"#]).arg(script);
        command.stdout(Stdio::piped()).stderr(Stdio::null());
        let mut printed = Vec::new();
        if let Some(Ok(child)) = processes.start(&mut command, drop) {
            child.stdout.map(|mut stdout| stdout.read_to_end(&mut printed));
        }
        let is_shells_own = |name: &OsString| ["_", "PWD", "OLDPWD", "SHLVL"].iter().any(|own| name == own);
        self.0.extend(pairs(&printed).filter(|(name, _)| !is_shells_own(name)));
        self
    }

    pub fn get(&self, name: &str) -> Option<&OsStr> {
        self.0.get(OsStr::new(name)).map(OsString::as_os_str)
    }

    pub fn set_default(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.0.entry(name.into()).or_insert_with(|| value.as_ref().into());
    }

    pub fn home(&self) -> PathBuf {
        self.get("HOME").unwrap_or("/root".as_ref()).into()
    }

    /// A program on the `PATH`.
    pub fn find(&self, name: &str) -> Option<PathBuf> {
        env::split_paths(self.get("PATH")?)
            .map(|directory| directory.join(name))
            .find(|path| is_program(path))
    }

    /// A command that has only these variables, and an empty stdin.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(&self.0).stdin(Stdio::null());
        command
    }
}
