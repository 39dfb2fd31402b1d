//! keepalived checks each real server in its own way, and lb checks a whole service in one. A check is carried over
//! if every backend has it, since it could take down a backend that it was not meant for.

use std::num::NonZeroU16;
use std::path::Path;

use lb_model::config::{self, Check, Config, Service};
use lb_model::problem::Problem;

use super::ipvs::RealServer;
use super::notes::Notes;

/// As many as a service can have.
pub const MAX_CHECKS: usize = 16;

/// `servers` are in the order of the service's backends. None leaves the service its default check.
pub fn shared(service: &Service, servers: &[&RealServer], notes: &mut Notes) -> Option<Vec<Check>> {
    let port_of = |index: usize, check: &Check| {
        let vip_port = service.vips[0].ports.single();
        check.port.or(servers[index].address.port).map(NonZeroU16::get).or(vip_port)
    };
    let does_job_of = |ours: &Check, index: usize, theirs: &Check| {
        let own_port = ours.port.or(service.backends[index].address.port).map(NonZeroU16::get);
        let port = service.check_port(ours).map(|lent| own_port.unwrap_or(lent));
        ours.kind == theirs.kind && port.is_some() && port == port_of(index, theirs)
    };
    let suits_all = |ours: &Check| {
        servers
            .iter()
            .enumerate()
            .all(|(index, real)| real.checks.iter().any(|it| does_job_of(ours, index, &it.0)))
    };
    let mut shared: Vec<Check> = Vec::new();
    for (theirs, _) in &servers.first()?.checks {
        let forms =
            [None, port_of(0, theirs).and_then(NonZeroU16::new)].map(|port| Check { port, ..theirs.clone() });
        if !shared.iter().any(|ours| does_job_of(ours, 0, theirs)) {
            shared.extend(forms.into_iter().find(|ours| does_job_of(ours, 0, theirs) && suits_all(ours)));
        }
    }
    for (index, real) in servers.iter().enumerate() {
        for (theirs, line) in &real.checks {
            match shared.iter().find(|ours| does_job_of(ours, index, theirs)) {
                Some(ours) if ours.timing == theirs.timing => {}
                Some(_) => notes.add(line, "takes the timing of the first backend's check"),
                None if port_of(index, theirs).is_none() => notes.left_out(line, "it has no port"),
                None => {
                    notes.left_out(line, "a check is for a whole service, and other backends lack this one");
                }
            }
        }
    }
    Some(shared).filter(|checks| !checks.is_empty())
}

/// Asks the config's own parser, which knows what paths, hosts and payloads are allowed.
pub fn admit(check: &Check) -> Result<(), Problem> {
    let vips = vec!["192.0.2.1:1".parse()?, "192.0.2.1:1/udp".parse()?];
    let service = Service { checks: Some(vec![check.clone()]), ..Service::new("trial".parse()?, vips) };
    let text = Config { services: vec![service], ..Config::default() }.to_string();
    config::parse(&text, Path::new("")).map(drop).map_err(|problem| {
        Problem::new(problem.error.split_once(": ").map_or(problem.error.as_str(), |(_place, error)| error))
    })
}
