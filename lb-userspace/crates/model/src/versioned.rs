//! JSON that is stored, and so carries the version of its format.

use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::problem::Problem;

/// A struct, whose fields are stored beside `version`.
pub trait Versioned: Serialize + DeserializeOwned {
    const VERSION: u64;
    /// The oldest version that the struct can still be read from.
    const OLDEST_VERSION: u64 = Self::VERSION;

    /// The oldest version that holds this value, so that earlier releases can read it until a new feature is used.
    fn version(&self) -> u64 {
        Self::VERSION
    }
}

pub fn encode<T: Versioned>(value: &T) -> Value {
    let mut json = serde_json::json!(value);
    json["version"] = value.version().into();
    json
}

pub fn damaged(what: &str, cause: impl Display, remedy: &str) -> Problem {
    Problem::new(format!("{what} is damaged")).because(cause).help(format!("repair it, or {remedy}"))
}

/// `what` names the place that the bytes come from, and `remedy` is the way to do without them.
pub fn decode<T: Versioned>(bytes: &[u8], what: &str, remedy: &str) -> Result<T, Problem> {
    let mut fields: Map<String, Value> =
        serde_json::from_slice(bytes).map_err(|error| damaged(what, error, remedy))?;
    match fields.remove("version").as_ref().and_then(Value::as_u64) {
        Some(version) if (T::OLDEST_VERSION..=T::VERSION).contains(&version) => {
            serde_json::from_value(fields.into()).map_err(|error| damaged(what, error, remedy))
        }
        Some(version) if version > T::VERSION => Err(Problem::new(format!("{what} is from a newer lb"))
            .because(format!("it has version {version}, and this lb knows up to {}", T::VERSION))
            .help(format!("use the newer lb, or {remedy}"))),
        _ => Err(damaged(what, "it has no version that exists", remedy)),
    }
}

/// What has a file of its own in the state directory.
pub trait Stored: Versioned {
    const FILE: &str;
    /// How lb starts without the file.
    const WITHOUT: &str;
}
