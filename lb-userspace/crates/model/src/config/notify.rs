//! The `notify` key of a service or a backend: commands for changes of health.

use std::time::Duration;

use super::field::{Field, List, Located, Parsed, TextOr, missing, optional};
use super::node::Node;
use super::schema::NotifyKeys;
use super::{CommandLine, Keyword, export};
use crate::problem::Problem;

const MAX_COMMANDS: usize = 16;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpOrDown {
    Up,
    Down,
}

impl Keyword for UpOrDown {
    const WHAT: &'static str = "health";
    const WORDS: &'static [(&'static str, Self)] = &[("up", Self::Up), ("down", Self::Down)];
}

/// Whose health a service's command hears of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotifyOf {
    Service,
    Backends,
}

impl Keyword for NotifyOf {
    const WHAT: &'static str = "subject of notify";
    const WORDS: &'static [(&'static str, Self)] =
        &[("service", Self::Service), ("backends", Self::Backends)];
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notify {
    pub command: CommandLine,
    /// None: both directions.
    pub on: Option<UpOrDown>,
    /// None: the service and its backends. A backend's own command has none.
    pub of: Option<NotifyOf>,
    /// A first verdict that agrees with this is no change. None: every first verdict is one.
    pub initially: Option<UpOrDown>,
    pub timeout: Duration,
}

impl Notify {
    pub fn new(command: CommandLine) -> Self {
        Self { command, on: None, of: None, initially: None, timeout: DEFAULT_TIMEOUT }
    }

    /// Whether it runs for a change to `now`. `before` is None for a first verdict.
    pub fn is_due(&self, before: Option<UpOrDown>, now: UpOrDown) -> bool {
        before.or(self.initially) != Some(now) && self.on.is_none_or(|on| on == now)
    }
}

type Keys = List<TextOr<Box<NotifyKeys>>>;

/// Reads the `notify` of `table`: the words of one command, or a table for each command.
pub(super) fn read(list: Option<Keys>, table: Node) -> Parsed<Vec<Notify>> {
    let Some((list, node)) = list.zip(table.child("notify")) else { return Ok(Vec::new()) };
    let (mut words, mut tables) = (Vec::new(), Vec::new());
    for (item, node) in list.into_iter().zip(node.items()) {
        match item.value {
            TextOr::Text(word) => words.push(word),
            TextOr::Other(table) => tables.push((*table.value, node)),
        }
    }
    let refuse = |error: String, help| Err(Located(node.offset(), Problem::new(error).help(help)));
    if tables.is_empty() {
        Ok(vec![Notify::new(CommandLine::read(words, node)?)])
    } else if !words.is_empty() {
        let help = "write each command as { command = [\"program\", \"argument\"] }";
        refuse("notify has both words and tables".into(), help)
    } else if tables.len() > MAX_COMMANDS {
        refuse(format!("notify has more than {MAX_COMMANDS} commands"), "let one program call the others")
    } else {
        tables.into_iter().map(|(keys, node)| read_table(keys, node)).collect()
    }
}

fn read_table(keys: NotifyKeys, node: Node) -> Parsed<Notify> {
    let Some((words, words_node)) = keys.command.zip(node.child("command")) else {
        return Err(missing("notify", node.offset(), "command", "[\"program\", \"argument\"]"));
    };
    let timeouts = Duration::from_millis(10)..=Duration::from_mins(10);
    Ok(Notify {
        command: CommandLine::read(words, words_node)?,
        on: optional(keys.on, Field::keyword)?,
        of: optional(keys.of, Field::keyword)?,
        initially: optional(keys.initially, Field::keyword)?,
        timeout: optional(keys.timeout, |it| it.duration(timeouts))?.unwrap_or(DEFAULT_TIMEOUT),
    })
}

pub(super) fn keys(all: &[Notify]) -> Option<Keys> {
    let table = |notify: &Notify| {
        TextOr::Other(Field::new(Box::new(NotifyKeys {
            command: Some(notify.command.words()),
            on: notify.on.map(|it| export::word(it.word())),
            of: notify.of.map(|it| export::word(it.word())),
            initially: notify.initially.map(|it| export::word(it.word())),
            timeout: export::unless(&DEFAULT_TIMEOUT, notify.timeout).map(export::duration),
        })))
    };
    match all {
        [] => None,
        [only] if *only == Notify::new(only.command.clone()) => {
            Some(only.command.words().into_iter().map(TextOr::Text).map(Field::new).collect())
        }
        _ => Some(all.iter().map(table).map(Field::new).collect()),
    }
}
