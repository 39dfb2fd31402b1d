//! What a probe checks, and on which backend.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use lb_model::config::{Check, CheckKind, Wrapping};
use lb_model::hop::{Hop, Routing};

/// Probes with equal specs are shared.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ProbeSpec {
    pub check: Arc<Check>,
    pub backend: IpAddr,
    /// The check's `address`; or else for `syn` a VIP, and for the rest the backend's own. Port 0 stands for none.
    pub target: SocketAddr,
    /// For `syn`, how the probe is forwarded.
    pub wrapping: Wrapping,
    pub demand: Demand,
}

impl ProbeSpec {
    /// The hop that the check takes, given the backend's. Another address may lie on any interface, or on this host, so the
    /// kernel picks the route and the source for it.
    pub fn hop(&self, to_backend: Arc<Hop>) -> Arc<Hop> {
        let target = self.target.ip();
        if target == self.backend || self.check.kind == CheckKind::Syn {
            return to_backend;
        }
        let mut hop = Arc::unwrap_or_clone(to_backend);
        hop.way.source =
            if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let vrf = if target.is_loopback() { None } else { hop.way.routing.vrf };
        hop.way.routing = Routing { vrf, ..Routing::default() };
        Arc::new(hop)
    }
}

impl fmt::Display for ProbeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} check of ", self.check.kind.word())?;
        if self.target.port() == 0 { self.target.ip().fmt(f) } else { self.target.fmt(f) }
    }
}

/// What it takes to pass.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Demand {
    /// The answer that the check expects.
    Answer,
    /// For a UDP port of unknown protocol: any answer or none, but no ICMP error.
    NoRefusal,
}

#[cfg(test)]
mod tests {
    use crate::health::Checks;

    #[test]
    fn only_a_check_of_the_backends_own_port_brings_the_other_ports_along() {
        for (backend, expected) in [
            ("'10.0.1.1'", "http 10.0.1.1:80, tcp 10.0.1.1:443"),
            ("{ address = '10.0.1.1', check = 'grpc' }", "grpc 10.0.1.1:80, tcp 10.0.1.1:443"),
            ("{ address = '10.0.1.1:8080', check = 'grpc' }", "grpc 10.0.1.1:8080"),
            ("{ address = '10.0.1.1:8080', check = 'ping' }", "ping 10.0.1.1:0"),
            ("{ address = '10.0.1.1', check = { kind = 'exec', command = 'a' } }", "exec 10.0.1.1:80"),
            ("{ address = '10.0.1.1', check = { kind = 'tcp', address = '::1' } }", "tcp [::1]:80"),
        ] {
            let text = format!(
                "[[service]]\nname = 'web'\nvip = ['203.0.113.10:80', '203.0.113.10:443']
                 mode = 'fullnat'\ncheck = 'http'\nbackends = [{backend}]"
            );
            let service = lb_model::config::parse(&text, "lb.toml".as_ref()).unwrap().services.remove(0);
            let specs = Checks::of(&service).specs(&service.backends[0]);
            let specs: Vec<_> =
                specs.iter().map(|it| format!("{} {}", it.check.kind.word(), it.target)).collect();
            assert_eq!(specs.join(", "), expected);
        }
    }
}
