//! Errors as an operator reads them: what failed, why, and what to do.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Decides the exit code and the HTTP status.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    #[default]
    Failure,
    Usage,
    NotFound,
    Timeout,
    /// The daemon is dead or silent. Only a client makes this.
    NoDaemon,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub error: String,
    pub cause: Option<String>,
    pub help: Option<String>,
    #[serde(default)]
    pub kind: Kind,
}

impl Problem {
    pub fn new(error: impl Into<String>) -> Self {
        Self { error: error.into(), cause: None, help: None, kind: Kind::Failure }
    }

    pub fn because(self, cause: impl fmt::Display) -> Self {
        Self { cause: Some(cause.to_string()), ..self }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// Says where in a file the problem lies.
    pub fn at(self, place: impl fmt::Display) -> Self {
        Self { error: format!("{place}: {}", self.error), ..self }
    }

    /// The error and its cause, on one line.
    pub fn with_cause(&self) -> String {
        self.cause.as_ref().map_or_else(|| self.error.clone(), |cause| format!("{} ({cause})", self.error))
    }

    /// The same, with the remedy.
    pub fn with_help(&self) -> String {
        self.help.as_ref().map_or_else(|| self.with_cause(), |help| format!("{}; {help}", self.with_cause()))
    }

    pub fn in_use(path: &std::path::Path) -> Self {
        Self::new(format!("another lb is already running, and uses {}", path.display()))
            .help("stop it first; a second instance needs its own --socket, --state-dir and --pin-dir")
    }

    /// For a word that is none of `known`.
    pub fn unknown(what: &str, word: &str, known: &[&str]) -> Self {
        let lower = word.to_lowercase();
        let nearest = known.iter().map(|name| (strsim::damerau_levenshtein(&lower, name), name)).min();
        let help = match nearest {
            Some((distance, name)) if distance <= name.len().div_ceil(3) => {
                format!("did you mean \"{name}\"?")
            }
            _ if known.is_empty() => "there is none".to_owned(),
            _ if known.len() > 20 => format!("use one such as \"{}\"", known[0]),
            _ => format!("use one of: {}", known.join(", ")),
        };
        Self::new(format!("unknown {what} {}", Quoted(word))).help(help)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&escaped(&self.error))?;
        for line in self.cause.iter().flat_map(|cause| cause.split('\n')) {
            write!(f, "\n  {}", escaped(line))?;
        }
        self.help.as_ref().map_or(Ok(()), |help| write!(f, "\n  help: {}", escaped(help)))
    }
}

impl std::error::Error for Problem {}

impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        error.downcast::<Self>().unwrap_or_else(|error| {
            let causes: Vec<_> = error.chain().skip(1).map(ToString::to_string).collect();
            let problem = Self::new(error.to_string());
            if causes.is_empty() { problem } else { problem.because(causes.join(": ")) }
        })
    }
}

/// A user's text in a message: quoted, escaped and cut to a readable length.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown: String = self.0.chars().take(80).collect();
        write!(f, "\"{}{}\"", shown.escape_debug(), if shown.len() < self.0.len() { "…" } else { "" })
    }
}

/// Names of interfaces and files, and what backends answer, may hold escape sequences.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}

/// Writes out the characters that a terminal would act on, as in `\u{1b}`.
pub fn escaped(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_debug());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// The same, for a text of several lines.
pub fn escaped_lines(text: &str) -> String {
    text.split('\n').map(escaped).collect::<Vec<_>>().join("\n")
}

/// "1 flow", "2 flows".
pub fn count<N: fmt::Display + PartialEq + From<u8> + Copy>(number: N, noun: &str) -> String {
    format!("{number} {noun}{}", if number == N::from(1) { "" } else { "s" })
}
