//! Tells systemd of the daemon's state. A send blocks while its socket is full, so a thread does the sending.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use parking_lot::Mutex;
use sd_notify::NotifyState;

const STOP_TIMEOUT: Duration = Duration::from_millis(500);

enum Message {
    State(NotifyState<'static>),
    /// The text is read when it is sent, so that outdated ones do not pile up.
    Status,
}

pub struct Supervisor {
    messages: Sender<Message>,
    status: String,
    unsent_status: Arc<Mutex<Option<String>>>,
    /// Keeps the watchdog's messages from piling up.
    is_feeding: Arc<AtomicBool>,
    stopped: Receiver<()>,
}

impl Supervisor {
    pub fn start() -> io::Result<Self> {
        let ((messages, unsent), (stop, stopped)) = (mpsc::channel(), mpsc::channel());
        let is_feeding = Arc::new(AtomicBool::new(false));
        let feeding = Arc::clone(&is_feeding);
        let unsent_status = Arc::new(Mutex::new(None::<String>));
        let status = Arc::clone(&unsent_status);
        std::thread::Builder::new().name("notify".into()).spawn(move || {
            for message in unsent {
                let Message::State(state) = message else {
                    let text = status.lock().take().unwrap_or_default();
                    sd_notify::notify(&[NotifyState::Status(&text)]).ok();
                    continue;
                };
                sd_notify::notify(std::slice::from_ref(&state)).ok();
                match state {
                    NotifyState::Watchdog => feeding.store(false, Ordering::Relaxed),
                    NotifyState::Stopping => _ = stop.send(()),
                    _ => {}
                }
            }
        })?;
        Ok(Self { messages, status: String::new(), unsent_status, is_feeding, stopped })
    }

    pub fn ready(&self) {
        self.messages.send(Message::State(NotifyState::Ready)).ok();
    }

    /// Sets the line that `systemctl status` shows.
    pub fn show(&mut self, status: String) {
        if status == self.status {
            return;
        }
        // It may quote a backend's answer, and a line break would start another assignment.
        if self.unsent_status.lock().replace(status.replace(char::is_control, " ")).is_none() {
            self.messages.send(Message::Status).ok();
        }
        self.status = status;
    }

    pub fn feed_watchdog(&self) {
        if !self.is_feeding.swap(true, Ordering::Relaxed) {
            self.messages.send(Message::State(NotifyState::Watchdog)).ok();
        }
    }

    pub fn stopping(&self) {
        self.messages.send(Message::State(NotifyState::Stopping)).ok();
        self.stopped.recv_timeout(STOP_TIMEOUT).ok();
    }
}
