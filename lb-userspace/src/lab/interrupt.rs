//! Turns Ctrl-C into an error, so that a lab is taken down in order.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::signal::unix::{SignalKind, signal};

use super::RUNTIME;

#[derive(Clone)]
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub fn watch() -> Result<Self> {
        let _context = RUNTIME.enter();
        let interrupt = Self(Arc::default());
        for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
            let (mut signal, flag) = (signal(kind)?, Arc::clone(&interrupt.0));
            RUNTIME.spawn(async move {
                signal.recv().await;
                flag.store(true, Ordering::Relaxed);
            });
        }
        Ok(interrupt)
    }

    pub fn check(&self) -> Result<()> {
        ensure!(!self.0.load(Ordering::Relaxed), "interrupted; nothing is left behind");
        Ok(())
    }

    pub fn sleep(&self, duration: Duration) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < duration {
            self.check()?;
            std::thread::sleep(duration.saturating_sub(began.elapsed()).min(Duration::from_millis(50)));
        }
        self.check()
    }

    pub fn wait(&self) {
        self.sleep(Duration::MAX).ok();
    }
}
