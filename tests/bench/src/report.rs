//! Collects the figures, and writes the report: a Markdown table, `bench.json` and the hand-off chart.

use std::{fmt::Write as _, fs, io::Write, path::Path};

use serde_json::json;

use crate::figure::{Figure, Target, median, quantile};

/// The file in which the benchmarks collect their figures, one JSON object on each line.
const FIGURES_FILE: &str = "figures.jsonl";

/// Appends the figures to the collected ones, and prints their rows to standard error.
pub fn append(directory: &Path, figures: &[Figure]) -> anyhow::Result<()> {
    let mut file = fs::File::options().create(true).append(true).open(directory.join(FIGURES_FILE))?;
    for figure in figures {
        eprintln!("{}", row(figure));
        writeln!(file, "{}", json!(figure))?;
    }
    Ok(())
}

/// Prints the table of all collected figures, and writes `bench.json` and `hand-off.svg`.
pub fn write(directory: &Path) -> anyhow::Result<()> {
    let figures: Vec<Figure> = fs::read_to_string(directory.join(FIGURES_FILE))?
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<_, _>>()?;
    println!("| Measure | Limpet | Baseline | Ratio (min to max) | Target |\n|---|---|---|---|---|");
    for figure in &figures {
        println!("{}", row(figure));
    }
    let summaries = figures
        .iter()
        .map(|figure| json!({"figure": figure, "medianRatio": median(&figure.ratios()), "isMet": figure.is_met()}));
    fs::write(directory.join("bench.json"), format!("{:#}\n", json!(summaries.collect::<Vec<_>>())))?;
    Ok(fs::write(directory.join("hand-off.svg"), chart(&figures)?)?)
}

/// Formats a value with three significant digits, since the measurements are not repeatable beyond that. Larger numbers
/// keep all their whole digits.
fn format_number(value: f64) -> String {
    let decimals = if value == 0.0 { 0 } else { (2.0 - value.log10().floor()).clamp(0.0, 5.0) as usize };
    format!("{value:.decimals$}")
}

/// Returns the median of Limpet's values and the median of the baseline's.
fn medians(figure: &Figure) -> [f64; 2] {
    let (own, other): (Vec<_>, Vec<_>) = figure.rounds.iter().copied().unzip();
    [median(&own), median(&other)]
}

/// Formats a figure as a row of the Markdown table.
fn row(figure: &Figure) -> String {
    let Figure { measure, baseline, unit, .. } = figure;
    let ratios = figure.ratios();
    let [own, other] = medians(figure).map(format_number);
    let [least, middle, most] = [0.0, 0.5, 1.0].map(|share| format_number(quantile(&ratios, share)));
    let spread = if ratios.len() > 1 { format!(" ({least} to {most})") } else { String::new() };
    let verdict = if figure.is_met() == Some(true) { "met" } else { "**missed**" };
    let target = match figure.target {
        Target::AtMost(limit) => format!("at most {limit}: {verdict}"),
        Target::Below(limit) => format!("below {limit}: {verdict}"),
        Target::AtLeast(limit) => format!("at least {limit}: {verdict}"),
        Target::Report => String::new(),
    };
    format!("| {measure} | {own} {unit} | {baseline}: {other} | {middle}{spread} | {target} |")
}

/// Draws the hand-off figures as an SVG bar chart.
fn chart(figures: &[Figure]) -> Result<String, std::fmt::Error> {
    let hand_offs: Vec<_> = figures.iter().filter(|figure| figure.measure.starts_with("Hand-off")).collect();
    let longest = hand_offs.iter().flat_map(|figure| medians(figure)).fold(f64::MIN_POSITIVE, f64::max);
    let height = 64 * hand_offs.len() + 12;
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 {height}" font-family="sans-serif" font-size="13">"#
    );
    writeln!(svg, "\n<rect width=\"640\" height=\"{height}\" fill=\"white\"/>")?;
    for (figure, top) in hand_offs.into_iter().zip((20..).step_by(64)) {
        writeln!(svg, r#"<text x="10" y="{top}" font-weight="bold">{}</text>"#, figure.measure)?;
        for ((name, colour, y), value) in
            [("Limpet", "#1f6feb", top + 6), ("floor", "#9aa4af", top + 24)].into_iter().zip(medians(figure))
        {
            let width = 480.0 * value / longest;
            writeln!(svg, r#"<rect x="10" y="{y}" width="{width:.0}" height="15" fill="{colour}"/>"#)?;
            writeln!(
                svg,
                r#"<text x="{:.0}" y="{}">{name}: {} ms</text>"#,
                width + 16.0,
                y + 12,
                format_number(value)
            )?;
        }
    }
    Ok(svg + "</svg>\n")
}
