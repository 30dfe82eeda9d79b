//! The load over time.

use maud::{Markup, html};

use super::{Lacking, time};
use crate::results::page::read::Sample;

const MOST_POINTS: usize = 400;
const WIDTH: f64 = 500.0;
/// The plot's edges.
const LEFT: f64 = 60.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = 120.0;

pub fn charts(samples: &[Sample], lacking: Lacking) -> Markup {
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

/// A long run is drawn from the highest value in each stretch.
fn chart(title: &str, tone: &str, samples: &[Sample], value: impl Fn(&Sample) -> u64) -> Markup {
    let since_start =
        |sample: &Sample| sample.milliseconds.saturating_sub(samples[0].milliseconds) as f64 / 1000.0;
    let length = samples.iter().map(since_start).fold(0.001, f64::max);
    let highest = samples.iter().map(&value).max().unwrap_or(0).max(1);
    let point = |stretch: &[Sample]| {
        let share = stretch.iter().map(&value).max().unwrap_or(0) as f64 / highest as f64;
        let across = since_start(&stretch[stretch.len() - 1]) / length;
        format!("{:.1},{:.1} ", LEFT + across * (WIDTH - LEFT), BOTTOM - share * (BOTTOM - TOP))
    };
    let points: String = samples.chunks(samples.len().div_ceil(MOST_POINTS)).map(point).collect();
    html! {
        div class=(tone) {
            h3 { (title) }
            svg.chart viewBox={ "0 0 " (WIDTH) " 142" } role="img" aria-label={ (title) ", at most " (highest) } {
                @for (y, count) in [(TOP, highest), (BOTTOM, 0)] {
                    line x1=(LEFT) x2=(WIDTH) y1=(y) y2=(y) {}
                    text x=(LEFT - 6.0) y=(y + 4.0) text-anchor="end" { (count) }
                }
                polygon points={ (LEFT) "," (BOTTOM) " " (points) (WIDTH) "," (BOTTOM) } {}
                polyline points=(points) {}
                @for (share, anchor) in [(0.0, "start"), (0.5, "middle"), (1.0, "end")] {
                    text x=(LEFT + share * (WIDTH - LEFT)) y="138" text-anchor=(anchor) { (time(share * length)) }
                }
            }
        }
    }
}
