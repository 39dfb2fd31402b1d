//! How each backend fares: as a daemon says, or as its own next hops and checks find when run once from here.

use std::io;
use std::time::Duration;

use lb_host::health::{self, Checker, Checks};
use lb_host::net::{Hops, Neighbours, Netlink, Topology};
use lb_model::api::{BackendState, BackendStatus, Status};
use lb_model::config::{Announce, BackendAddress, Config, Service};
use lb_model::hop::{Caveat, VipAddresses};
use lb_model::plan::{Exclusion, Health, Member, reach_for};
use lb_model::reason::{Reason, ReasonKind};
use rustc_hash::FxHashMap;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

const PROBE_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Sound,
    NoNextHop(Reason),
    Down(Reason),
    /// There is no result yet.
    Unknown(String),
}

pub struct Seen<'a> {
    pub service: &'a Service,
    pub address: BackendAddress,
    /// Drained, or of weight 0.
    pub is_resting: bool,
    pub condition: Condition,
    /// The interface of its next hop, and the path's MTU.
    pub path: Option<(String, u32)>,
    pub caveats: Vec<Caveat>,
}

pub fn of_daemon<'a>(config: &'a Config, status: &Status) -> Vec<Seen<'a>> {
    let seen = |service, backend: &BackendStatus| {
        let is_resting = backend.state == BackendState::Draining || backend.weight.0 == 0;
        let typed =
            |text: Option<&str>, kind: Option<ReasonKind>| Some(Reason::new(kind.unwrap_or_default(), text?));
        let reason = if is_resting { None } else { typed(backend.reason.as_deref(), backend.reason_kind) };
        let failure = typed(backend.failure.as_deref(), backend.failure_kind);
        let condition = match (&backend.next_hop, backend.health, reason) {
            (None, _, Some(why)) if why.kind() == ReasonKind::Resolving => {
                Condition::Unknown(why.to_string())
            }
            (None, _, why) => Condition::NoNextHop(why.or(failure).unwrap_or_default()),
            (_, Health::Down, why) => Condition::Down(failure.or(why).unwrap_or_default()),
            (_, Health::Pending, why) => {
                Condition::Unknown(why.unwrap_or_else(|| Exclusion::Pending.reason()).to_string())
            }
            _ => Condition::Sound,
        };
        let path = backend.next_hop.as_ref().map(|hop| (hop.interface.clone(), hop.mtu));
        let caveats = backend.next_hop.as_ref().map(|hop| hop.caveats.clone()).unwrap_or_default();
        Seen { service, address: backend.backend(), is_resting, condition, path, caveats }
    };
    let services: FxHashMap<_, _> = config.services.iter().map(|it| (&it.name, it)).collect();
    let pools = status.services.iter().filter_map(|it| Some((*services.get(&it.name)?, &it.backends)));
    pools.flat_map(|(service, backends)| backends.iter().map(move |it| seen(service, it))).collect()
}

pub fn by_probing<'a>(config: &'a Config, topology: &Topology) -> io::Result<Vec<Seen<'a>>> {
    // Checks take a descriptor each.
    lb_host::descriptors::raise_limit().ok();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let seen = |(service, member): (&'a Service, Member)| Seen {
        service,
        address: member.backend.address,
        is_resting: member.configured_exclusion().is_some(),
        condition: match member.observed_exclusion(service, false) {
            None => Condition::Sound,
            Some(bar @ (Exclusion::NoNextHop(_) | Exclusion::BehindGateway(_))) => {
                Condition::NoNextHop(bar.reason())
            }
            Some(bar @ Exclusion::Down(_)) => Condition::Down(bar.reason()),
            Some(bar) => Condition::Unknown(bar.to_string()),
        },
        path: member.hop(service).map(|hop| (hop.way.interface.to_string(), hop.mtu)),
        caveats: member.hop(service).map(|hop| hop.way.routing.caveats.clone()).unwrap_or_default(),
    };
    Ok(runtime.block_on(probe(config, topology))?.into_iter().map(seen).collect())
}

async fn probe<'a>(config: &'a Config, topology: &Topology) -> io::Result<Vec<(&'a Service, Member)>> {
    let (for_hops, mut news) = mpsc::unbounded_channel();
    let for_health = for_hops.clone();
    let mut hops = Hops::new(Neighbours::start(move |update| _ = for_hops.send(Some(update)))?);
    let mut checker = Checker::start(None, move || _ = for_health.send(None))?;
    let mut members = Vec::new();
    for service in &config.services {
        let checks = Checks::of(service);
        for backend in &service.backends {
            members.push((
                service,
                Member::new(backend.clone()),
                checker.probes(&checks, backend, Health::Pending),
            ));
        }
    }
    let ips: Vec<_> = members.iter().map(|(_, member, _)| member.backend.address.ip).collect();
    hops.follow(&ips, true, &mut Netlink::open()?, topology, &VipAddresses::of(&config.services))?;

    let (deadline, mut batch) = (Instant::now() + PROBE_TIMEOUT, Vec::new());
    loop {
        for (service, member, probes) in &mut members {
            let reach = hops.reach(member.backend.address.ip);
            // A daemon would hold the VIPs that the host lacks.
            let holds = |vip| config.announce == Announce::Address || topology.holds(vip);
            let (for_probes, reach) = (reach.clone(), reach_for(service, reach, holds));
            if reach != member.reach {
                probes.iter().for_each(|probe| probe.set_reach(&for_probes));
                member.reach = reach;
            }
            (member.health, member.failure) = health::verdict(probes, member.health);
        }
        if members.iter().all(|(service, member, _)| member.is_settled(service))
            || timeout_at(deadline, news.recv_many(&mut batch, usize::MAX)).await.is_err()
        {
            return Ok(members.into_iter().map(|(service, member, _)| (service, member)).collect());
        }
        hops.record(&batch.drain(..).flatten().collect::<Vec<_>>(), &[], topology);
    }
}
