//! `--dry-run`: the stack as files, for deploying by hand.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::launch::{Launch, announce};
use crate::engine::{Address, Endpoint};
use crate::plan::{Plan, Workload, agents};
use crate::report::Report;
use crate::run::preflight;

impl Launch {
    /// Returns the folder that it wrote. It connects to nothing.
    pub fn dry_run(&self, manager: Option<Address>, report: &Report) -> Result<PathBuf> {
        let context = self.image.context().context("--dry-run needs --c")?;
        let image = self.image.planned_name()?;
        let manager = Endpoint::choose(manager)?.to_string();
        let links = &preflight::links(&self.request, context);
        let workload = Workload {
            image: &image.to_string(),
            image_env: &[],
            context,
            links,
            manager: &manager,
            agents: agents::EMBEDDED,
        };
        let plan = Plan::manual(&self.request, &workload)?;
        announce(&plan, report);
        let dir = PathBuf::from(context.compose_name());
        let write = || {
            fs::create_dir_all(&dir)?;
            plan.files
                .iter()
                .chain(&plan.agent)
                .try_for_each(|(name, content)| fs::write(dir.join(name), content))
        };
        write().with_context(|| format!("cannot write {}", dir.display()))?;
        if !self.data.is_empty() {
            report.warn("a stack that is deployed by hand gets no --data; mount it with --compose-override");
        }
        if !self.request.env.is_empty() {
            report.note(
                r"the --env values are not written; before deploying by hand, run: printf '%s\0' NAME=VALUE ... >env",
            );
        }
        Ok(dir)
    }
}
