//! The load over time.

use maud::{Markup, html};

use super::EmptyReasons;
use super::chart::Chart;
use crate::results::page::read::Sample;

const MAX_POINTS: usize = 400;

pub fn charts(samples: &[Sample], lacking: EmptyReasons) -> Markup {
    if samples.len() < 2 {
        return lacking.say("The load needs", &["-m"]);
    }
    html! {
        div.charts {
            (chart("Tasks running", "busy", samples, |sample| sample.running))
            (chart("Tasks waiting for a worker", "wait", samples, |sample| sample.ready.saturating_sub(sample.running)))
        }
    }
}

/// For a long run, consecutive samples are grouped, and the highest value of each group is drawn.
fn chart(title: &str, tone: &str, samples: &[Sample], value: impl Fn(&Sample) -> u64) -> Markup {
    let since_start =
        |sample: &Sample| sample.milliseconds.saturating_sub(samples[0].milliseconds) as f64 / 1000.0;
    let length = samples.iter().map(since_start).fold(0.001, f64::max);
    let highest = samples.iter().map(&value).max().unwrap_or(0).max(1);
    let point = |stretch: &[Sample]| {
        (since_start(&stretch[stretch.len() - 1]), stretch.iter().map(&value).max().unwrap_or(0) as f64)
    };
    let chart = Chart { seconds: length, highest: highest as f64 };
    let points = chart.points(samples.chunks(samples.len().div_ceil(MAX_POINTS)).map(point));
    let plot = html! {
        polygon points={ (points) (chart.points([(length, 0.0), (0.0, 0.0)])) } {}
        polyline points=(points) {}
    };
    chart.draw(title, tone, &highest.to_string(), plot)
}
