//! How the API and the signals reach the owner of the state.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{oneshot, watch};

use super::inbox::Inbox;
use super::view::View;
use crate::api::{BackendVerb, Command, Receipt};
use crate::problem::Problem;

/// How long `backend add` waits to be able to say whether the backend takes flows.
const FIRST_RESULTS: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Handle {
    pub(super) inbox: Inbox,
    pub(super) views: watch::Receiver<Option<Arc<View>>>,
}

fn stopping<E>(_: E) -> Problem {
    Problem::new("the daemon is stopping").help("try again once it has restarted; a change is safe to repeat")
}

impl Handle {
    async fn view(&self, is_wanted: impl Fn(&View) -> bool) -> Result<Arc<View>, Problem> {
        let mut views = self.views.clone();
        let view = views.wait_for(|view| view.as_deref().is_some_and(&is_wanted)).await.map_err(stopping)?;
        view.clone().ok_or_else(|| stopping(()))
    }

    /// Returns once the first results are in, or have been waited for long enough.
    pub async fn opened(&self) {
        self.view(|_| true).await.ok();
    }

    /// Reading may scan the flow table, so it gets a thread.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let view = self.view(|_| true).await?;
        tokio::task::spawn_blocking(move || read(&view)).await.map_err(stopping)?
    }

    pub async fn command(&self, command: Command) -> Result<Receipt, Problem> {
        let reports_usability =
            matches!(command, Command::Backend(BackendVerb::Add | BackendVerb::Enable, _));
        let (reply, receipt) = oneshot::channel();
        self.inbox.post(|events| events.commands.push_back((command, reply)));
        let mut receipt = receipt.await.map_err(stopping)??;
        if reports_usability {
            tokio::time::timeout(FIRST_RESULTS, self.view(|view| view.has_settled(&receipt.changes)))
                .await
                .ok();
            receipt.warnings.extend(self.view(|_| true).await?.obstacles(&receipt.changes));
        }
        Ok(receipt)
    }
}
