//! The signals that stop the daemon or reload it.

use anyhow::Result;
use lb_model::api::{Command, EventSource, Reload};
use lb_model::problem::Problem;
use tokio::signal::unix::{SignalKind, signal};

use crate::handle::Handle;
use crate::inbox::Exit;

pub fn watch(handle: &Handle) -> Result<()> {
    let exits = [
        (SignalKind::interrupt(), Exit::Detach),
        (SignalKind::terminate(), Exit::Detach),
        (SignalKind::user_defined2(), Exit::KeepForwarding),
    ];
    for (kind, exit) in exits {
        let (mut signal, inbox) = (signal(kind)?, handle.owner.inbox().clone());
        tokio::spawn(async move {
            signal.recv().await;
            inbox.post(|events| events.exit = Some(exit));
        });
    }
    let (mut hangups, handle) = (signal(SignalKind::hangup())?, handle.clone());
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            if let Err(Problem { error, cause, help, .. }) =
                handle.command(Command::Reload(Reload::default()), EventSource::Signal.into()).await
            {
                tracing::error!(error, cause, help, "reload refused; nothing changed");
            }
        }
    });
    Ok(())
}
