//! Reports go to stdout, as text or JSON; warnings, progress and errors go to stderr.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use comfy_table::{CellAlignment, Table, presets};
use lb_model::api::Receipt;
use lb_model::problem::{Problem, escaped_lines};
use serde::Serialize;

#[derive(Clone, Copy)]
pub struct Output {
    pub is_json: bool,
}

/// A reader that has gone, as `head` does, is no error.
pub fn print(text: impl Display) -> Result<(), Problem> {
    stream(&format!("{text}\n")).map(drop)
}

/// Writes part of a long report. Returns whether it still has a reader.
pub fn stream(text: &str) -> Result<bool, Problem> {
    match io::stdout().lock().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Problem::new("cannot write the output")
                .because(error)
                .help("check where it is redirected to"))
        }
        outcome => Ok(outcome.is_ok()),
    }
}

pub fn note(text: impl Display) {
    lb_daemon::log::write_line(&escaped_lines(&text.to_string()));
}

/// Whether stdout has its one JSON document already.
static HAS_REPORTED: AtomicBool = AtomicBool::new(false);

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
}

impl Output {
    pub fn report<T: Serialize>(self, report: &T, as_text: impl FnOnce(&T) -> String) -> Result<(), Problem> {
        if self.is_json {
            HAS_REPORTED.store(true, Ordering::Relaxed);
            print(
                serde_json::to_string(report)
                    .map_err(|error| Problem::new("cannot write JSON").because(error))?,
            )
        } else {
            print(escaped_lines(as_text(report).trim_end()))
        }
    }

    /// For a command that has a report whether or not it fails. In JSON, the fields of the error join those of the report,
    /// so that a script reads one document in any case.
    pub fn conclude<T: Serialize>(
        self,
        report: &T,
        outcome: Result<(), Problem>,
        as_text: impl FnOnce(&T) -> String,
    ) -> Result<(), Problem> {
        #[derive(Serialize)]
        struct Both<'a, T> {
            #[serde(flatten)]
            report: &'a T,
            #[serde(flatten)]
            problem: Option<&'a Problem>,
        }
        self.report(&Both { report, problem: outcome.as_ref().err() }, |_| as_text(report)).and(outcome)
    }

    /// With `--json`, a failure is on stdout too.
    pub fn failure(self, problem: &Problem) {
        if self.is_json && !HAS_REPORTED.load(Ordering::Relaxed) {
            self.report(problem, |_| String::new()).ok();
        }
    }

    pub fn receipt(self, receipt: &Receipt) -> Result<(), Problem> {
        self.report(receipt, |receipt| lines(&receipt.changes, ""))?;
        warn(&receipt.warnings);
        Ok(())
    }
}

pub fn lines(items: impl IntoIterator<Item: Display>, indent: &str) -> String {
    items.into_iter().flat_map(|item| [indent.to_owned(), item.to_string(), "\n".to_owned()]).collect()
}

/// Columns without borders. A heading that starts with `>` is aligned right.
pub fn columns(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .set_header(headings.iter().map(|it| it.trim_start_matches('>')))
        .add_rows(rows);
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((2, 0));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt() + "\n"
}

/// 1234567 as "1.23M".
pub fn short(number: u64) -> String {
    if number < 100_000 {
        return number.to_string();
    }
    let power = number.ilog10() / 3;
    let scaled = number as f64 / 1000_f64.powi(power as i32);
    let decimals = 2 - (number.ilog10() % 3) as usize;
    format!("{scaled:.decimals$}{}", ["", "k", "M", "G", "T", "P", "E"][power as usize])
}
