//! Clients that keep making short connections.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::{Connection, Host};

const PAUSE: Duration = Duration::from_millis(10);

/// It stops when dropped.
pub struct Traffic {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<(usize, usize)>>,
}

impl Traffic {
    /// Connections to `served` must work. `unserved` ones are only sent a SYN.
    pub fn start(client: &Host, served: &[SocketAddr], unserved: &[SocketAddr]) -> Self {
        let (client, served, unserved) = (client.clone(), served.to_vec(), unserved.to_vec());
        let is_over = Arc::new(AtomicBool::new(false));
        let must_stop = Arc::clone(&is_over);
        let thread = std::thread::spawn(move || {
            client.move_in().unwrap();
            let (mut made, mut failed) = (0, 0);
            while !must_stop.load(Ordering::Relaxed) {
                made += served.len();
                failed += served.iter().filter(|&&vip| Connection::open(vip, None).is_err()).count();
                unserved.iter().for_each(|vip| drop(TcpStream::connect_timeout(vip, PAUSE)));
                std::thread::sleep(PAUSE);
            }
            (made, failed)
        });
        Self { is_over, thread: Some(thread) }
    }

    #[track_caller]
    pub fn assert_no_failure(mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        let (made, failed) = self.thread.take().unwrap().join().unwrap();
        assert!(made > 0 && failed == 0, "{failed} of {made} connections failed");
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}
