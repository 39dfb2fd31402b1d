//! Draws a small pool's ring, before and after the change.

use std::ops::Range;

use lb_table::{Algorithm, SLOTS, Table};

use super::measure::{Method, Scenario};
use super::report::percent;
use super::svg::{INK, Style, Svg};

const COLOURS: [&str; 12] = [
    "#4e79a7", "#f28e2b", "#59a14f", "#e15759", "#b07aa1", "#edc948", "#76b7b2", "#ff9da7", "#9c755f",
    "#bab0ac", "#17406b", "#b5e07a",
];
const RADIUS: f64 = 110.0;
/// The side of the square that a ring stands in.
const SQUARE: f64 = 280.0;
/// The slots drawn: about one for each pixel.
const SAMPLES: usize = 720;

/// Returns where the drawing ends, or None if the pool is too large or has no ring.
pub fn draw(svg: &mut Svg, scenario: &Scenario, (left, top): (f64, f64)) -> Option<f64> {
    let mut backends: Vec<_> =
        scenario.before.takers().chain(scenario.after.takers()).map(|it| it.address).collect();
    backends.sort_unstable();
    backends.dedup();
    if backends.len() > COLOURS.len() {
        return None;
    }
    let names: Vec<_> = backends.iter().map(ToString::to_string).collect();
    let ring = |pool| scenario.table(Method::Consistent(Algorithm::Ring), pool, 0).ok();
    let (before, after) = (ring(&scenario.before)?, ring(&scenario.after)?);
    let rings =
        if scenario.has_change() { vec![("before", &before), ("after", &after)] } else { vec![("", &after)] };

    svg.text((left, top), Style::Heading, &format!("The ring, with vnodes = {}", scenario.vnodes));
    let centre = |index: usize| (left + (index as f64 + 0.5) * SQUARE, top + 10.0 + SQUARE / 2.0);
    for (index, &(label, table)) in rings.iter().enumerate() {
        for (name, colour) in names.iter().zip(COLOURS) {
            svg.arcs(centre(index), RADIUS, 28.0, colour, &arcs(|slot| table.owner(slot) == Some(name)));
        }
        svg.text((centre(index).0, centre(index).1 + 5.0), Style::Centred, label);
    }
    svg.arcs(centre(1), RADIUS + 20.0, 5.0, INK, &arcs(|slot| before.owner(slot) != after.owner(slot)));

    let x = left + rings.len() as f64 * SQUARE + 16.0;
    let line = |index: usize| centre(0).1 + (index as f64 - names.len() as f64 / 2.0) * 20.0;
    for (index, (name, colour)) in names.iter().zip(COLOURS).enumerate() {
        let shares: Vec<_> = rings.iter().map(|(_, table)| percent(share(table, name))).collect();
        svg.rectangle((x, line(index)), (12.0, 12.0), colour);
        svg.text((x + 20.0, line(index) + 11.0), Style::Note, &format!("{name}: {}", shares.join(" → ")));
    }
    if scenario.has_change() {
        svg.rectangle((x, line(names.len()) + 4.0), (12.0, 5.0), INK);
        svg.text((x + 20.0, line(names.len()) + 11.0), Style::Note, "moved");
    }
    Some(top + 10.0 + SQUARE)
}

fn share(table: &Table, name: &String) -> f64 {
    table
        .backends()
        .binary_search(name)
        .map_or(0.0, |found| f64::from(table.slot_counts()[found]) / SLOTS as f64)
}

/// The runs of slots for which something holds, in turns.
fn arcs(holds: impl Fn(usize) -> bool) -> Vec<Range<f64>> {
    let samples: Vec<_> = (0..SAMPLES).filter(|sample| holds(sample * SLOTS / SAMPLES)).collect();
    let turn = |sample: usize| sample as f64 / SAMPLES as f64;
    samples.chunk_by(|a, b| a + 1 == *b).map(|run| turn(run[0])..turn(run[0] + run.len())).collect()
}
