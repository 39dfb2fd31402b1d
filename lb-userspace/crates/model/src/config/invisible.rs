//! Names the characters that look like a space or like nothing, as text copied from a web page has them.

use crate::problem::Problem;

fn name(character: char) -> Option<&'static str> {
    match character {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => Some("a no-break space"),
        '\u{200b}'..='\u{200d}' | '\u{2060}' | '\u{feff}' => Some("a zero-width character"),
        '\u{ad}' => Some("a soft hyphen"),
        _ if character.is_whitespace() && !character.is_ascii() => Some("a Unicode space"),
        _ => None,
    }
}

/// Adds to a problem with `line` the first such character in it.
pub fn point_out(problem: Problem, line: &str) -> Problem {
    let found =
        line.chars().zip(1..).find_map(|(character, column)| Some((name(character)?, character, column)));
    let Some((name, character, column)) = found else { return problem };
    let note = format!(
        "column {column} has {name} (U+{:04X}); delete it, or type a plain space",
        u32::from(character)
    );
    let cause = problem.cause.as_ref().map_or_else(|| note.clone(), |cause| format!("{cause}\n{note}"));
    problem.because(cause)
}
