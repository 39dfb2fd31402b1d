//! Lines that wait for a slow reader. `tracing-appender` does this too, but at exit it may block on stdout.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Enough for a line about each backend of the largest config.
const MAX_BYTES: usize = 4 << 20;

#[derive(Default)]
struct State {
    waiting: Vec<u8>,
    is_writing: bool,
    dropped: u64,
}

#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

impl Queue {
    /// `on_loss` is told how many lines were dropped, once there is room again.
    pub fn start(
        mut sink: impl Write + Send + 'static,
        on_loss: impl Fn(u64) + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let queue = Arc::new(Self::default());
        let (shared, mut reported) = (Arc::clone(&queue), 0);
        std::thread::Builder::new().name("log".into()).spawn(move || {
            loop {
                let (lines, dropped) = shared.take();
                if dropped > reported {
                    on_loss(dropped - std::mem::replace(&mut reported, dropped));
                }
                // One at a time, so that a pipe's other writers cannot cut into a line.
                lines.split_inclusive(|&byte| byte == b'\n').for_each(|line| _ = sink.write_all(line));
            }
        })?;
        Ok(queue)
    }

    fn take(&self) -> (Vec<u8>, u64) {
        let mut state = self.state.lock();
        state.is_writing = false;
        self.changed.notify_all();
        self.changed.wait_while(&mut state, |state| state.waiting.is_empty());
        state.is_writing = true;
        (std::mem::take(&mut state.waiting), state.dropped)
    }

    /// Never waits for the reader.
    pub fn push(&self, line: &[u8]) {
        let mut state = self.state.lock();
        if state.waiting.len() >= MAX_BYTES {
            state.dropped += 1;
        } else {
            state.waiting.extend_from_slice(line);
            self.changed.notify_all();
        }
    }

    pub fn flush(&self, timeout: Duration) {
        let is_busy = |state: &mut State| state.is_writing || !state.waiting.is_empty();
        self.changed.wait_while_for(&mut self.state.lock(), is_busy, timeout);
    }

    pub fn dropped(&self) -> u64 {
        self.state.lock().dropped
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn lines_beyond_the_limit_are_dropped_and_counted_when_the_reader_returns() {
        let ((reader, writer), (tell, losses)) = (io::pipe().unwrap(), std::sync::mpsc::channel());
        let queue = Queue::start(writer, move |lines| _ = tell.send(lines)).unwrap();
        let (line, lines) = (format!("{}\n", "x".repeat(1023)), 3 * MAX_BYTES / 1024);
        (0..lines).for_each(|_| queue.push(line.as_bytes()));
        let dropped = queue.dropped();
        assert!(dropped > 0);
        let kept = BufReader::new(reader).lines().take(lines - dropped as usize);
        assert!(kept.map(Result::unwrap).all(|it| it == line.trim_end()));
        assert_eq!(losses.try_iter().sum::<u64>(), dropped);
    }
}
