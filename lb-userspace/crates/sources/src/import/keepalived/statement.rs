//! A keyword with its values, read as keepalived reads them. It skips most mistakes, so a file with some runs.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::time::Duration;

use lb_model::problem::{Problem, Quoted};

use crate::import::ipvs::Endpoint;
use crate::import::notes::Notes;
use crate::import::source::Line;

pub struct Statement {
    pub keyword: String,
    pub arguments: Vec<String>,
    /// The arguments with their quotes.
    pub written: String,
    /// None: it has no braces.
    pub block: Option<Vec<Statement>>,
    pub line: Line,
}

/// What keepalived makes of a number with other characters after it, such as `3;`. That depends on the keyword.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suffix {
    IsDropped,
    IsInvalid,
}

fn split_digits(word: &str) -> (&str, &str) {
    word.split_at(word.find(|c: char| !c.is_ascii_digit()).unwrap_or(word.len()))
}

impl Statement {
    pub fn children(&self) -> &[Self] {
        self.block.as_deref().unwrap_or_default()
    }

    /// The children of a keyword that must have a block.
    pub fn body(&self, notes: &mut Notes) -> &[Self] {
        if self.block.is_none() {
            let reason = "it has no { }, so keepalived takes the lines after it as its block, and lb does not; \
                          compare the result with `ipvsadm -Ln`";
            notes.changed(&self.line, reason);
        }
        self.children()
    }

    /// keepalived does not start if a value is missing.
    pub fn argument(&self, index: usize) -> Result<&str, Problem> {
        self.arguments.get(index).map(String::as_str).ok_or_else(|| {
            self.line.fail(format!("{} lacks a value", Quoted(&self.line.text)), "add it, on the same line")
        })
    }

    /// Its only argument.
    pub fn value(&self, notes: &mut Notes) -> Result<&str, Problem> {
        self.at_most(1, notes);
        self.argument(0)
    }

    pub fn at_most(&self, arguments: usize, notes: &mut Notes) {
        if let Some(extra @ [_, ..]) = self.arguments.get(arguments..) {
            notes.ignored(&self.line, format!("keepalived ignores {}", Quoted(&extra.join(" "))));
        }
    }

    pub fn ignore(&self, why: &str, notes: &mut Notes) {
        notes.ignored(&self.line, format!("keepalived ignores it, as {why}"));
    }

    /// For a keyword that keepalived does not have in this place. `known` are those that it has.
    pub fn unknown(&self, known: &[&str], notes: &mut Notes) {
        let distance =
            |name: &str| strsim::damerau_levenshtein(&self.keyword.to_lowercase(), &name.to_lowercase());
        let is_near = |name: &&&str| name.len().abs_diff(self.keyword.len()) <= 2;
        let hint = match known.iter().filter(is_near).map(|name| (distance(name), name)).min() {
            Some((distance, name)) if distance <= name.len() / 4 => format!("; did you mean {name}?"),
            _ => String::new(),
        };
        if self.block.is_none() {
            return self.ignore(&format!("it has no such keyword here{hint}"), notes);
        }
        let why = format!(
            "keepalived has no such block here, and takes its }} for the end of the block around it, which lb does \
             not, so compare the result with `ipvsadm -Ln`{hint}"
        );
        notes.left_out(&self.line, why);
    }

    /// None for one that keepalived ignores.
    pub fn number(
        &self,
        range: RangeInclusive<u32>,
        suffix: Suffix,
        notes: &mut Notes,
    ) -> Result<Option<u32>, Problem> {
        let word = self.value(notes)?;
        let (digits, rest) = split_digits(word.strip_prefix('+').unwrap_or(word));
        let number = if digits.is_empty() { Some(0) } else { digits.parse().ok() };
        let is_readable = rest.is_empty() || (suffix == Suffix::IsDropped && !word.starts_with('-'));
        let Some(number) = number.filter(|number| is_readable && range.contains(number)) else {
            self.ignore(&format!("it takes a number from {} to {}", range.start(), range.end()), notes);
            return Ok(None);
        };
        if !rest.is_empty() {
            notes.ignored(&self.line, format!("keepalived reads {} as {number}", Quoted(word)));
        }
        Ok(Some(number))
    }

    /// None for a time that keepalived ignores.
    pub fn seconds(&self, notes: &mut Notes) -> Result<Option<Duration>, Problem> {
        let word = self.value(notes)?;
        let (number, rest) =
            word.split_at(word.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(word.len()));
        let Some(seconds) = number.parse().ok().filter(|&seconds: &f64| seconds <= f64::from(u32::MAX))
        else {
            self.ignore("it takes seconds, such as 3 or 0.5", notes);
            return Ok(None);
        };
        if !rest.is_empty() {
            let reason = format!(
                "with {} after it, keepalived reads the number as microseconds; lb takes seconds",
                Quoted(rest)
            );
            notes.changed(&self.line, reason);
        }
        Ok(Some(Duration::from_micros((seconds * 1e6).round() as u64)))
    }

    /// A keyword that is on unless its value says otherwise. None for a value that keepalived ignores.
    pub fn switch(&self, notes: &mut Notes) -> Option<bool> {
        self.at_most(1, notes);
        match self.arguments.first().map(String::as_str) {
            None | Some("on" | "yes" | "true") => Some(true),
            Some("off" | "no" | "false") => Some(false),
            Some(_) => {
                self.ignore("it takes on or off", notes);
                None
            }
        }
    }

    /// keepalived would skip the server. Here it is an error, being likely a template that was not filled in.
    pub fn ip(&self, word: &str) -> Result<IpAddr, Problem> {
        word.parse().map_err(|_| {
            let help = if word.contains('$') {
                "define the parameter on an earlier line"
            } else {
                "write an address in numbers, then a space and the port"
            };
            self.line.fail(format!("{} is not an IP address", Quoted(word)), help)
        })
    }

    /// The last argument. None for port 0, or no such argument.
    pub fn port(&self, index: usize, notes: &mut Notes) -> Result<Option<NonZeroU16>, Problem> {
        self.at_most(index + 1, notes);
        let Some(word) = self.arguments.get(index) else { return Ok(None) };
        let (digits, rest) = split_digits(word);
        let port = self.line.number(if digits.is_empty() { word } else { digits })?;
        if !rest.is_empty() {
            notes.ignored(&self.line, format!("keepalived reads {} as {port}", Quoted(word)));
        }
        Ok(NonZeroU16::new(port))
    }

    pub fn endpoint(&self, notes: &mut Notes) -> Result<Endpoint, Problem> {
        let word = self.argument(0)?;
        let (address, rest) = word.split_at(word.find(['/', '-']).unwrap_or(word.len()));
        let ip = self.ip(address).or_else(|_| self.ip(word))?;
        if !rest.is_empty() {
            notes.ignored(&self.line, format!("keepalived ignores {}", Quoted(rest)));
        }
        Ok(Endpoint { ip, port: self.port(1, notes)?, line: self.line.clone() })
    }
}
