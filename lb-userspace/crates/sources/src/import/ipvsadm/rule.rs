//! Splits a line into options, in each form that ipvsadm takes: `-w 3`, `-w3`, `-gw 3`, `--weight 3` and `--weight=3`.

use std::iter::Peekable;

use lb_model::problem::{Problem, Quoted};
use rustc_hash::FxHashMap;

use super::HELP;
use crate::import::source::Line;

/// An option's short name, its long name, and how many values it takes at most.
type Spec = (Option<char>, &'static str, usize);

const OPTIONS: &[Spec] = &[
    (Some('A'), "--add-service", 0),
    (Some('E'), "--edit-service", 0),
    (Some('D'), "--delete-service", 0),
    (Some('a'), "--add-server", 0),
    (Some('e'), "--edit-server", 0),
    (Some('d'), "--delete-server", 0),
    (Some('C'), "--clear", 0),
    (Some('L'), "--list", 0),
    (Some('l'), "--list", 0),
    (Some('S'), "--save", 0),
    (Some('Z'), "--zero", 0),
    (Some('n'), "--numeric", 0),
    (None, "--set", 3),
    (Some('t'), "--tcp-service", 1),
    (Some('u'), "--udp-service", 1),
    (None, "--sctp-service", 1),
    (Some('f'), "--fwmark-service", 1),
    (Some('6'), "--ipv6", 0),
    (Some('s'), "--scheduler", 1),
    (Some('b'), "--sched-flags", 1),
    (Some('p'), "--persistent", 1),
    (Some('M'), "--netmask", 1),
    (None, "--pe", 1),
    (Some('o'), "--ops", 0),
    (Some('r'), "--real-server", 1),
    (Some('g'), "--gatewaying", 0),
    (Some('i'), "--ipip", 0),
    (Some('m'), "--masquerading", 0),
    (None, "--fullnat", 0),
    (Some('w'), "--weight", 1),
    (Some('x'), "--u-threshold", 1),
    (Some('y'), "--l-threshold", 1),
    (None, "--tun-type", 1),
    (None, "--tun-port", 1),
    (None, "--tun-nocsum", 0),
    (None, "--tun-csum", 0),
    (None, "--tun-remcsum", 0),
    (None, "--start-daemon", 1),
    (None, "--stop-daemon", 1),
    (None, "--syncid", 1),
    (None, "--sync-maxlen", 1),
    (None, "--mcast-interface", 1),
    (None, "--mcast-group", 1),
    (None, "--mcast-port", 1),
    (None, "--mcast-ttl", 1),
];

/// One line's options, by their long names.
pub struct Rule<'a> {
    line: &'a Line,
    options: FxHashMap<&'static str, Vec<&'a str>>,
}

impl<'a> Rule<'a> {
    pub fn parse(line: &'a Line) -> Result<Self, Problem> {
        let mut words = line.text.split_whitespace().take_while(|word| !word.starts_with('#')).peekable();
        words.next_if_eq(&"sudo");
        words.next_if(|word| word.rsplit('/').next() == Some("ipvsadm"));
        let mut rule = Self { line, options: FxHashMap::default() };
        while let Some(word) = words.next() {
            let unknown = || line.fail(format!("{} is not part of a saved rule", Quoted(word)), HELP);
            if word.starts_with("--") {
                let (name, joined) = word.split_once('=').unwrap_or((word, ""));
                let spec = OPTIONS.iter().find(|it| it.1 == name && (joined.is_empty() || it.2 > 0));
                rule.add(spec.ok_or_else(unknown)?, name, joined, &mut words)?;
                continue;
            }
            let mut letters = word.strip_prefix('-').filter(|it| !it.is_empty()).ok_or_else(unknown)?.chars();
            while let Some(letter) = letters.next() {
                let spec = OPTIONS.iter().find(|it| it.0 == Some(letter)).ok_or_else(unknown)?;
                if spec.2 > 0 {
                    rule.add(spec, word, letters.as_str().trim_start_matches('='), &mut words)?;
                    break;
                }
                rule.add(spec, word, "", &mut words)?;
            }
        }
        Ok(rule)
    }

    /// `joined` is a value in the option's own word, or empty.
    fn add(
        &mut self,
        &(_, name, most): &Spec,
        written: &str,
        joined: &'a str,
        words: &mut Peekable<impl Iterator<Item = &'a str>>,
    ) -> Result<(), Problem> {
        let following = std::iter::from_fn(|| words.next_if(|it| !it.starts_with('-')));
        let values: Vec<_> = joined.split_whitespace().chain(following).take(most).collect();
        // In the forks that have full NAT, a server's `-b` asks for that.
        if values.is_empty() && written == "-b" && self.has("--add-server") {
            self.options.insert("--fullnat", values);
            return Ok(());
        }
        if values.len() < most && name != "--persistent" {
            return Err(self.line.fail(format!("{written} lacks a value"), HELP));
        }
        if self.options.insert(name, values).is_some() {
            return Err(self
                .line
                .fail(format!("{written} is given twice"), "put each rule on a line of its own"));
        }
        Ok(())
    }

    pub fn line(&self) -> &'a Line {
        self.line
    }

    pub fn is_empty(&self) -> bool {
        self.options.is_empty()
    }

    pub fn has(&self, name: &str) -> bool {
        self.options.contains_key(name)
    }

    pub fn values(&self, name: &str) -> &[&'a str] {
        self.options.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn value(&self, name: &str) -> Option<&'a str> {
        self.values(name).first().copied()
    }

    pub fn number(&self, name: &str) -> Result<Option<u32>, Problem> {
        self.value(name).map(|word| self.line.number(word)).transpose()
    }

    /// The one that it has of options that exclude each other.
    pub fn one_of<T: Copy>(&self, choices: &[(&str, T)]) -> Result<Option<T>, Problem> {
        let mut given = choices.iter().filter(|(name, _)| self.has(name));
        match (given.next(), given.next()) {
            (Some((one, _)), Some((other, _))) => {
                Err(self.line.fail(format!("this rule has both {one} and {other}"), "keep one of them"))
            }
            (only, _) => Ok(only.map(|&(_, value)| value)),
        }
    }
}
