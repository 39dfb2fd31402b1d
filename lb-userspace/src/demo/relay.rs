//! Brings a kept lab's status page to this machine's loopback address, where a browser can reach it.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};

use crate::lab::Host;

/// Where the lab's daemon serves the page, in its own namespace.
pub const PAGE: &str = "127.0.0.1:9464";

/// Relays until the process ends. Returns the address that it listens on.
pub fn start(balancer: &Host) -> io::Result<SocketAddr> {
    let (listener, balancer) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?, balancer.clone());
    let address = listener.local_addr()?;
    std::thread::spawn(move || -> anyhow::Result<()> {
        balancer.move_in()?;
        for browser in listener.incoming().flatten() {
            // The daemon bounds the number and the age of its connections, and so of these threads.
            if let Ok(daemon) = TcpStream::connect(PAGE) {
                std::thread::spawn(move || relay(&browser, &daemon));
            }
        }
        Ok(())
    });
    Ok(address)
}

fn relay(mut browser: &TcpStream, mut daemon: &TcpStream) {
    std::thread::scope(|scope| {
        scope.spawn(move || io::copy(&mut browser, &mut daemon));
        io::copy(&mut daemon, &mut browser).ok();
        browser.shutdown(Shutdown::Both).ok();
    });
}
