//! What `lb simulate` prints.

use indicatif::ProgressBar;
use lb_model::problem::count;
use lb_table::SLOTS;
use serde::Serialize;

use super::measure::{Figures, Method, Scenario};
use crate::console::{columns, lines};

#[derive(Serialize)]
pub struct Report {
    /// Those that take flows.
    backends_before: usize,
    backends_after: usize,
    slots: usize,
    trials: u16,
    /// A part of all slots. None if nothing changes.
    pub least_moved: Option<f64>,
    pub algorithms: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    #[serde(skip)]
    pub method: Method,
    algorithm: &'static str,
    #[serde(flatten)]
    pub figures: Option<Figures>,
    /// Why there are no figures.
    refused: Option<String>,
}

pub fn percent(part: f64) -> String {
    format!("{:.1}%", part * 100.0)
}

impl Report {
    pub fn new(scenario: &Scenario, methods: &[Method], trials: u16, progress: &ProgressBar) -> Self {
        let row = |&method: &Method| {
            let outcome = scenario.measure(method, trials, progress);
            let refused = outcome.as_ref().err().map(ToString::to_string);
            Row { method, algorithm: method.name(), figures: outcome.ok(), refused }
        };
        Self {
            backends_before: scenario.before.takers().count(),
            backends_after: scenario.after.takers().count(),
            slots: SLOTS,
            trials,
            least_moved: scenario.has_change().then(|| scenario.before.least_movement(&scenario.after)),
            algorithms: methods.iter().map(row).collect(),
        }
    }

    pub fn title(&self) -> String {
        let after = count(self.backends_after, "backend");
        let pool =
            self.least_moved.map_or(after.clone(), |_| format!("from {} to {after}", self.backends_before));
        if self.trials == 1 { pool } else { format!("{pool}, mean of {} trials", self.trials) }
    }

    pub fn text(&self) -> String {
        let cells = |row: &Row| {
            let figures = row.figures?;
            let least = self.least_moved.filter(|&least| least > 0.0);
            Some(vec![
                row.algorithm.to_owned(),
                format!("{:.3}", figures.peak_to_mean),
                format!("{:.3}", figures.least_to_mean),
                percent(figures.deviation),
                self.least_moved.map_or("-".to_owned(), |_| percent(figures.moved)),
                least.map_or("-".to_owned(), |least| format!("{:.2}", figures.moved / least)),
                format!("{:.1} ms", figures.build_ms),
            ])
        };
        let headings =
            ["ALGORITHM", ">PEAK/MEAN", ">LEAST/MEAN", ">DEVIATION", ">MOVED", ">MOVED/MINIMUM", ">BUILD"];
        let movement = self.least_moved.map_or_else(
            || "no change, so no slot moves; try --add, --remove, --drain or --weight".to_owned(),
            |least| format!("the minimum to move is {} of {SLOTS} slots", percent(least)),
        );
        let refusal = |row: &Row| Some(format!("{} is left out: {}", row.algorithm, row.refused.as_ref()?));
        let table = columns(&headings, self.algorithms.iter().filter_map(cells));
        format!(
            "{}: {movement}\n{table}{}",
            self.title(),
            lines(self.algorithms.iter().filter_map(refusal), "")
        )
    }
}
