//! The lines of a file, however an editor saved it.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::rc::Rc;
use std::str::FromStr;

use lb_model::problem::{Problem, Quoted, printable};

const MAX_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub struct Line {
    pub file: Rc<str>,
    pub number: usize,
    pub text: Rc<str>,
}

impl Line {
    pub fn with(&self, text: &str) -> Self {
        Self { file: Rc::clone(&self.file), number: self.number, text: text.into() }
    }

    pub fn fail(&self, error: impl Into<String>, help: impl Into<String>) -> Problem {
        Problem::new(error).help(help).at(self)
    }

    pub fn number<T: FromStr>(&self, word: &str) -> Result<T, Problem> {
        word.parse().map_err(|_| {
            self.fail(
                format!("{} is not a number that fits here", Quoted(word)),
                "write a whole number, in range",
            )
        })
    }
}

/// Where it is.
impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.number)
    }
}

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// For messages. A wildcard can find a file of any name.
pub fn name(path: &Path) -> String {
    if is_stdin(path) { "stdin".to_owned() } else { printable(&path.to_string_lossy()) }
}

/// Holds all the files of one import to one limit.
#[derive(Default)]
pub struct Reader {
    used: usize,
}

impl Reader {
    /// Trimmed, and without the blank ones.
    pub fn lines(&mut self, path: &Path) -> Result<Vec<Line>, Problem> {
        let file: Rc<str> = name(path).into();
        let failure = || Problem::new(format!("cannot read {file}"));
        let (mut bytes, room) = (Vec::new(), (MAX_BYTES.saturating_sub(self.used) + 1) as u64);
        let outcome = if is_stdin(path) {
            io::stdin().take(room).read_to_end(&mut bytes)
        } else {
            File::open(path).and_then(|file| file.take(room).read_to_end(&mut bytes))
        };
        self.used +=
            outcome.map_err(|error| failure().because(error).help("check the path and its permissions"))?;
        if self.used > MAX_BYTES {
            let cause = format!("the input is larger than the limit of {} MiB", MAX_BYTES >> 20);
            return Err(failure().because(cause).help("check that this is the right file"));
        }
        let text = decode(&bytes).replace("\r\n", "\n");
        if text.contains('\0') {
            return Err(failure()
                .because("it is not text")
                .help("check that this is the right file, in UTF-8"));
        }
        // Files that were joined have a byte-order mark in the middle. Ctrl-Z ends a DOS file.
        let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}' || c == '\x1a';
        let lines = text.split(['\n', '\r']).map(|text| text.trim_matches(is_padding)).zip(1..);
        let line = |(text, number): (&str, _)| Line { file: Rc::clone(&file), number, text: text.into() };
        Ok(lines.filter(|(text, _)| !text.is_empty()).map(line).collect())
    }
}

/// Only comments have a use for more than ASCII, so bytes of an older encoding are no error.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    }
}
