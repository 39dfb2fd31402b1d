//! Draws a report as bars. It leaves out build times, so one command always gives one picture.

use lb_table::Algorithm;

use super::measure::{Figures, Method, Scenario};
use super::report::{Report, percent};
use super::ring_picture;
use super::svg::{INK, Style, Svg, WIDTH};

const MARGIN: f64 = 24.0;
const NAMES: f64 = 110.0;
const TOP: f64 = 104.0;
const ROW: f64 = 28.0;
/// The room after a panel's longest bar.
const LABEL: f64 = 80.0;

struct Panel {
    heading: &'static str,
    note: String,
    value: fn(Figures) -> f64,
    /// A line across the bars.
    mark: Option<f64>,
}

pub fn draw(scenario: &Scenario, report: &Report) -> String {
    let mut svg = Svg::default();
    svg.text((MARGIN, 36.0), Style::Title, &report.title());
    let balance = |heading, note: &str, value| Panel { heading, note: note.to_owned(), value, mark: None };
    let mut panels = vec![
        balance("Peak", "the fullest backend, above its share", |it| it.peak_to_mean - 1.0),
        balance("Deviation", "of all backends from their shares", |it| it.deviation),
    ];
    panels.extend(report.least_moved.map(|least| Panel {
        heading: "Slots moved",
        note: format!("the line is the minimum, {}", percent(least)),
        value: |it| it.moved,
        mark: Some(least),
    }));

    for (index, row) in report.algorithms.iter().enumerate() {
        svg.text((MARGIN, top_of(index) + 14.0), Style::Label, row.method.name());
        if row.figures.is_none() {
            svg.text((MARGIN + NAMES, top_of(index) + 14.0), Style::Note, "cannot take these weights");
        }
    }
    let width = (WIDTH - MARGIN - NAMES) / panels.len() as f64;
    for (index, panel) in panels.iter().enumerate() {
        panel.draw(&mut svg, report, MARGIN + NAMES + index as f64 * width, width - LABEL);
    }

    let mut bottom = top_of(report.algorithms.len());
    if report.algorithms.iter().any(|row| row.method == Method::Consistent(Algorithm::Ring)) {
        bottom = ring_picture::draw(&mut svg, scenario, (MARGIN, bottom + 30.0)).unwrap_or(bottom);
    }
    svg.finish(bottom + MARGIN / 2.0)
}

fn top_of(row: usize) -> f64 {
    TOP + row as f64 * ROW
}

impl Panel {
    fn draw(&self, svg: &mut Svg, report: &Report, left: f64, width: f64) {
        svg.text((left, TOP - 32.0), Style::Heading, self.heading);
        svg.text((left, TOP - 14.0), Style::Note, &self.note);
        let values = report.algorithms.iter().map(|row| row.figures.map(|it| (self.value)(it).max(0.0)));
        let mark = self.mark.unwrap_or(0.0);
        let scale = width / values.clone().flatten().fold(mark.max(0.01), f64::max);
        for (index, (row, value)) in report.algorithms.iter().zip(values).enumerate() {
            let (Some(value), top) = (value, top_of(index)) else { continue };
            let colour = if row.method == Method::Modulo { "#e15759" } else { "#6a9fd4" };
            svg.rectangle((left, top), ((value * scale).max(1.0), 18.0), colour);
            svg.text((left + value.max(mark) * scale + 6.0, top + 14.0), Style::Label, &percent(value));
        }
        if self.mark.is_some() {
            svg.rectangle(
                (left + mark * scale, TOP - 4.0),
                (1.0, top_of(report.algorithms.len()) - TOP),
                INK,
            );
        }
    }
}
