//! Refuses a document whose tree would take too much time or memory to build. It looks at the tokens alone.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::field::{Located, Parsed};
use crate::problem::Problem;

/// Of brackets, and of a dotted key. A config needs 5.
const MAX_DEPTH: usize = 16;
/// Each takes about 1 KiB. The most backends, services and checks together need about half as many.
const MAX_TABLES: usize = 200_000;
const MAX_VALUES: usize = 1_000_000;

pub fn admit(text: &str) -> Parsed<()> {
    let (mut depth, mut dots, mut tables, mut values) = (0_usize, 0, 0, 0);
    for token in Source::new(text).lex() {
        match token.kind() {
            TokenKind::Dot => (dots, tables) = (dots + 1, tables + 1),
            TokenKind::LeftCurlyBracket => (depth, tables) = (depth + 1, tables + 1),
            // At the top it may open a table.
            TokenKind::LeftSquareBracket => (depth, tables) = (depth + 1, tables + usize::from(depth == 0)),
            TokenKind::RightCurlyBracket | TokenKind::RightSquareBracket => depth = depth.saturating_sub(1),
            TokenKind::Comma | TokenKind::Equals => (dots, values) = (0, values + 1),
            TokenKind::Newline => dots = 0,
            _ => {}
        }
        let excess = if depth > MAX_DEPTH || dots >= MAX_DEPTH {
            format!("keys or brackets nest over {MAX_DEPTH} deep")
        } else if tables > MAX_TABLES {
            format!("the file has more than {MAX_TABLES} tables")
        } else if values > MAX_VALUES {
            format!("the file has more than {MAX_VALUES} keys and values")
        } else {
            continue;
        };
        let help = "check that this is the right file, that addresses are in quotes, and that every bracket is closed";
        return Err(Located(token.span().start(), Problem::new(excess).help(help)));
    }
    Ok(())
}
