//! Walks a TOML document, so that every error knows its line.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Keyword, parse_duration};
use crate::problem::Problem;

/// A problem, and the byte of the file at which it lies.
pub struct Located(pub usize, pub Problem);

pub type Parsed<T> = Result<T, Located>;

/// A value, and the key that it stands under.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Node<'a> {
    pub fn offset(self) -> usize {
        self.value.span().start
    }

    pub fn fail(self, problem: Problem) -> Located {
        Located(self.offset(), problem)
    }

    fn mistyped(self, wanted: &str, example: &str) -> Located {
        let problem = Problem::new(format!("{} must be {wanted}, not {}", self.key, self.found()));
        self.fail(problem.help(format!("write it as {} = {example}", self.key)))
    }

    fn found(self) -> &'static str {
        match self.value.get_ref() {
            DeValue::String(_) => "text",
            DeValue::Integer(_) => "a whole number",
            DeValue::Float(_) => "a fraction",
            DeValue::Boolean(_) => "true or false",
            DeValue::Datetime(_) => "a date",
            DeValue::Array(_) => "a list",
            DeValue::Table(_) => "a table",
        }
    }

    pub fn is_text(self) -> bool {
        self.value.get_ref().is_str()
    }

    pub fn text(self) -> Parsed<&'a str> {
        self.value.get_ref().as_str().ok_or_else(|| self.mistyped("text in quotes", "\"…\""))
    }

    pub fn parse<T: FromStr<Err = Problem>>(self) -> Parsed<T> {
        self.text()?.parse().map_err(|problem| self.fail(problem))
    }

    pub fn keyword<K: Keyword>(self) -> Parsed<K> {
        K::from_word(self.text()?).map_err(|problem| self.fail(problem))
    }

    pub fn flag(self) -> Parsed<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.mistyped("true or false", "true"))
    }

    /// A number in `range`, all of which must fit `T`.
    pub fn number<T: TryFrom<i64>>(self, range: RangeInclusive<i64>) -> Parsed<T> {
        let example = range.start().max(&1).to_string();
        let digits =
            self.value.get_ref().as_integer().ok_or_else(|| self.mistyped("a whole number", &example))?;
        let number =
            i64::from_str_radix(digits.as_str(), digits.radix()).ok().filter(|number| range.contains(number));
        number
            .and_then(|number| T::try_from(number).ok())
            .ok_or_else(|| self.out_of_range(range.start(), range.end()))
    }

    pub fn ratio(self, range: RangeInclusive<f64>) -> Parsed<f64> {
        let value = self.value.get_ref();
        let digits = value
            .as_float()
            .map(toml::de::DeFloat::as_str)
            .or_else(|| value.as_integer().map(toml::de::DeInteger::as_str));
        let ratio = digits.ok_or_else(|| self.mistyped("a number", "1.25"))?.parse().ok();
        ratio
            .filter(|ratio| range.contains(ratio))
            .ok_or_else(|| self.out_of_range(range.start(), range.end()))
    }

    pub fn duration(self, range: RangeInclusive<Duration>) -> Parsed<Duration> {
        let text =
            self.value.get_ref().as_str().ok_or_else(|| self.mistyped("a duration in quotes", "\"5s\""))?;
        let duration = parse_duration(text).map_err(|problem| self.fail(problem))?;
        let [least, most] = [range.start(), range.end()].map(|&limit| humantime::format_duration(limit));
        if range.contains(&duration) { Ok(duration) } else { Err(self.out_of_range(least, most)) }
    }

    fn out_of_range(self, least: impl std::fmt::Display, most: impl std::fmt::Display) -> Located {
        self.fail(
            Problem::new(format!("{} is out of range", self.key)).help(format!("use {least} to {most}")),
        )
    }

    /// The items of a list; a single value is a list of one.
    pub fn items(self) -> Vec<Self> {
        match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(|value| Self { key: self.key, value }).collect(),
            _ => vec![self],
        }
    }

    pub fn section(self) -> Parsed<Section<'a>> {
        let table = self.value.get_ref().as_table().ok_or_else(|| self.mistyped("a table", "{ … }"))?;
        Ok(Section { table, offset: self.offset(), what: self.key })
    }
}

/// A table.
#[derive(Clone, Copy)]
pub struct Section<'a> {
    table: &'a DeTable<'a>,
    offset: usize,
    what: &'a str,
}

impl<'a> Section<'a> {
    pub fn root(table: &'a DeTable<'a>) -> Self {
        Self { table, offset: 0, what: "config" }
    }

    /// Refuses any other key.
    pub fn only(self, keys: &[&str]) -> Parsed<Self> {
        let strays = self.table.keys().filter(|key| !keys.contains(&key.get_ref().as_ref()));
        match strays.min_by_key(|key| key.span().start) {
            Some(key) => Err(Located(key.span().start, Problem::unknown("key", key.get_ref(), keys))),
            None => Ok(self),
        }
    }

    pub fn node(self, key: &'a str) -> Option<Node<'a>> {
        self.table.get(key).map(|value| Node { key, value })
    }

    pub fn get<T>(self, key: &'a str, read: impl FnOnce(Node<'a>) -> Parsed<T>) -> Parsed<Option<T>> {
        self.node(key).map(read).transpose()
    }

    pub fn items(self, key: &'a str) -> Vec<Node<'a>> {
        self.node(key).map(Node::items).unwrap_or_default()
    }

    pub fn require(self, key: &'a str, example: &str) -> Parsed<Node<'a>> {
        self.node(key).ok_or_else(|| {
            let problem = Problem::new(format!("this {} has no {key}", self.what));
            Located(self.offset, problem.help(format!("add {key} = {example}")))
        })
    }
}
