//! What `lb events` lists. An event is also a line of the history in the state directory.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::change::Change;
use crate::config::{Backend, BackendAddress, BackendName, Config, ServiceName};
use crate::versioned::Versioned;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// It rises with each event, also through restarts.
    pub id: u64,
    /// In RFC 3339.
    pub time: String,
    pub kind: EventKind,
    pub service: Option<ServiceName>,
    pub backend: Option<BackendAddress>,
    /// The name that it had then.
    #[serde(default)]
    pub backend_name: Option<BackendName>,
    pub text: String,
    /// What the status page shows in its place, if it has clients' addresses or may have secrets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public_text: Option<String>,
    /// Of a change.
    pub source: Option<EventSource>,
    /// Who made it, if that is known. Under sudo, it is the user who logged in.
    pub user: Option<String>,
}

impl Versioned for Event {
    const VERSION: u64 = 1;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    /// To the config, the pools or the flows
    Change,
    /// A backend has gone down, or has come back
    Health,
    /// The node or a service has stopped serving, or serves again
    Readiness,
    /// A drain has run out of time, or a deleted backend has gone
    Drain,
    /// The daemon has started or stopped
    Daemon,
    /// One that only a newer daemon knows.
    #[serde(other)]
    #[value(skip)]
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventSource {
    Command,
    /// SIGHUP.
    Signal,
    Etcd,
    Dns,
    Kubernetes,
    /// The time of a denial is up.
    Timer,
    #[serde(other)]
    Other,
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for EventSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Where a change comes from.
#[derive(Clone, Debug)]
pub struct Actor {
    pub source: EventSource,
    pub user: Option<String>,
}

impl From<EventSource> for Actor {
    fn from(source: EventSource) -> Self {
        Self { source, user: None }
    }
}

impl Event {
    /// The history gives it its id and its time.
    pub fn new(kind: EventKind, text: impl Into<String>) -> Self {
        let (time, text) = (String::new(), text.into());
        Self {
            id: 0,
            time,
            kind,
            service: None,
            backend: None,
            backend_name: None,
            text,
            public_text: None,
            source: None,
            user: None,
        }
    }

    pub fn of_service(kind: EventKind, service: &ServiceName, text: impl Into<String>) -> Self {
        Self { service: Some(service.clone()), ..Self::new(kind, text) }
    }

    pub fn of_backend(
        kind: EventKind,
        service: &ServiceName,
        backend: &Backend,
        text: impl Into<String>,
    ) -> Self {
        Self {
            backend: Some(backend.address),
            backend_name: backend.name.clone(),
            ..Self::of_service(kind, service, text)
        }
    }

    /// `config` has the backends' names.
    pub fn of_change(change: &Change, actor: &Actor, config: &Config) -> Self {
        let named = change
            .service
            .as_ref()
            .zip(change.backend)
            .and_then(|(service, it)| config.service(service)?.backend(it));
        let backend_name = named.and_then(|it| it.name.clone());
        let (Change { service, backend, change, public, .. }, Actor { source, user }) =
            (change.clone(), actor.clone());
        Self {
            service,
            backend,
            backend_name,
            public_text: public,
            source: Some(source),
            user,
            ..Self::new(EventKind::Change, change)
        }
    }

    /// Whether an operator or the daemon's own life caused it. Those are kept apart, so that a backend which flaps, or a
    /// busy cluster, cannot push them out.
    pub fn is_deliberate(&self) -> bool {
        match self.kind {
            EventKind::Change => !matches!(self.source, Some(EventSource::Dns | EventSource::Kubernetes)),
            kind => kind == EventKind::Daemon,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EventQuery {
    /// Only those with a higher id.
    pub after: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EventList {
    /// The oldest is first.
    pub events: Vec<Event>,
}
