//! Who has sent a request.

use std::convert::Infallible;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use lb_model::api::{Actor, EventSource};
use tokio::net::unix::UCred;
use tokio::sync::oneshot;

use crate::user;

/// A directory service that hangs must not hold up a command.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

/// As the kernel tells of the socket's other end, so no client can claim to be another.
pub struct Sender(pub Actor);

impl<State: Sync> FromRequestParts<State> for Sender {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &State) -> Result<Self, Infallible> {
        let mut user = None;
        if let Some(&Some(peer)) = parts.extensions.get::<Option<UCred>>() {
            let (name, named) = oneshot::channel();
            std::thread::Builder::new().spawn(move || name.send(user::name(peer.pid(), peer.uid()))).ok();
            let named = tokio::time::timeout(LOOKUP_TIMEOUT, named).await.ok().and_then(Result::ok);
            user = Some(named.unwrap_or_else(|| peer.uid().to_string()));
        }
        Ok(Self(Actor { source: EventSource::Command, user }))
    }
}
