//! `runcompss-docker doctor`: prints one line for each check, with a hint on how to fix a problem.

use std::time::Duration;

use anyhow::Result;
use console::style;

use crate::cli::{User, print_data};
use crate::engine::{Address, Endpoint};
use crate::error::hint_of;
use crate::names::ImageRef;
use crate::run::commands::doctor::{self, Check};
use crate::run::{FAILED, Outcome, Signal};

pub(in crate::cli) async fn main(
    manager: Option<Address>,
    image: Option<ImageRef>,
    insecure_registries: Vec<String>,
    start_timeout: Option<Duration>,
    user: &User,
) -> Result<Outcome> {
    let mut failures = 0;
    let mut show = |checks: Vec<Check>| {
        user.report.clear();
        checks.into_iter().try_for_each(|check| {
            let (label, words, cure) = match check {
                Check::Good(words) => (style("ok  ").green(), words, None),
                Check::Doubtful(doubt) => (style("warn").yellow(), doubt.message, Some(doubt.hint)),
                Check::Bad(error) => {
                    failures += 1;
                    (style("FAIL").red(), format!("{error:#}"), hint_of(&error).map(str::to_owned))
                }
            };
            print_data(&format!(
                "{label}  {words}{}",
                cure.map(|cure| format!("\n      hint: {cure}")).unwrap_or_default()
            ))
        })
    };
    let examine = async {
        show(doctor::certificates(&Endpoint::choose(manager.clone())?))?;
        let session = user.connect(manager, None).await?;
        let (checks, facts) = session.check_cluster().await?;
        show(checks)?;
        match image.filter(|_| facts.available().next().is_some()) {
            Some(image) => {
                show(session.check_image(image, insecure_registries, &facts, start_timeout).await?)
            }
            None => Ok(()),
        }
    };
    if let Err(error) = examine.await {
        show(vec![Check::Bad(error)])?;
    }
    let code = if failures == 0 { 0 } else { FAILED };
    Ok(Outcome::ended(user.interrupt.received().map_or(code, Signal::exit_code), None))
}
