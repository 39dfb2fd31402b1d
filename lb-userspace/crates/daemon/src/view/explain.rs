//! `lb explain`: where a flow goes, and why.

use std::net::IpAddr;

use lb_common::clock::Time;
use lb_common::entry::{Entry, State};
use lb_common::flow::{Flow, Ports};
use lb_common::rules::{FlowDecision, is_idle};
use lb_common::table::Slot;
use lb_model::api::{ExplainQuery, Explanation, TrackedFlow};
use lb_model::config::{
    Affinity, BackendAddress, Pick, PortRange, ServiceName, Tracking, Unmatched, Vip, WhenAllDown,
};
use lb_model::plan::{Member, Pool, Recipe, Selection};
use lb_model::problem::{Kind, Problem};

use crate::view::View;

impl View {
    pub fn explain(
        &self,
        &ExplainQuery { source, ref vip, owners }: &ExplainQuery,
    ) -> Result<Explanation, Problem> {
        let client = source.ip().to_canonical();
        let vip = self.vip_for(vip, client)?;
        let port = vip
            .ports
            .single()
            .filter(|_| vip.prefix().is_single() && client.is_ipv4() == vip.prefix().is_ipv4())
            .ok_or_else(|| {
                Problem::new(format!("no flow goes from {source} to {vip}"))
                    .help("give two addresses of one family, with one port each")
                    .kind(Kind::Usage)
            })?;
        let ports = Ports::new(source.port(), port);
        let flow = Flow { client: client.into(), vip: vip.address().into(), ports, protocol: vip.protocol };
        let now = self.clock.now()?;
        let found = self
            .maps
            .explain(&flow, now)
            .and_then(|it| Some((self.pools().find(|(_, placed)| placed.id == it.service)?.0, it)));
        let (pool, found) = found.ok_or_else(|| self.no_service_takes(vip))?;
        let refused_by = (self.config().denied.rule_against(client.into()))
            .or_else(|| pool.service.access.rule_against(client.into()));
        let (backend, why) = match (found.tracked, found.owner) {
            _ if refused_by.is_some() => (None, "its packets are dropped"),
            (Some((_, backend, FlowDecision::Stay)), _) => {
                (Some(backend), "the flow table keeps this flow with its backend")
            }
            (Some((_, backend, FlowDecision::Reset)), _) if backend.ip.is_unspecified() => {
                (None, "it has been killed, so its next packet is reset")
            }
            (Some((.., FlowDecision::Reset)), _) => {
                (None, "its backend is down or past its drain_timeout or deadline, so the flow is reset")
            }
            _ if found.remembered.is_some() => {
                (found.remembered, "persistence returns its client to this backend")
            }
            (_, None) if pool.service.when_all_down == WhenAllDown::Reject => {
                (None, "no backend can take new flows, so it is rejected")
            }
            (_, None) => (None, "no backend can take new flows, so its packets are dropped"),
            (_, owner) if pool.service.affinity == Affinity::Packet => {
                (owner, "each packet gets its backend afresh, so its slot's owner is only one of those")
            }
            (_, owner) if pool.service.affinity == Affinity::Quic => (
                owner,
                "it has no entry, so a packet goes by its QUIC connection id, and a new connection as in any service",
            ),
            (_, owner) if pool.service.pick != Pick::Hash => (
                owner,
                "it has no entry; a new flow gets its backend by the service's pick, and this slot's owner in a flood",
            ),
            (_, owner) if pool.service.backends.iter().any(|it| it.max_flows.is_some()) => {
                (owner, "it has no entry, so its slot's owner gets it, unless that is at its max_flows")
            }
            (_, owner) if pool.service.translates() => {
                (owner, "it is not in the NAT table, so a new flow gets its slot's owner")
            }
            (Some(_), owner) => {
                (owner, "the flow has ended or lost its backend, so its slot's owner gets it")
            }
            (None, owner) if pool.service.tracking == Tracking::None => {
                (owner, "flows are not tracked, so its slot's owner gets it")
            }
            (None, owner) => (owner, "it is not in the flow table, so its slot's owner gets it"),
        };
        let why = match (&refused_by, pool.service.access.client_rate) {
            (Some(rule), _) => format!("{rule}, so {why}"),
            (None, Some(rate)) if found.tracked.is_none() => {
                format!("{why}, if its client is within client_rate = {rate}")
            }
            _ => why.to_owned(),
        };
        Ok(Explanation {
            service: pool.service.name.clone(),
            slot: found.slot.index(),
            backend,
            slot_owner: found.owner,
            backend_name: backend.and_then(|it| pool.member(it)?.backend.name.clone()),
            vip: Some(vip),
            remembered_backend: found.remembered,
            flow: found.tracked.filter(|it| !it.1.ip.is_unspecified()).map(|(entry, backend, _)| {
                TrackedFlow {
                    backend,
                    state: state_of(entry, now).into(),
                    nat_source: found.nat_source,
                    synced: self.flow_sync.as_ref().map(|node| node.has_told(&flow)),
                }
            }),
            discovered_from: backend.and_then(|backend| discovered_from(pool, backend)),
            refused_by,
            why,
            owners: owners.map(|count| self.owners(pool, found.slot, found.owner, count)).transpose()?,
        })
    }

