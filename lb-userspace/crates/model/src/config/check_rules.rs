//! The rules that tie a check, and a backend's `notify`, to the service around them.

use lb_common::flow::Protocol;

use super::validate::{Flaw, Part};
use super::{Backend, Check, CheckKind, Service};
use crate::problem::Problem;

pub(super) fn find_flaw(service: &Service, here: Option<usize>) -> Result<(), Flaw> {
    let at = |part| move |problem| Flaw { service: here, part, problem: Box::new(problem) };
    for (index, check) in service.checks.iter().flatten().enumerate() {
        admit(service, check, None).map_err(at(Part::Item("check", index)))?;
    }
    for (position, backend) in service.backends.iter().enumerate() {
        for (index, check) in backend.checks.iter().flat_map(|checks| checks.iter()).enumerate() {
            admit(service, check, Some(backend)).map_err(at(Part::OfBackend(position, "check", index)))?;
        }
        if let Some(index) = backend.notify.iter().position(|notify| notify.of.is_some()) {
            let error = format!("the notify of backend {} hears only of that backend", backend.address);
            let problem =
                Problem::new(error).help("remove the key \"of\", or move the command to the service");
            return Err(at(Part::OfBackend(position, "notify", index))(problem));
        }
    }
    Ok(())
}

/// `owner` is the backend whose own check it is.
fn admit(service: &Service, check: &Check, owner: Option<&Backend>) -> Result<(), Problem> {
    let (kind, name) = (check.kind.word(), &service.name);
    let refuse = |error: String, help: &str| Err(Problem::new(error).help(help));
    let has_port = match check.kind {
        CheckKind::Syn if service.translates() => {
            let error =
                format!("the syn check asks for the VIP, which backends of service {name} do not have");
            return refuse(error, &format!("in mode \"{}\", use a tcp check", service.mode));
        }
        CheckKind::Syn if service.vips.iter().all(|vip| vip.protocol != Protocol::Tcp) => {
            let error = format!("the syn check needs a TCP VIP, and service {name} has none");
            return refuse(error, "use a dns, udp, tcp or http check");
        }
        CheckKind::Syn if check.address.is_some_and(|ip| ip.is_loopback()) => {
            let error = "the syn check is sent to the backend, so it cannot ask for a loopback address";
            return refuse(error.into(), "give a VIP, or use a tcp check");
        }
        CheckKind::Syn => !service.syn_targets(check).is_empty(),
        CheckKind::Exec(_) => true,
        _ if check
            .address
            .is_some_and(|address| service.vips.iter().any(|vip| vip.prefix().contains(address))) =>
        {
            let error = format!(
                "the {kind} check's address is a VIP of service {name}, so it would miss the backend"
            );
            return refuse(error, "remove the address; a syn check asks each backend for the VIP");
        }
        CheckKind::Ping => true,
        _ => service.check_port(check).is_some() || owner.is_some_and(|it| it.address.port.is_some()),
    };
    if !has_port {
        let error = format!("the {kind} check has no port, and service {name} has no single one to lend it");
        return refuse(error, &format!("write check = {{ kind = \"{kind}\", port = 80 }}"));
    }
    if check.may_overlap() && check.timing.timeout > check.timing.interval * 100 {
        return refuse(format!("the {kind} check's timeout is over 100 intervals"), "shorten the timeout");
    }
    Ok(())
}
