//! Tells systemd of the daemon's state. A send blocks while its socket is full, so a thread does the sending.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use sd_notify::NotifyState;

const STOP_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Supervisor {
    states: Sender<NotifyState<'static>>,
    /// Keeps the watchdog's messages from piling up.
    is_feeding: Arc<AtomicBool>,
    stopped: Receiver<()>,
}

impl Supervisor {
    pub fn start() -> io::Result<Self> {
        let ((states, unsent), (stop, stopped)) = (mpsc::channel(), mpsc::channel());
        let is_feeding = Arc::new(AtomicBool::new(false));
        let feeding = Arc::clone(&is_feeding);
        std::thread::Builder::new().name("notify".into()).spawn(move || {
            for state in unsent {
                sd_notify::notify(std::slice::from_ref(&state)).ok();
                match state {
                    NotifyState::Watchdog => feeding.store(false, Ordering::Relaxed),
                    NotifyState::Stopping => _ = stop.send(()),
                    _ => {}
                }
            }
        })?;
        Ok(Self { states, is_feeding, stopped })
    }

    pub fn ready(&self) {
        self.states.send(NotifyState::Ready).ok();
    }

    pub fn feed_watchdog(&self) {
        if !self.is_feeding.swap(true, Ordering::Relaxed) {
            self.states.send(NotifyState::Watchdog).ok();
        }
    }

    pub fn stopping(&self) {
        self.states.send(NotifyState::Stopping).ok();
        self.stopped.recv_timeout(STOP_TIMEOUT).ok();
    }
}
