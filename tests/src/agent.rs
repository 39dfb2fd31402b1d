//! `lb agent` on a lab's backend.

use crate::{Balancer, Host, Process, VIP, binary};

pub struct Agent {
    pub process: Option<Process>,
    /// Its host, pins and log.
    pub instance: Balancer,
}

impl Agent {
    /// Holds both VIPs, and unwraps what comes from the balancers' link.
    #[track_caller]
    pub fn unwrapping(host: &Host) -> Self {
        Self::new(host, &format!("--vip {} {} --from 10.0.0.0/24 2001:db8:1::/64", VIP.0, VIP.1))
    }

    #[track_caller]
    pub fn new(host: &Host, flags: &str) -> Self {
        let mut agent = Self { process: None, instance: Balancer::new(host, &binary()).unwrap() };
        agent.start(flags);
        agent
    }

    #[track_caller]
    pub fn start(&mut self, flags: &str) {
        self.process = Some(self.instance.agent(&format!("--iface eth0 {flags}")).unwrap());
    }
}
