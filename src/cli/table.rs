//! The table of `ps`.

use std::time::Duration;

use console::{Alignment, Term, measure_text_width, pad_str, truncate_str};

use crate::run::commands::ps::PsRow;
use crate::text::{printable, shell_word};

/// Scripts may count columns, so new ones go at the end.
const HEADINGS: [&str; 10] =
    ["RUN", "STATE", "WORKERS", "STARTED", "IMAGE", "TASKS", "NAME", "OWNER", "ELAPSED", "APPLICATION"];
/// On a narrow terminal these columns are dropped, in this order, until the application's column can be
/// `MIN_FOR_APPLICATION` characters wide.
const OPTIONAL_COLUMNS: [&str; 2] = ["IMAGE", "STARTED"];
const MIN_FOR_APPLICATION: usize = 20;
/// If the table is still too wide, these columns are truncated, at most to the width of their headings.
const SHRINKABLE: [&str; 3] = ["APPLICATION", "OWNER", "NAME"];
const GAP: &str = "  ";

/// The terminal's width. `None` if stdout is not a terminal, in which case nothing is dropped or truncated.
pub fn width() -> Option<usize> {
    Term::stdout().size_checked().map(|(_, columns)| columns.into())
}

fn elapsed(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds @ ..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

fn cells(run: &PsRow) -> [String; 10] {
    let state = serde_json::to_value(run.state).unwrap_or_default();
    let code = run.exit_code.map(|code| format!(" ({code})")).unwrap_or_default();
    // Skip the options of runcompss, which come before the application's name.
    let application = run.arguments.iter().flatten().skip_while(|word| word.starts_with('-'));
    let cells = [
        Some(run.run.to_string()),
        state.as_str().map(|state| format!("{state}{code}")),
        run.workers.map(|workers| workers.to_string()),
        run.started.clone(),
        run.image_name.clone(),
        run.tasks_done.zip(run.tasks_total).map(|(done, total)| format!("{done}/{total}")),
        run.name.clone(),
        run.owner.clone(),
        run.elapsed.map(elapsed),
        Some(application.map(|word| shell_word(word)).collect::<Vec<_>>().join(" ")),
    ];
    cells.map(|cell| printable(cell.as_deref().filter(|text| !text.is_empty()).unwrap_or("-")))
}

pub fn of_runs(runs: &[PsRow], width: Option<usize>) -> String {
    let rows: Vec<_> = [HEADINGS.map(String::from)].into_iter().chain(runs.iter().map(cells)).collect();
    let widest = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0);
    // Each column is an index into `HEADINGS` and a width.
    let mut columns: Vec<_> = (0..HEADINGS.len()).map(|column| (column, widest(column))).collect();
    columns.retain(|(column, _)| {
        HEADINGS[*column] != "TASKS" || runs.iter().any(|run| run.tasks_total.is_some())
    });
    let excess = |columns: &[(usize, usize)]| {
        let total = columns.iter().map(|(_, width)| width + GAP.len()).sum::<usize>() - GAP.len();
        total.saturating_sub(width.unwrap_or(usize::MAX))
    };
    let spare = widest(HEADINGS.len() - 1).saturating_sub(MIN_FOR_APPLICATION);
    for heading in OPTIONAL_COLUMNS {
        if excess(&columns) > spare {
            columns.retain(|(column, _)| HEADINGS[*column] != heading);
        }
    }
    for heading in SHRINKABLE {
        let excess = excess(&columns);
        for (_, width) in columns.iter_mut().filter(|(column, _)| HEADINGS[*column] == heading) {
            *width = width.saturating_sub(excess).max(heading.len());
        }
    }
    let line = |row: &[String; 10]| {
        let cell = |(column, width): &(usize, usize)| {
            let alignment = if HEADINGS[*column] == "WORKERS" { Alignment::Right } else { Alignment::Left };
            pad_str(&truncate_str(&row[*column], *width, "…"), *width, alignment, None).into_owned()
        };
        let line = columns.iter().map(cell).collect::<Vec<_>>().join(GAP);
        truncate_str(line.trim_end(), width.unwrap_or(usize::MAX), "").into_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::names::RunId;
    use crate::run::commands::ps::RunState;

    #[test]
    fn a_pipe_gets_every_column_and_a_terminal_what_fits() {
        let run = |state, name: &str, seconds, words: &str| PsRow {
            run: RunId::parse("0123456789ab").unwrap(),
            state,
            exit_code: (state == RunState::Ended).then_some(7),
            image: None,
            image_name: Some("registry.example.org/lab/genes:2".into()),
            workers: Some(16),
            started: Some("2026-12-20T05:39:12Z".into()),
            tasks_done: None,
            tasks_total: None,
            name: Some(name.into()),
            owner: Some("github:lab/genes#1234".into()),
            context: None,
            arguments: shlex::split(words),
            elapsed: Some(Duration::from_secs(seconds)),
        };
        let runs = [
            run(
                RunState::Ended,
                "rate=0.1",
                3700,
                "-m search.py --rate 0.1 'two words' and/a/long/path.fasta",
            ),
            run(RunState::Queued, "遺伝子\u{1b}[2J", 61, "app.py"),
        ];
        insta::assert_snapshot!(
            [None, Some(120), Some(80), Some(40)].map(|width| of_runs(&runs, width)).join("\n")
        );
    }
}
