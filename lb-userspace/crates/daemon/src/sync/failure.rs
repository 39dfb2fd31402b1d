//! Why a connection with a peer has ended, or could not be made.

use std::{fmt, io};

use lb_model::api::SyncRefusal;
use rustls::{AlertDescription, Error};

#[derive(Debug)]
pub struct Failure {
    /// None if the network or the peer has ended it.
    pub refusal: Option<SyncRefusal>,
    /// The peer has closed it unread, as it does a stranger's.
    pub is_turned_away: bool,
    text: String,
}

impl Failure {
    pub fn new(text: impl Into<String>) -> Self {
        Self { refusal: None, is_turned_away: false, text: text.into() }
    }

    /// For one that has ended a handshake with no word of why.
    pub fn turned_away(self) -> Self {
        Self { is_turned_away: true, ..Self::new(format!("{self}, as it does if its peers lack this node")) }
    }

    fn refused(refusal: SyncRefusal, text: impl Into<String>) -> Self {
        Self { refusal: Some(refusal), ..Self::new(text) }
    }

    pub fn key() -> Self {
        Self::refused(SyncRefusal::Key, "it has none of this node's keys")
    }

    pub fn version() -> Self {
        Self::refused(SyncRefusal::Version, "it speaks no version of the protocol that this lb knows")
    }

    pub fn malformed(what: impl fmt::Display) -> Self {
        Self::refused(SyncRefusal::Malformed, format!("it has broken the protocol: {what}"))
    }

    pub fn stalled<E>(_: E) -> Self {
        Self::refused(SyncRefusal::Stalled, "it has stopped answering")
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use AlertDescription::{
            BadCertificate, CertificateUnknown, DecryptError, NoApplicationProtocol, UnknownCA,
        };
        use io::ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, UnexpectedEof};
        match error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
            Some(Error::NoApplicationProtocol | Error::AlertReceived(NoApplicationProtocol)) => {
                Self::version()
            }
            Some(
                Error::InvalidCertificate(_)
                | Error::NoCertificatesPresented
                | Error::AlertReceived(BadCertificate | CertificateUnknown | DecryptError | UnknownCA),
            ) => Self::key(),
            Some(other) => Self::malformed(other),
            None => Self::new(match error.kind() {
                ConnectionRefused => "nothing listens on its sync_port".into(),
                BrokenPipe | ConnectionReset | UnexpectedEof => "it has closed the connection".into(),
                _ => error.to_string(),
            }),
        }
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::new(format!("{error:#}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
