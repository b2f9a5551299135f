//! A simulation's samples as a chart in plain text.

use firesteel_allocation::simulation::Sample;

const COLUMNS: u64 = 72;
const MOST_ROWS: u32 = 16;
const LEGEND: &str = "█ running   ░ pending   ─ target (▀ over running, ▒ over pending)";

pub fn time(millis: u64) -> String {
    format!("{}:{:02}", millis / 60_000, millis / 1000 % 60)
}

/// Pending pods are stacked on running executors, under a line at the target.
pub fn draw(samples: &[Sample], end_ms: u64) -> String {
    let columns: Vec<Sample> = (1..=COLUMNS)
        .map(|column| sample_at(samples, end_ms * column / COLUMNS))
        .collect();
    let peak = columns
        .iter()
        .map(|sample| sample.target.max(sample.running + sample.pending))
        .fold(1, u32::max);
    let pods_per_row = peak.div_ceil(MOST_ROWS);
    let mut chart = format!("       {LEGEND}\n");
    for row in (1..=peak.div_ceil(pods_per_row)).rev() {
        let cells: String = columns
            .iter()
            .map(|sample| cell(sample, row, pods_per_row))
            .collect();
        chart += &format!("{:>5} ┤{}\n", row * pods_per_row, cells.trim_end());
    }
    chart + &time_axis(end_ms)
}

/// The last sample that was taken by then, or else the first.
fn sample_at(samples: &[Sample], at_ms: u64) -> Sample {
    let taken = samples.partition_point(|sample| sample.at_ms <= at_ms);
    let last = samples.get(taken.saturating_sub(1));
    last.copied().unwrap_or_default()
}

fn cell(sample: &Sample, row: u32, pods_per_row: u32) -> char {
    let height = |pods: u32| pods.div_ceil(pods_per_row);
    let (plain, at_target) = if row <= height(sample.running) {
        ('█', '▀')
    } else if row <= height(sample.running + sample.pending) {
        ('░', '▒')
    } else {
        (' ', '─')
    };
    if row == height(sample.target) {
        at_target
    } else {
        plain
    }
}

fn time_axis(end_ms: u64) -> String {
    let line = "─".repeat(COLUMNS as usize);
    let mut labels: String = (0..4)
        .map(|quarter| format!("{:<18}", time(end_ms * quarter / 4)))
        .collect();
    // Makes room for the last label, which ends where the axis does.
    labels.truncate(labels.len() - 4);
    format!("      └{line}\n       {labels}{}\n", time(end_ms))
}
