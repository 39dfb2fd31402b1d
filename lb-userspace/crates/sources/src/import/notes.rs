//! What was not carried over as written, and what needs the operator's consent.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use lb_model::problem::{Problem, Quoted};
use serde::Serialize;

use super::source::Line;

/// A change of meaning that could break an application, and so is made only on request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    /// NAT becomes mode "fullnat", not "nat": backends need no route through the balancer, and do not see the client
    Nat,
    /// Persistence becomes affinity = "client": all nodes agree, but a client may move when the pool changes
    Persistence,
    /// A scheduler that favours one server (fo, ovf, dh, lblc, lblcr) becomes one that uses all
    Scheduler,
}

impl Change {
    fn word(self) -> &'static str {
        match self {
            Self::Nat => "nat",
            Self::Persistence => "persistence",
            Self::Scheduler => "scheduler",
        }
    }

    fn reason(self) -> &'static str {
        match self {
            Self::Nat => {
                "NAT becomes mode \"fullnat\": backends see the balancer's address, not the client's; \
                 without --accept nat it becomes mode \"nat\""
            }
            Self::Persistence => {
                "persistence becomes affinity = \"client\": a pool change may send a client's next connection \
                 elsewhere; without --accept persistence it is kept"
            }
            Self::Scheduler => "this scheduler favours one server; it becomes maglev, which uses all at once",
        }
    }
}

/// What a note means for the traffic.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Effect {
    /// lb does not do what the line did.
    Changed,
    /// The line did nothing, or not what it seems to, and lb does the same.
    Ignored,
    /// The line is not about balancing.
    Stays,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Note {
    file: String,
    line: usize,
    text: String,
    reason: String,
    effect: Effect,
    /// The word for `--accept`, if it needs one.
    accept: Option<Change>,
}

impl Note {
    pub fn effect(&self) -> Effect {
        self.effect
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}: {}", self.file, self.line, Quoted(&self.text), self.reason)
    }
}

/// A set, since one line may speak for many servers.
#[derive(Default)]
pub struct Notes(BTreeSet<Note>);

impl Notes {
    fn insert(&mut self, line: &Line, reason: String, effect: Effect, accept: Option<Change>) {
        let text = line.text.chars().take(200).collect();
        self.0.insert(Note { file: line.file.to_string(), line: line.number, text, reason, effect, accept });
    }

    pub fn changed(&mut self, line: &Line, reason: impl Into<String>) {
        self.insert(line, reason.into(), Effect::Changed, None);
    }

    pub fn left_out(&mut self, line: &Line, why: impl fmt::Display) {
        self.changed(line, format!("left out: {why}"));
    }

    pub fn ignored(&mut self, line: &Line, reason: impl Into<String>) {
        self.insert(line, reason.into(), Effect::Ignored, None);
    }

    pub fn stays(&mut self, line: &Line, reason: impl Into<String>) {
        self.insert(line, reason.into(), Effect::Stays, None);
    }

    pub fn needs_consent(&mut self, line: &Line, change: Change) {
        self.insert(line, change.reason().to_owned(), Effect::Changed, Some(change));
    }

    pub fn require_consent(&self, accepted: &[Change]) -> Result<(), Problem> {
        let mut refused: BTreeMap<Change, Vec<&Note>> = BTreeMap::new();
        for note in &self.0 {
            if let Some(change) = note.accept.filter(|change| !accepted.contains(change)) {
                refused.entry(change).or_default().push(note);
            }
        }
        if refused.is_empty() {
            return Ok(());
        }
        let cause = |notes: &Vec<&Note>| match notes.len() - 1 {
            0 => notes[0].to_string(),
            more => format!("{} (and {more} more)", notes[0]),
        };
        let needed: BTreeSet<_> = refused.keys().chain(accepted).map(|change| change.word()).collect();
        Err(Problem::new("converting this would change its meaning")
            .because(refused.values().map(cause).collect::<Vec<_>>().join("\n"))
            .help(format!("if that suits you, give --accept {}", Vec::from_iter(needed).join(","))))
    }

    pub fn in_order(self) -> Vec<Note> {
        self.0.into_iter().collect()
    }
}
