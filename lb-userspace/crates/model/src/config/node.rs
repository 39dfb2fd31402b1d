//! A serde deserializer over a parsed TOML document. Unlike the `toml` crate's own, its errors name the key and say what
//! to write, and it takes a single value for a list of one.

use std::fmt::{self, Display};
use std::iter::once;

use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeSeed, Deserializer, IntoDeserializer, SeqAccess, Visitor};
use toml::Spanned;
use toml::de::DeValue;

use super::field::{Located, Parsed};
use crate::problem::Problem;

/// A value, and the key that it stands under.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Node<'a> {
    pub fn root(value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { key: "config", value }
    }

    pub fn offset(self) -> usize {
        self.value.span().start
    }

    pub fn is_text(self) -> bool {
        self.value.get_ref().is_str()
    }

    pub fn child(self, key: &'a str) -> Option<Self> {
        self.value.get_ref().as_table()?.get(key).map(|value| Self { key, value })
    }

    pub fn item(self, key: &'a str, index: usize) -> Option<Self> {
        self.child(key)?.items().get(index).copied()
    }

    pub fn items(self) -> Vec<Self> {
        match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(|value| Self { key: self.key, value }).collect(),
            _ => vec![self],
        }
    }

    /// Refuses a table with any other key.
    pub fn only(self, keys: &[&str]) -> Parsed<()> {
        let present = self.value.get_ref().as_table().into_iter().flat_map(|table| table.keys());
        let strays = present.filter(|key| !keys.contains(&key.get_ref().as_ref()));
        match strays.min_by_key(|key| key.span().start) {
            // TOML gives a key to the last table above it.
            Some(key)
                if self.key == "service"
                    && [
                        "deny_file",
                        "unmatched",
                        "kubernetes",
                        "peers",
                        "sync_key_file",
                        "sync_port",
                        "sync_flows",
                    ]
                    .contains(&key.get_ref().as_ref()) =>
            {
                let problem = Problem::new(format!("{} is not a key of a service", key.get_ref()));
                Err(Located(key.span().start, problem.help("move it above the first [[service]]")))
            }
            Some(key) => Err(Located(key.span().start, Problem::unknown("key", key.get_ref(), keys))),
            None => Ok(()),
        }
    }

    fn mistyped(self, wanted: &str, example: &str) -> Located {
        let problem = Problem::new(format!("{} must be {wanted}, not {}", self.key, self.found()));
        Located(self.offset(), problem.help(format!("write it as {} = {example}", self.key)))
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
}

impl<'de> Deserializer<'de> for Node<'_> {
    type Error = Located;

    /// Every type of the schema asks for what it needs, and text is what remains.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Parsed<V::Value> {
        visitor
            .visit_str(self.value.get_ref().as_str().ok_or_else(|| self.mistyped("text in quotes", "\"…\""))?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Parsed<V::Value> {
        visitor
            .visit_bool(self.value.get_ref().as_bool().ok_or_else(|| self.mistyped("true or false", "true"))?)
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Parsed<V::Value> {
        let example = if self.key == "status" { "200" } else { "1" };
        let digits =
            self.value.get_ref().as_integer().ok_or_else(|| self.mistyped("a whole number", example))?;
        // One that does not fit is outside every key's range.
        visitor.visit_i64(i64::from_str_radix(digits.as_str(), digits.radix()).unwrap_or(i64::MAX))
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Parsed<V::Value> {
        let digits = match self.value.get_ref() {
            DeValue::Float(number) => number.as_str(),
            DeValue::Integer(number) => number.as_str(),
            _ => return Err(self.mistyped("a number", "1.25")),
        };
        visitor.visit_f64(digits.parse().unwrap_or(f64::NAN))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Parsed<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Parsed<V::Value> {
        if name == "DurationText" && !self.value.get_ref().is_str() {
            return Err(self.mistyped("a duration in quotes", "\"5s\""));
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Parsed<V::Value> {
        visitor.visit_seq(SeqDeserializer::new(self.items().into_iter()))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Parsed<V::Value> {
        if name == "Field" {
            return visitor.visit_seq(FieldParts { node: self, given: 0 });
        }
        let (wanted, example) = if name == "PersistenceKeys" {
            ("a duration in quotes", "\"10m\"")
        } else {
            ("a table", "{ … }")
        };
        let table = self.value.get_ref().as_table().ok_or_else(|| self.mistyped(wanted, example))?;
        self.only(keys)?;
        let entries = table.iter().map(|(key, value)| Node { key: key.get_ref(), value });
        visitor.visit_map(MapDeserializer::new(entries.map(|node| (node.key, node))))
    }

    /// The schema's only enum is `TextOr`.
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Parsed<V::Value> {
        let variant = if self.value.get_ref().is_str() { "Text" } else { "Other" };
        visitor.visit_enum(MapAccessDeserializer::new(MapDeserializer::new(once((variant, self)))))
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 u8 u16 u32 u64 f32 char str string bytes byte_buf unit unit_struct tuple tuple_struct map identifier ignored_any
    }
}

impl IntoDeserializer<'_, Located> for Node<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// Gives a `Field` its key, its offset and its value, in that order.
struct FieldParts<'a> {
    node: Node<'a>,
    given: u8,
}

impl<'de> SeqAccess<'de> for FieldParts<'_> {
    type Error = Located;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Parsed<Option<T::Value>> {
        self.given += 1;
        match self.given {
            1 => seed.deserialize(self.node.key.into_deserializer()).map(Some),
            2 => seed.deserialize(self.node.offset().into_deserializer()).map(Some),
            _ => seed.deserialize(self.node).map(Some),
        }
    }
}

impl Display for Located {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.1.fmt(f)
    }
}

impl std::error::Error for Located {}

impl de::Error for Located {
    fn custom<T: Display>(message: T) -> Self {
        Self(0, Problem::new(message.to_string()))
    }
}