    fn no_service_takes(&self, vip: Vip) -> Problem {
        let (config, problem) = (self.config(), Problem::new(format!("no service takes {vip}")));
        let is_vip = config.vip_prefixes().any(|it| it.contains(vip.prefix()))
            && !self.own_vips.contains(&vip.address());
        let is_stopped = is_vip && config.unmatched != Unmatched::Host;
        (if is_stopped {
            problem.because(format!("so unmatched = \"{}\" applies", config.unmatched))
        } else {
            problem
        })
        .help("`lb status` lists the VIPs; add /udp for UDP")
        .kind(Kind::NotFound)
    }

    /// A service's name stands for its first VIP of the client's family, and that for its first address and port.
    fn vip_for(&self, selector: &str, client: IpAddr) -> Result<Vip, Problem> {
        if selector.parse::<ServiceName>().is_err() || selector.parse::<IpAddr>().is_ok() {
            return selector.parse().map_err(|problem: Problem| problem.kind(Kind::Usage));
        }
        let vips = &self.config().select(selector)?.vips;
        let vip = vips.iter().find(|vip| vip.prefix().is_ipv4() == client.is_ipv4()).unwrap_or(&vips[0]);
        let port = vip.ports.first.max(1);
        Ok(Vip::new(vip.prefix().first_host(), vip.protocol, PortRange { first: port, last: port }))
    }

    /// The slot's owner, and then the owner in each table that is built as one more of them fails.
    fn owners(
        &self,
        pool: &Pool,
        slot: Slot,
        first: Option<BackendAddress>,
        count: u8,
    ) -> Result<Vec<BackendAddress>, Problem> {
        if !(1..=ExplainQuery::MAX_OWNERS).contains(&count) {
            let help = format!("ask for 1 to {}", ExplainQuery::MAX_OWNERS);
            return Err(Problem::new("the number of owners is out of range").help(help).kind(Kind::Usage));
        }
        let (mut owners, selection) = (Vec::from_iter(first), Selection::of(pool));
        while (1..count.into()).contains(&owners.len()) {
            let remains = |it: &Member| selection.takes_flows(it) && !owners.contains(&it.backend.address);
            let table =
                Recipe::new(&pool.service, &pool.members, &self.config().hash_key, remains).build()?;
            let Some(&index) = table.slots().get(slot.index()) else { break };
            owners.push(table.backends()[usize::from(index)].parse()?);
        }
        Ok(owners)
    }
}

fn discovered_from(pool: &Pool, backend: BackendAddress) -> Option<String> {
    pool.member(backend).filter(|member| member.backend.discovered)?;
    let origin = pool.service.origin.as_ref().map(|key| format!("the Kubernetes Service {key}"));
    origin.or_else(|| Some(pool.service.query()?.to_string()))
}

pub fn state_of(entry: Entry, now: Time) -> &'static str {
    match entry.state() {
        State::HalfOpen => "half-open",
        _ if is_idle(entry, now) => "idle",
        _ if entry.is_overdue(now) => "ended",
        State::Established => "established",
        State::Closing | State::Empty => "closing",
    }
}
