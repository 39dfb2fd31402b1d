//! Lays out one screen. As it shrinks, the table is the last to go.

use lb_model::api::InterfaceStatus;
use lb_model::plan::Health;
use lb_model::problem::printable;
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};

use super::figures::{figure, fit, sparkline};
use super::meter::{Meter, Row};
use super::table::Table;
use super::view::View;

/// `outage` is why the figures are old, if they are.
pub fn lines(
    meter: &Meter,
    view: &mut View,
    outage: Option<&str>,
    width: usize,
    height: usize,
) -> Vec<Line<'static>> {
    let mut above = vec![outage.map_or_else(
        || title(meter),
        |why| {
            let age = meter.read_at.elapsed().as_secs();
            fit(&format!("figures are {age} s old; retrying: {why}"), width).white().on_red().bold().into()
        },
    )];
    let mut below = Vec::new();
    if height >= 10 {
        above.extend(totals(meter, width));
    }
    if height >= 14 {
        above.push(flows(meter));
        below.extend(drains(meter, height / 8, width));
        below.extend(offenders(meter, height / 8, width));
        below.extend(drops(meter, width));
    }
    let detail_lines = usize::from(height >= 8) + usize::from(height >= 20);
    let has_keys = height >= 5 || view.is_typing;
    let room = height.saturating_sub(above.len() + 1 + detail_lines + below.len() + usize::from(has_keys));
    let table = if view.shows_drops { Table::of_drops } else { Table::of_backends }(meter, view, width, room);

    let mut lines = above;
    lines.push(table.heading.bold().underlined());
    lines.extend(table.rows.into_iter().chain(std::iter::repeat(Line::default())).take(room));
    lines.extend(wrap(&table.detail, width, detail_lines).into_iter().map(Line::from));
    lines.extend(below);
    lines.extend(has_keys.then(|| keys(view, table.len)));
    // Failures quote what backends answer, and the terminal must not act on that.
    for span in lines.iter_mut().flat_map(|line| &mut line.spans) {
        span.content = printable(&span.content).into();
    }
    lines
}

/// Exactly `count` lines.
fn wrap(mut text: &str, width: usize, count: usize) -> Vec<String> {
    let line = |left: usize| {
        let end = text.char_indices().nth(width).map(|(end, _)| end).filter(|_| left > 0);
        let (line, rest) = text.split_at(end.map_or(text.len(), |end| text[..end].rfind(' ').unwrap_or(end)));
        text = rest.trim_start();
        fit(line, width)
    };
    (0..count).rev().map(line).collect()
}

fn title(meter: &Meter) -> Line<'static> {
    let with = |health| meter.rows.iter().filter(|row| row.backend.health == health).count();
    let mut spans =
        vec!["lb top".bold(), format!("  {} of {} up", with(Health::Up), meter.rows.len()).into()];
    for health in [Health::Down, Health::Pending, Health::Unchecked].into_iter().filter(|&it| with(it) > 0) {
        let span = Span::from(format!(", {} {health}", with(health)));
        spans.push(if health == Health::Down { span.red().bold() } else { span });
    }
    let lost = meter.rows.iter().filter(|row| row.backend.next_hop.is_none()).count();
    spans.extend((lost > 0).then(|| format!(", {lost} with no next hop").red().bold()));
    spans.extend((!meter.status.ready).then(|| "  not ready".yellow()));
    let is_not_serving = meter.status.ready && meter.status.obstacle.is_some();
    spans.extend(is_not_serving.then(|| "  not serving".red().bold()));
    let interface = |it: &InterfaceStatus| match it.xdp_mode {
        Some(mode) if it.up => format!("  {} {mode}", it.name).into(),
        Some(_) => format!("  {} link down", it.name).red().bold(),
        None => format!("  {} missing", it.name).red().bold(),
    };
    spans.into_iter().chain(meter.status.interfaces.iter().map(interface)).collect()
}

