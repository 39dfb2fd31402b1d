//! Which ports of a backend a service's checks go to.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::sync::Arc;

use lb_common::flow::Protocol;
use lb_model::config::{Backend, BackendAddress, Check, CheckKind, Service, Wrapping};

use super::spec::{Demand, ProbeSpec};

/// A service's checks, ready to be asked of each backend.
///
/// A check without a `port` goes to the service's first single port. The other ports may speak other protocols, as 443 does
/// beside 80, so they need only be open.
pub struct Checks<'a> {
    service: &'a Service,
    in_force: Vec<Arc<Check>>,
    other_ports: Vec<(Arc<Check>, u16, Demand)>,
}

fn protocol_of(check: &Check) -> Protocol {
    if matches!(check.kind, CheckKind::Dns(_) | CheckKind::Udp(_)) { Protocol::Udp } else { Protocol::Tcp }
}

/// The checks that go to a port of the backend itself.
fn on_backends_ports(checks: &[Arc<Check>]) -> impl Iterator<Item = &Arc<Check>> {
    checks.iter().filter(|check| check.kind.needs_port() && check.address.is_none())
}

/// The single ports of one protocol that no check goes to.
fn unchecked_ports(service: &Service, checks: &[Arc<Check>], protocol: Protocol) -> Vec<u16> {
    let is_checked = |port| {
        on_backends_ports(checks)
            .any(|it| protocol_of(it) == protocol && service.check_port(it) == Some(port))
    };
    let vips = service.vips.iter().filter(|vip| vip.protocol == protocol);
    let mut ports: Vec<_> =
        vips.filter_map(|vip| vip.ports.single()).filter(|&port| !is_checked(port)).collect();
    ports.sort_unstable();
    ports.dedup();
    ports
}

impl<'a> Checks<'a> {
    pub fn of(service: &'a Service) -> Self {
        Self::new(service, service.checks_in_force())
    }

    fn new(service: &'a Service, checks: Vec<Check>) -> Self {
        let checks: Vec<_> = checks.into_iter().map(Arc::new).collect();
        let portless = || on_backends_ports(&checks).filter(|check| check.port.is_none());
        let mut other_ports = Vec::new();
        // In the other modes, `syn` goes to every TCP port.
        if let Some(first) = on_backends_ports(&checks).next()
            && service.translates()
        {
            let tcp = Arc::new(Check::new(CheckKind::Tcp, first.timing));
            let ports = unchecked_ports(service, &checks, Protocol::Tcp);
            other_ports.extend(ports.into_iter().map(|port| (Arc::clone(&tcp), port, Demand::Answer)));
        }
        if let Some(udp) = portless().find(|check| protocol_of(check) == Protocol::Udp) {
            let ports = unchecked_ports(service, &checks, Protocol::Udp);
            other_ports.extend(ports.into_iter().map(|port| (Arc::clone(udp), port, Demand::NoRefusal)));
        }
        Self { service, in_force: checks, other_ports }
    }

    /// A backend's own checks take the place of the service's.
    pub(super) fn specs(&self, backend: &Backend) -> Vec<ProbeSpec> {
        if backend.checks.is_some() {
            Self::new(self.service, self.service.checks_of(backend)).specs_at(backend.address)
        } else {
            self.specs_at(backend.address)
        }
    }

    fn specs_at(&self, backend: BackendAddress) -> Vec<ProbeSpec> {
        let spec = |check: &Arc<Check>, port, demand| ProbeSpec {
            check: Arc::clone(check),
            backend: backend.ip,
            target: SocketAddr::new(check.address.unwrap_or(backend.ip), port),
            wrapping: Wrapping::Nothing,
            demand,
        };
        let mut specs = Vec::new();
        for check in &self.in_force {
            if check.kind == CheckKind::Syn {
                specs.extend(self.service.syn_targets(check).into_iter().map(|target| ProbeSpec {
                    target,
                    wrapping: self.service.wrapping(),
                    ..spec(check, target.port(), Demand::Answer)
                }));
            } else if check.kind == CheckKind::Ping {
                specs.push(spec(check, 0, Demand::Answer));
            } else if let Some(port) =
                check.port.or(backend.port).map(NonZeroU16::get).or_else(|| self.service.check_port(check))
            {
                specs.push(spec(check, port, Demand::Answer));
            } else if !check.kind.needs_port() {
                specs.push(spec(check, 0, Demand::Answer));
            }
        }
        // A backend with a port of its own gets all the service's ports on that one.
        if backend.port.is_none() {
            specs.extend(self.other_ports.iter().map(|(check, port, demand)| spec(check, *port, *demand)));
        }
        specs
    }
}
