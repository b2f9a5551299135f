//! Figures as the rows of a Markdown table, and their ratios as a chart.

use std::fmt::Write;

pub const HEADING: &str =
    "| Work | firesteel | Beside | Its figure | Ratio | Target |\n|---|---|---|---|---|---|";

#[derive(Clone, Copy)]
pub enum Unit {
    Seconds,
    Mebibytes,
    Count,
}

#[derive(Clone, Copy)]
pub enum Target {
    /// The peer's figure is at least so many times ours.
    Beats(f64),
    /// Ours is at most so many times the peer's.
    Within(f64),
    /// Ours is below this, whatever the peer's.
    Below(f64),
    None,
}

#[derive(Default)]
pub struct Report {
    gains: Vec<(String, f64)>,
}

impl Unit {
    fn show(self, figure: f64) -> String {
        match self {
            Self::Seconds if figure < 0.1 => format!("{:.1} ms", figure * 1e3),
            Self::Seconds if figure < 1.0 => format!("{:.0} ms", figure * 1e3),
            Self::Seconds => format!("{figure:.2} s"),
            Self::Mebibytes => format!("{figure:.1} MiB"),
            Self::Count => format!("{figure}"),
        }
    }
}

fn times(ratio: f64) -> String {
    format!("{ratio:.*}×", if ratio < 10.0 { 2 } else { 0 })
}

impl Report {
    /// In every figure, less is better.
    pub fn row(
        &mut self,
        work: &str,
        unit: Unit,
        ours: f64,
        (peer, theirs): (&str, f64),
        target: Target,
    ) {
        let (goal, is_met) = match target {
            Target::Beats(1.0) => ("less".to_owned(), ours < theirs),
            Target::Beats(factor) => (format!("{factor}× less"), theirs / ours >= factor),
            Target::Within(factor) => (format!("within {factor}×"), ours / theirs <= factor),
            Target::Below(limit) => (format!("under {}", unit.show(limit)), ours < limit),
            Target::None => (String::new(), true),
        };
        let ratio = if ours == 0.0 || theirs == 0.0 {
            String::new()
        } else if ours < theirs {
            format!("{} less", times(theirs / ours))
        } else {
            format!("{} as much", times(ours / theirs))
        };
        let verdict = if is_met { "" } else { ", **missed**" };
        println!(
            "| {work} | {} | {peer} | {} | {ratio} | {goal}{verdict} |",
            unit.show(ours),
            unit.show(theirs)
        );
        if matches!(target, Target::Beats(_)) {
            let label = format!("{work}, beside {peer}")
                .replace('`', "")
                .replace("<", "&lt;");
            self.gains.push((label, theirs / ours));
        }
    }

    pub fn chart(&self) -> String {
        let height = self.gains.len() * 24 + 44;
        let x = |ratio: f64| 460.0 + 110.0 * ratio.max(1.0).log10();
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='900' height='{height}' \
             font-family='sans-serif' font-size='12'>\n\
             <rect width='100%' height='100%' fill='white'/>\n\
             <text x='452' y='16' text-anchor='end' font-weight='bold'>\
             Times less than the peer, on a logarithmic scale</text>\n"
        );
        for ratio in [1.0, 10.0, 100.0, 1000.0] {
            let _ = writeln!(
                svg,
                "<path d='M{0} 24V{height}' stroke='#ddd'/>\
                 <text x='{0}' y='16' fill='#666'>{ratio}×</text>",
                x(ratio)
            );
        }
        for (row, (label, ratio)) in self.gains.iter().enumerate() {
            let y = row * 24 + 44;
            let end = x(*ratio);
            let _ = writeln!(
                svg,
                "<text x='452' y='{y}' text-anchor='end'>{label}</text>\
                 <path d='M460 {}H{end:.0}' stroke='#c2410c' stroke-width='14'/>\
                 <text x='{:.0}' y='{y}'>{}</text>",
                y - 4,
                end + 6.0,
                times(*ratio)
            );
        }
        svg + "</svg>\n"
    }
}
