//! Parsers for values on the command line.

use std::marker::PhantomData;
use std::net::IpAddr;

use clap::builder::{PossibleValue, TypedValueParser};
use ipnet::IpNet;
use lb_model::config::Keyword;
use lb_model::problem::Problem;

/// A bare address is a network of one.
pub fn network(text: &str) -> Result<IpNet, Problem> {
    let parsed = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| {
        Problem::new("this is not a network").help("write one such as 10.0.0.0/24, 2001:db8::/64 or 10.0.0.1")
    })
}

/// Takes a keyword in any case, and lists the words in `--help`.
#[derive(Clone)]
pub struct Words<K>(PhantomData<K>);

pub fn words<K>() -> Words<K> {
    Words(PhantomData)
}

impl<K: Keyword + Send + Sync> TypedValueParser for Words<K> {
    type Value = K;

    fn parse_ref(
        &self,
        command: &clap::Command,
        arg: Option<&clap::Arg>,
        value: &std::ffi::OsStr,
    ) -> Result<K, clap::Error> {
        K::from_word.parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(K::WORDS.iter().map(|&(word, _)| PossibleValue::new(word))))
    }
}
