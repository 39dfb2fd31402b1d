//! The loops `~SEQ(…)`, `~SEQx(…)` and `~LST(…)`, which repeat the rest of their line.

use lb_model::problem::{Problem, Quoted};

/// The parameters, and their values in each round.
type Rounds = (Vec<String>, Box<dyn Iterator<Item = Vec<String>>>);

/// The head of a loop without its `)`, and the body.
pub fn split(text: &str) -> Option<(&str, &str)> {
    (text.starts_with("~SEQ") || text.starts_with("~LST")).then(|| text.split_once(')').unwrap_or((text, "")))
}

pub fn rounds(head: &str) -> Result<Rounds, Problem> {
    let rounds = head.split_once('(').and_then(|(kind, inside)| match kind.trim_end() {
        "~SEQ" => sequence(inside, false),
        "~SEQx" => sequence(inside, true),
        "~LST" => list(inside),
        _ => None,
    });
    rounds.ok_or_else(|| {
        Problem::new(format!("{} is not a loop", Quoted(head)))
            .help("write ~SEQ(NAME, first, step, last) or ~LST(NAME, value, value)")
    })
}

fn items(text: &str) -> Vec<String> {
    text.split(',').map(|item| item.trim().to_owned()).collect()
}

fn sequence(inside: &str, is_hex: bool) -> Option<Rounds> {
    let mut names = items(inside);
    let number =
        |text: String| text.strip_prefix("0x").map_or_else(|| text.parse(), |it| i64::from_str_radix(it, 16));
    let numbers: Vec<_> = names.drain(1..).map(number).collect::<Result<_, _>>().ok()?;
    let towards = |first, last| if last < first { -1 } else { 1 };
    let (first, step, last) = match numbers[..] {
        [last] => (towards(0, last), towards(0, last), last),
        [first, last] => (first, towards(first, last), last),
        [first, step, last] if step != 0 => (first, step, last),
        _ => return None,
    };
    let values = std::iter::successors(Some(first), move |value| value.checked_add(step))
        .take_while(move |&value| if step > 0 { value <= last } else { value >= last })
        .map(move |value| vec![if is_hex { format!("{value:x}") } else { value.to_string() }]);
    Some((names, Box::new(values)))
}

fn list(inside: &str) -> Option<Rounds> {
    let rows: Vec<Vec<String>> = if inside.trim_start().starts_with('{') {
        let row = |row: &str| Some(items(row.split_once('{')?.1));
        inside.trim_end().strip_suffix('}')?.split('}').map(row).collect::<Option<_>>()?
    } else {
        items(inside).into_iter().map(|item| vec![item]).collect()
    };
    let mut rows = rows.into_iter();
    let names = rows.next()?;
    let width = names.len();
    // Values that are missing from a row are empty.
    let fill = move |mut row: Vec<String>| {
        row.resize(width, String::new());
        row
    };
    Some((names, Box::new(rows.map(fill))))
}
