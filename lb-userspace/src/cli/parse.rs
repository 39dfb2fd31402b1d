//! Parsers for values on the command line.

use std::marker::PhantomData;

use clap::builder::{PossibleValue, TypedValueParser};

use crate::config::Keyword;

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
