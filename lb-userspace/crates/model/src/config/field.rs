//! A value of the config file with its key and its place, so that an error can name both.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};

use super::{Keyword, parse_duration};
use crate::problem::Problem;

/// A problem, and the byte of the file at which it lies.
#[derive(Debug)]
pub struct Located(pub usize, pub Problem);

pub type Parsed<T> = Result<T, Located>;

/// Only a `Node` can deserialize this. It is written as its value alone.
#[derive(Deserialize)]
pub struct Field<T> {
    pub key: String,
    pub offset: usize,
    pub value: T,
}

/// In the file, a single value is a list of one.
pub type List<T> = Vec<Field<T>>;

#[derive(Serialize, Deserialize)]
pub struct DurationText(pub String);

/// A short form in quotes, or the full one.
#[derive(Deserialize)]
pub enum TextOr<T> {
    Text(Field<String>),
    Other(Field<T>),
}

impl<T: Serialize> Serialize for Field<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.value.serialize(serializer)
    }
}

impl<T: Serialize> Serialize for TextOr<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Text(text) => text.serialize(serializer),
            Self::Other(other) => other.serialize(serializer),
        }
    }
}

/// Converts a key that may be missing.
pub fn optional<T, U>(
    field: Option<Field<T>>,
    convert: impl FnOnce(&Field<T>) -> Parsed<U>,
) -> Parsed<Option<U>> {
    field.map(|field| convert(&field)).transpose()
}

/// Converts each item of a list that may be missing.
pub fn each<T, U>(list: Option<List<T>>, convert: impl FnMut(Field<T>) -> Parsed<U>) -> Parsed<Vec<U>> {
    list.into_iter().flatten().map(convert).collect()
}

/// For a table that lacks a key.
pub fn missing(table: &str, offset: usize, key: &str, example: &str) -> Located {
    Located(offset, Problem::new(format!("this {table} has no {key}")).help(format!("add {key} = {example}")))
}

impl<T> Field<T> {
    /// For writing, which needs no place.
    pub fn new(value: T) -> Self {
        Self { key: String::new(), offset: 0, value }
    }

    pub fn fail(&self, problem: Problem) -> Located {
        Located(self.offset, problem)
    }

    fn out_of_range(&self, least: impl Display, most: impl Display) -> Located {
        self.fail(
            Problem::new(format!("{} is out of range", self.key)).help(format!("use {least} to {most}")),
        )
    }
}

impl Field<String> {
    pub fn parse<T: FromStr<Err = Problem>>(&self) -> Parsed<T> {
        self.value.parse().map_err(|problem| self.fail(problem))
    }

    pub fn keyword<K: Keyword>(&self) -> Parsed<K> {
        K::from_word(&self.value).map_err(|problem| self.fail(problem))
    }
}

impl Field<i64> {
    /// A number in `range`, all of which must fit `T`.
    pub fn number<T: TryFrom<i64>>(&self, range: RangeInclusive<i64>) -> Parsed<T> {
        match T::try_from(self.value) {
            Ok(number) if range.contains(&self.value) => Ok(number),
            _ => Err(self.out_of_range(range.start(), range.end())),
        }
    }
}

impl Field<f64> {
    pub fn ratio(&self, range: RangeInclusive<f64>) -> Parsed<f64> {
        if range.contains(&self.value) {
            Ok(self.value)
        } else {
            Err(self.out_of_range(range.start(), range.end()))
        }
    }
}

impl Field<DurationText> {
    pub fn duration(&self, range: RangeInclusive<Duration>) -> Parsed<Duration> {
        let duration = parse_duration(&self.value.0).map_err(|problem| self.fail(problem))?;
        let [least, most] = [range.start(), range.end()].map(|&limit| humantime::format_duration(limit));
        if range.contains(&duration) { Ok(duration) } else { Err(self.out_of_range(least, most)) }
    }
}
