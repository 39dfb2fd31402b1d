//! Connects to etcd's members on a runtime of its own.
//!
//! A name lookup blocks a thread, and cannot be cancelled. With silent DNS servers, lookups would use up the caller's
//! blocking threads, which also answer `lb status` and the metrics.

use std::io;

use tokio::runtime::{Builder, Runtime};
use tonic::transport::{Channel, Endpoint};

/// One lookup can last 30 s, and a new one begins every 2 s. So a thread is free as soon as DNS answers again.
const LOOKUP_THREADS: usize = 32;

/// None only while it is dropped.
pub(super) struct Dialer(Option<Runtime>);

impl Dialer {
    pub fn start() -> io::Result<Self> {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(1).max_blocking_threads(LOOKUP_THREADS).thread_name("etcd").enable_all();
        Ok(Self(Some(builder.build()?)))
    }

    /// The channel's own later reconnects run on this runtime too.
    pub async fn connect(&self, member: Endpoint) -> anyhow::Result<Channel> {
        let runtime = self.0.as_ref().ok_or_else(|| anyhow::anyhow!("the client is closed"))?;
        // The set cancels the attempt if the caller gives up.
        let mut attempt = tokio::task::JoinSet::new();
        attempt.spawn_on(async move { member.connect().await }, runtime.handle());
        let outcome = attempt.join_next().await.ok_or_else(|| anyhow::anyhow!("no attempt was made"))?;
        Ok(outcome??)
    }
}

impl Drop for Dialer {
    fn drop(&mut self) {
        // A plain drop would wait for the lookups.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_name_is_looked_up_without_the_callers_blocking_threads() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://localhost:{}", listener.local_addr().unwrap().port());
        let caller = Builder::new_current_thread().max_blocking_threads(1).enable_all().build().unwrap();
        let (_release, held) = std::sync::mpsc::channel::<()>();
        caller.spawn_blocking(move || held.recv());
        let (dialer, member) = (Dialer::start().unwrap(), Endpoint::from_shared(url).unwrap());
        let connect = async { tokio::time::timeout(Duration::from_secs(20), dialer.connect(member)).await };
        caller.block_on(connect).unwrap().unwrap();
    }
}
