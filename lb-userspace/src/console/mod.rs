//! What all commands share: options, parsing and output. Uses only `client`.

mod common;
pub mod output;
pub mod parse;

pub use common::Common;
pub use output::{Output, columns, lines, note, print, short, warn};
pub use parse::words;
