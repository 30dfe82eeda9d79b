//! Charts of CPU and memory over time. All the workers together are drawn as one line for their mean and one band for
//! their range.

use jiff::Timestamp;
use maud::{Markup, html};

use super::chart::Chart;
use crate::plan::compose::Cpus;
use crate::protocol::MASTER;
use crate::protocol::usage::Sample;
use crate::results::page::Run;
use crate::results::usage::rounded;

const MAX_STEPS: usize = 160;

/// The run's time, in equal steps.
struct Steps {
    began: f64,
    seconds: f64,
    count: usize,
}

fn seconds(time: &Timestamp) -> f64 {
    time.as_millisecond() as f64 / 1000.0
}

/// When a sample began and ended.
fn span((end, sample): &(Timestamp, Sample)) -> (f64, f64) {
    (seconds(end) - sample.milliseconds as f64 / 1000.0, seconds(end))
}

impl Steps {
    /// Spreads one container's samples over the steps. A step that no sample covers is `None`.
    fn spread(&self, series: &[(Timestamp, Sample)]) -> Vec<Option<Sample>> {
        let mut steps = vec![None::<Sample>; self.count];
        let step_of = |time: f64| {
            (((time - self.began) / self.seconds * self.count as f64) as usize).min(self.count - 1)
        };
        for timed in series {
            let (first, last) = (step_of(span(timed).0), step_of(span(timed).1));
            let parts = (last - first + 1) as u64;
            let Sample { milliseconds, cpu_milliseconds, memory } = timed.1;
            let part = Sample {
                milliseconds: milliseconds.div_ceil(parts),
                cpu_milliseconds: cpu_milliseconds / parts,
                memory,
            };
            steps[first..=last].iter_mut().for_each(|step| step.get_or_insert_default().extend(part));
        }
        steps
    }

    fn time(&self, step: usize) -> f64 {
        self.seconds * step as f64 / (self.count - 1) as f64
    }
}

pub fn charts(run: &Run) -> Markup {
    let Run { usage, record, .. } = run;
    let spans = usage.series.values().flatten().map(span);
    let (Some(size), Some((began, ended))) =
        (record.worker_size, spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))))
    else {
        return html! { p.faint { "Usage was " (usage.describe(record, None).unwrap_or("not measured".into())) "." } };
    };
    let length = (ended - began).max(0.001);
    let steps = Steps { began, seconds: length, count: (length as usize).clamp(2, MAX_STEPS) };
    let (master, workers): (Vec<_>, Vec<_>) = usage.series.iter().partition(|(name, _)| *name == MASTER);
    let [master, workers] =
        [master, workers].map(|all| all.iter().map(|(_, it)| steps.spread(it)).collect::<Vec<_>>());

    let chart = |title, tone, limit: f64, value: fn(Sample) -> f64, label: fn(f64) -> String| {
        // For each step: its time, and the least, the mean and the most among those containers.
        let ranges = |containers: &[Vec<Option<Sample>>]| -> Vec<[f64; 4]> {
            let range = |step: usize| {
                let values: Vec<_> = containers.iter().filter_map(|it| it[step].map(value)).collect();
                let (least, most) =
                    (values.iter().copied().reduce(f64::min)?, values.iter().copied().reduce(f64::max)?);
                Some([steps.time(step), least, values.iter().sum::<f64>() / values.len() as f64, most])
            };
            (0..steps.count).filter_map(range).collect()
        };
        let (master, workers) = (ranges(&master), ranges(&workers));
        let highest = master.iter().chain(&workers).map(|range| range[3]).fold(limit, f64::max);
        let chart = Chart { seconds: length, highest };
        let line =
            |ranges: &[[f64; 4]], which: usize| chart.points(ranges.iter().map(|it| (it[0], it[which])));
        let plot = html! {
            polygon points={ (line(&workers, 3)) (chart.points(workers.iter().rev().map(|it| (it[0], it[1])))) } {}
            polyline.master points=(line(&master, 2)) {}
            polyline points=(line(&workers, 2)) {}
            polyline.limit points=(chart.points([(0.0, limit), (length, limit)])) {}
        };
        chart.draw(title, tone, &label(highest), plot)
    };
    let cpus = |busy: f64| Cpus((busy * 10.0).round() as u64 * 100_000_000).to_string();
    html! {
        @if let Some(line) = usage.describe(record, run.elapsed) { p { "Used: " (line) "." } }
        div.charts {
            (chart("CPUs in use", "busy", size.cpus().0 as f64 / 1e9, Sample::cpus, cpus))
            (chart("Memory in use", "good", size.memory.0 as f64, |it| it.memory as f64, |it| rounded(it as u64).to_string()))
        }
        p.faint {
            "The coloured line is the workers' mean, and the band runs from the least to the most. The dashed line is a \
             worker's limit, and the grey one is the master."
        }
    }
}
