//! Has `notify` commands run for the changes of health.

use std::sync::Arc;

use lb_host::programs::{Notifier, Programs};
use lb_model::notices::Notices;
use lb_model::plan::Pools;

pub struct Notifications {
    notices: Notices,
    notifier: Arc<Notifier>,
}

impl Notifications {
    /// `pools` have the health that the last daemon left, if there was one.
    pub fn since(pools: &Pools, programs: &Arc<Programs>) -> Self {
        Self { notices: Notices::since(pools), notifier: Notifier::new(Arc::clone(programs)) }
    }

    pub fn follow(&mut self, pools: &Pools) {
        self.notices.follow(pools).into_iter().for_each(|notice| self.notifier.send(notice));
    }
}
