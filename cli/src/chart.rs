//! A simulation's samples as a chart in plain text.

use firesteel_allocation::simulation::Sample;

const COLUMNS: u64 = 72;
const MOST_ROWS: u32 = 16;

pub fn time(millis: u64) -> String {
    format!("{}:{:02}", millis / 60_000, millis / 1000 % 60)
}

/// Pending pods are stacked on running executors, under a line at the target.
pub fn draw(samples: &[Sample], end_ms: u64) -> String {
    let at = |column: u64| {
        let later =
            samples.partition_point(|sample| sample.at_ms <= end_ms * (column + 1) / COLUMNS);
        samples
            .get(later.saturating_sub(1))
            .copied()
            .unwrap_or_default()
    };
    let columns: Vec<Sample> = (0..COLUMNS).map(at).collect();
    let peak = columns
        .iter()
        .map(|sample| sample.target.max(sample.running + sample.pending))
        .fold(1, u32::max);
    let step = peak.div_ceil(MOST_ROWS);
    let mut chart =
        String::from("       █ running   ░ pending   ─ target (▀ over running, ▒ over pending)\n");
    for row in (1..=peak.div_ceil(step)).rev() {
        let cell = |sample: &Sample| {
            let reaches = |count: u32| count.div_ceil(step) >= row;
            match (
                reaches(sample.running),
                reaches(sample.running + sample.pending),
                sample.target.div_ceil(step) == row,
            ) {
                (true, _, true) => '▀',
                (true, _, false) => '█',
                (_, true, true) => '▒',
                (_, true, false) => '░',
                (_, _, true) => '─',
                _ => ' ',
            }
        };
        chart += &format!(
            "{:>5} ┤{}\n",
            row * step,
            columns.iter().map(cell).collect::<String>().trim_end()
        );
    }
    let labels: String = (0..4)
        .map(|quarter| format!("{:<18}", time(end_ms * quarter / 4)))
        .collect();
    chart
        + &format!(
            "      └{}\n       {}{}\n",
            "─".repeat(COLUMNS as usize),
            &labels[..labels.len() - 4],
            time(end_ms)
        )
}
