//! `compss_docker_gen_image`.

use anyhow::{Context, Result};

use crate::cli::input::{flags, values::Values};
use crate::cli::{User, print_data};
use crate::engine::Engine;
use crate::error::hinted;
use crate::image;
use crate::run::Outcome;
use crate::text::shell_word;

pub(in crate::cli) async fn main(words: Vec<String>, user: &User) -> Result<Outcome> {
    let Some(mut values) = Values::parse(flags::gen_image(), &words, user)? else {
        return Ok(Outcome::default());
    };
    for word in values.split.options.iter().chain(&values.split.application) {
        values.mistakes.add(hinted(format!("unknown argument '{word}'"), "--help lists the options"));
    }
    values.require("context-dir", "name the application's directory, as in --c=.");
    values.require("image-name", "name the image, as in --i=USER/NAME");
    let (name, build, no_push) =
        (values.target(), values.build(true, &user.report), values.split.has("no-push"));
    values.mistakes.finish()?;
    let (name, build) = name.zip(build).context("no image")?;

    let work = async {
        if !no_push {
            return Ok(image::push(&build, &name, None, &user.report).await?.pinned);
        }
        let engine = Engine::connect_to_default().await?;
        image::build_in(&engine, &build, &name, None, &user.report).await.map(|()| name.clone())
    };
    print_data(&user.interrupt.unless(work).await?.to_string())?;
    let manager = if no_push { "" } else { " --s=MANAGER:PORT" };
    let (name, context) = (shell_word(&name.to_string()), shell_word(&build.context.to_string()));
    user.report
        .step(&format!("To run it:\n  runcompss-docker --w=2{manager} --i={name} --c={context} APPLICATION"));
    Ok(Outcome::default())
}
