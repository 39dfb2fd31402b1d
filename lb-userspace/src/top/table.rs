//! The table in the middle of the screen: backends, or drop reasons.

use lb_common::counters::DropReason;
use lb_model::reason::ReasonKind;
use lb_table::SLOTS;
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};

use super::figures::{cells, figure, fit, sparkline};
use super::meter::{Drops, MEMORY, Meter, Row};
use super::view::{Column, State, View};

const MIN_SPARKLINE: usize = 6;

pub struct Table {
    pub heading: Line<'static>,
    pub rows: Vec<Line<'static>>,
    /// More on the row at the cursor.
    pub detail: String,
    /// How many rows pass the filter.
    pub len: usize,
}

fn heading(column: Column) -> &'static str {
    ["SERVICE", "BACKEND", "STATE", "SHARE", "FLOWS", "NEW/S", "PKT/S", "BIT/S"][column as usize]
}

fn cell(column: Column, row: &Row) -> String {
    match column {
        Column::Service => row.service.to_string(),
        Column::Backend => row.backend.backend().to_string(),
        Column::State => State::of(row).word().into(),
        Column::Share => format!("{:.1}%", f64::from(row.backend.slots) * 100.0 / SLOTS as f64),
        Column::Flows => figure(row.backend.flows.into()),
        Column::NewFlows => figure(row.rates.new_flows),
        Column::Packets => figure(row.rates.packets),
        Column::Bits => figure(row.rates.bytes * 8.0),
    }
}

fn align(column: Column, text: &str, width: usize) -> String {
    if column as usize <= Column::State as usize {
        fit(text, width) + " "
    } else {
        format!("{text:>width$} ")
    }
}

/// The columns that fit, with their widths, and the room left for sparklines.
fn layout(rows: &[&Row], sort: Column, width: usize) -> (Vec<(Column, usize)>, usize) {
    let widest = |column| rows.iter().map(|row| cells(&cell(column, row))).fold(8, usize::max);
    let needs = |column| match column {
        Column::Service => widest(column).min((width / 5).max(8)),
        Column::Backend => widest(column),
        Column::State => 9,
        _ => 6,
    };
    let mut columns: Vec<_> = Column::ALL.into_iter().map(|column| (column, needs(column))).collect();
    let used = |columns: &[(Column, usize)]| columns.iter().map(|(_, width)| width + 1).sum::<usize>();
    let spare = [Column::Share, Column::NewFlows, Column::Bits].map(|it| (it, MIN_SPARKLINE));
    for (column, reserve) in spare.into_iter().chain([Column::Service, Column::Flows].map(|it| (it, 0))) {
        if used(&columns) + reserve > width && (column != sort || column == Column::Service) {
            columns.retain(|(it, _)| *it != column);
        }
    }
    let left = width.saturating_sub(used(&columns));
    (columns, if left < MIN_SPARKLINE { 0 } else { left.min(MEMORY) })
}

fn colour(row: &Row) -> Style {
    match State::of(row) {
        State::Down | State::NoHop => Style::new().fg(Color::Red).bold(),
        State::Pending | State::Draining | State::Drained | State::Ramping => Style::new().fg(Color::Yellow),
        State::Unchecked => Style::new(),
        State::Up => Style::new().fg(Color::Green),
    }
}

fn detail(row: &Row) -> String {
    let it = &row.backend;
    // Another column shows a drain already.
    let reason = if it.reason_kind == Some(ReasonKind::Draining) { &None } else { &it.reason };
    let remark = [&it.failure, reason, &it.warning].into_iter().flatten().next();
    let remark = remark.cloned().unwrap_or_else(|| {
        let hop = it.next_hop.as_ref().map(|hop| format!(", {} on {}", hop.mac, hop.interface));
        format!("{}, weight {}, {} idle{}", it.health, it.weight, it.idle_flows, hop.unwrap_or_default())
    });
    format!("{}: {remark}", it.backend())
}

impl Table {
    pub fn of_backends(meter: &Meter, view: &mut View, width: usize, height: usize) -> Self {
        let rows = view.rows(meter);
        let (columns, trend) = layout(&rows, view.sort, width);
        let title = |&(column, width): &(Column, usize)| {
            let mark = if column != view.sort {
                ""
            } else if view.is_reversed {
                "▴"
            } else {
                "▾"
            };
            align(column, &format!("{}{mark}", heading(column)), width)
        };
        let heading = columns.iter().map(title).collect::<String>() + if trend > 0 { "TREND" } else { "" };
        let line = |row: &&Row| {
            let span = |&(column, width): &(Column, usize)| {
                let style = if column == Column::State { colour(row) } else { Style::new() };
                Span::styled(align(column, &cell(column, row), width), style)
            };
            columns.iter().map(span).chain([sparkline(&row.history, trend).cyan()]).collect()
        };
        let shown = view.scroll(rows.len(), height);
        let none = if meter.rows.is_empty() {
            "no backends; add one with `lb backend add`"
        } else {
            "no backend matches"
        };
        Self {
            heading: fit(&heading, width).into(),
            rows: rows[shown.clone()].iter().map(line).collect(),
            detail: rows.get(view.cursor).map_or_else(|| none.into(), |row| detail(row)),
            len: rows.len(),
        }
        .with_cursor(view.cursor - shown.start)
    }

    pub fn of_drops(meter: &Meter, view: &mut View, width: usize, height: usize) -> Self {
        let mut drops = meter.drops_seen();
        drops.retain(|(name, _)| view.admits(|| (*name).into()));
        let shown = view.scroll(drops.len(), height);
        let meaning =
            |name: &str| DropReason::ALL.iter().find(|it| it.name() == name).map_or("", |it| it.meaning());
        Self {
            heading: fit(&format!("{:20} {:>6} {:>6} TREND", "DROP REASON", "PKT/S", "TOTAL"), width).into(),
            rows: drops[shown.clone()].iter().map(|(name, it)| drop_line(name, it, width)).collect(),
            detail: drops.get(view.cursor).map_or("no drops", |(name, _)| meaning(name)).into(),
            len: drops.len(),
        }
        .with_cursor(view.cursor - shown.start)
    }

    fn with_cursor(mut self, at: usize) -> Self {
        // Reversed marks would read upside down.
        for span in self.rows.get_mut(at).into_iter().flat_map(|line| line.spans.iter_mut().rev().skip(1)) {
            span.style = span.style.reversed();
        }
        self
    }
}

fn drop_line(name: &str, drops: &Drops, width: usize) -> Line<'static> {
    let text = format!("{} {:>6} {:>6} ", fit(name, 20), figure(drops.rate), figure(drops.total as f64));
    let trend = sparkline(&drops.history, width.saturating_sub(35).min(MEMORY));
    Line::from(vec![text.into(), trend.red()])
}
