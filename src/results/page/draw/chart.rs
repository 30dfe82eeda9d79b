//! The frame of a chart over time.

use maud::{Markup, html};

use super::time;

const WIDTH: f64 = 500.0;
/// The plot's edges.
const LEFT: f64 = 60.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = 120.0;

pub struct Chart {
    pub seconds: f64,
    /// The value at the top.
    pub highest: f64,
}

impl Chart {
    /// Converts pairs of seconds and values to the coordinates of an SVG `points` attribute.
    pub fn points(&self, values: impl IntoIterator<Item = (f64, f64)>) -> String {
        let point = |(second, value): (f64, f64)| {
            let x = LEFT + second / self.seconds * (WIDTH - LEFT);
            format!("{x:.1},{:.1} ", BOTTOM - value / self.highest * (BOTTOM - TOP))
        };
        values.into_iter().map(point).collect()
    }

    /// `top` is the label of the highest value.
    pub fn draw(&self, title: &str, tone: &str, top: &str, plot: Markup) -> Markup {
        html! {
            div class=(tone) {
                h3 { (title) }
                svg.chart viewBox={ "0 0 " (WIDTH) " 142" } role="img" aria-label={ (title) ", at most " (top) } {
                    @for (y, label) in [(TOP, top), (BOTTOM, "0")] {
                        line x1=(LEFT) x2=(WIDTH) y1=(y) y2=(y) {}
                        text x=(LEFT - 6.0) y=(y + 4.0) text-anchor="end" { (label) }
                    }
                    (plot)
                    @for (share, anchor) in [(0.0, "start"), (0.5, "middle"), (1.0, "end")] {
                        text x=(LEFT + share * (WIDTH - LEFT)) y="138" text-anchor=(anchor) { (time(share * self.seconds)) }
                    }
                }
            }
        }
    }
}
