//! One line of a report on what has changed.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::config::{BackendAddress, ServiceName};

/// The public form of any change to the denied sources.
pub const DENIALS_CHANGED: &str = "the denied sources have changed";

/// One thing that differs from before, or from the config file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub service: Option<ServiceName>,
    pub backend: Option<BackendAddress>,
    pub change: String,
    /// What to say in its place where anyone may read it, if it has clients' addresses or may have secrets.
    #[serde(skip)]
    pub public: Option<String>,
    /// Whether it only says that all was so already, as one part of a command may.
    #[serde(skip)]
    pub is_repeat: bool,
}

impl Change {
    /// One that belongs to no service.
    pub fn of_node(change: impl Into<String>) -> Self {
        Self { service: None, backend: None, change: change.into(), public: None, is_repeat: false }
    }

    pub fn in_public(self, text: impl Into<String>) -> Self {
        Self { public: Some(text.into()), ..self }
    }

    pub fn repeat_if(self, is_repeat: bool) -> Self {
        Self { is_repeat, ..self }
    }

    pub fn of_service(service: &ServiceName, change: impl Into<String>) -> Self {
        Self { service: Some(service.clone()), ..Self::of_node(change) }
    }

    pub fn of_backend(service: &ServiceName, backend: BackendAddress, change: impl Into<String>) -> Self {
        Self { backend: Some(backend), ..Self::of_service(service, change) }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.service, self.backend) {
            (Some(service), Some(backend)) => {
                write!(f, "service {service}, backend {backend}: {}", self.change)
            }
            (Some(service), None) => write!(f, "service {service}: {}", self.change),
            (None, _) => f.write_str(&self.change),
        }
    }
}