fn totals(meter: &Meter, width: usize) -> [Line<'static>; 2] {
    let values = meter.total.map(|it| [it.packets, it.bytes * 8.0, it.new_flows, meter.drop_rate()]);
    let gauge = |index: usize| {
        let label = ["packets/s", "bits/s", "new/s", "drops/s"][index];
        let value = values.map_or_else(|| "-".into(), |values| figure(values[index]));
        let trend = sparkline(&meter.histories[index], (width / 2).saturating_sub(17));
        let trend = if index == 3 { trend.red() } else { trend.cyan() };
        [format!("{label:9} ").into(), format!("{value:>5} ").bold(), trend, " ".into()]
    };
    [[0, 2], [1, 3]].map(|pair| pair.into_iter().flat_map(gauge).collect())
}

fn flows(meter: &Meter) -> Line<'static> {
    let table = &meter.status.flow_table;
    let live: u64 = meter.rows.iter().map(|row| u64::from(row.backend.flows)).sum();
    let fill =
        |name, used: u64, all: u64| format!("  {name} {:.1}% full", used as f64 * 100.0 / all.max(1) as f64);
    let nat = meter.status.nat_table.as_ref().map(|nat| fill("NAT", nat.used, nat.records));
    let untracked = format!("  {} packets untracked", figure(table.untracked as f64));
    Line::from(vec![
        "flows     ".into(),
        format!("{:>5}", figure(live as f64)).bold(),
        (fill("flow table", table.used, table.entries) + &nat.unwrap_or_default()).into(),
        if table.untracked > 0 { untracked.yellow() } else { Span::default() },
    ])
}

/// Those with the most flows left, in at most `room` lines.
fn drains(meter: &Meter, room: usize, width: usize) -> Vec<Line<'static>> {
    const BAR: u64 = 12;
    let mut rows: Vec<_> =
        meter.rows.iter().filter(|row| row.drain_from.is_some() && row.backend.flows > 0).collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.backend.flows));
    let shown = if rows.len() > room { room.saturating_sub(1) } else { rows.len() };
    let line = |row: &&Row| {
        let (left, from) = (row.backend.flows, row.drain_from.unwrap_or(0).max(1));
        let done = (u64::from(from.saturating_sub(left)) * BAR / u64::from(from)) as usize;
        let bar = format!("{}{}", "█".repeat(done), "░".repeat(BAR as usize - done));
        let text = format!(" {left} of {from} flows left on {} in {}", row.backend.backend(), row.service);
        Line::from(vec!["drain ".bold(), bar.yellow(), fit(&text, width.saturating_sub(18)).into()])
    };
    let rest = format!("{} more in progress; /draining lists them", rows.len() - shown);
    let rest = (shown < rows.len()).then(|| Line::from(vec!["drain ".bold(), rest.into()]));
    rows[..shown].iter().map(line).chain(rest).collect()
}

/// The clients that `client_rate` has refused most.
fn offenders(meter: &Meter, room: usize, width: usize) -> impl Iterator<Item = Line<'static>> {
    meter.status.access.offenders.iter().take(room).map(move |it| {
        let text = format!("{} in {}: {} refused", it.client, it.service, figure(it.refused as f64));
        Line::from(vec!["over rate ".bold(), fit(&text, width.saturating_sub(10)).red()])
    })
}

fn drops(meter: &Meter, width: usize) -> Option<Line<'static>> {
    let seen = meter.drops_seen();
    let reasons: Vec<_> = seen
        .iter()
        .map(|(name, it)| format!("{name} {}/s ({})", figure(it.rate), figure(it.total as f64)))
        .collect();
    let text = Span::from(fit(&reasons.join(", "), width.saturating_sub(6)));
    Some(Line::from(vec!["drops ".bold(), if seen.first()?.1.rate > 0.0 { text.red() } else { text }]))
}

fn keys(view: &View, len: usize) -> Line<'static> {
    let place = format!("{}/{len}  ", len.min(view.cursor + 1));
    let other = if view.shows_drops { "d backends" } else { "d drops  s sort  r reverse" };
    let (filter, keys) = match &view.filter {
        filter if view.is_typing => (format!("/{filter}▏ "), "Enter keep  Esc clear".into()),
        filter if filter.is_empty() => {
            (String::new(), format!("q quit  / filter  {other}  ↑↓ PgUp PgDn scroll"))
        }
        filter => (format!("/{filter}  "), format!("q quit  Esc clear  {other}")),
    };
    Line::from(vec![place.into(), filter.yellow().bold(), keys.dim()])
}
