//! Builds lookup tables while the daemon starts, when making maps and verifying programs leave the other cores idle.
//!
//! It guesses that every backend will be up. A table that turns out not to be needed is thrown away.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lb_model::config::Config;
use lb_model::plan::Recipe;
use parking_lot::Mutex;

use super::builds::Built;
use crate::placement::Generation;

/// How long a table waits for its backends' first results.
const KEPT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct HeadStart(Arc<Shared>);

#[derive(Default)]
struct Shared {
    tables: Mutex<VecDeque<Built>>,
    /// Set once the writer has taken a table. It builds the others itself, on every core.
    is_over: AtomicBool,
}

impl HeadStart {
    pub fn begin(config: Arc<Config>) -> Self {
        let shared = Arc::<Shared>::default();
        let head_start = Self(Arc::clone(&shared));
        let work = move || {
            let services = config.services.iter().take_while(|_| !shared.is_over.load(Ordering::Relaxed));
            let recipes = services.map(|service| Recipe::as_configured(service, &config.hash_key));
            for built in recipes.filter(Recipe::is_quick).flat_map(|it| Built::new(it, Generation::default()))
            {
                shared.tables.lock().push_back(built);
            }
            drop(config);
            std::thread::sleep(KEPT);
            *shared.tables.lock() = VecDeque::new();
            return_freed_memory();
        };
        // Without the thread, the start only takes longer.
        std::thread::Builder::new().name("head start".into()).spawn(work).ok();
        head_start
    }

    pub(super) fn take(&self, recipe: &Recipe) -> Option<Built> {
        let mut tables = self.0.tables.lock();
        let index = tables.iter().position(|it| it.recipe == *recipe)?;
        self.0.is_over.store(true, Ordering::Relaxed);
        tables.remove(index)
    }
}

/// The tables of 1,000 services take 130 MB, which glibc would keep for this thread.
fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it may be called at any time, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
