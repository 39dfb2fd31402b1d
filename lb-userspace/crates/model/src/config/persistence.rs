//! How long, and by which part of its address, a service remembers a client's backend.

use std::fmt;
use std::time::Duration;

use lb_common::clock::MAX_TIMEOUT;

use super::field::{DurationText, Field, Parsed, TextOr, missing, optional};
use super::schema::PersistenceKeys;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Persistence {
    /// Counted from the end of the client's last flow.
    pub timeout: Duration,
    /// Clients that share this many leading bits count as one.
    pub ipv4_prefix: u8,
    pub ipv6_prefix: u8,
}

impl Persistence {
    /// For each address by itself.
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, ipv4_prefix: 32, ipv6_prefix: 128 }
    }

    pub(super) fn read(value: TextOr<PersistenceKeys>) -> Parsed<Self> {
        let timeouts = Duration::from_secs(1)..=Duration::from_secs(MAX_TIMEOUT.0.into());
        let Field { key, offset, value: keys } = match value {
            TextOr::Text(Field { key, offset, value }) => {
                return Field { key, offset, value: DurationText(value) }.duration(timeouts).map(Self::new);
            }
            TextOr::Other(table) => table,
        };
        let timeout = keys.timeout.ok_or_else(|| missing(&key, offset, "timeout", "\"10m\""))?;
        let whole = Self::new(timeout.duration(timeouts)?);
        Ok(Self {
            ipv4_prefix: optional(keys.ipv4_prefix, |it| it.number(0..=32))?.unwrap_or(whole.ipv4_prefix),
            ipv6_prefix: optional(keys.ipv6_prefix, |it| it.number(0..=128))?.unwrap_or(whole.ipv6_prefix),
            ..whole
        })
    }

    pub(super) fn keys(self) -> TextOr<PersistenceKeys> {
        let timeout = humantime::format_duration(self.timeout).to_string();
        if self == Self::new(self.timeout) {
            return TextOr::Text(Field::new(timeout));
        }
        TextOr::Other(Field::new(PersistenceKeys {
            timeout: Some(Field::new(DurationText(timeout))),
            ipv4_prefix: Some(Field::new(self.ipv4_prefix.into())),
            ipv6_prefix: Some(Field::new(self.ipv6_prefix.into())),
        }))
    }
}

impl fmt::Display for Persistence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.timeout).fmt(f)?;
        if *self != Self::new(self.timeout) {
            write!(f, " by /{} and /{}", self.ipv4_prefix, self.ipv6_prefix)?;
        }
        Ok(())
    }
}
