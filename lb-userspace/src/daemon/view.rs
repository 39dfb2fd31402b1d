//! The state as last written to the data path. Questions are answered from it and from the maps, never by the owner.

use std::sync::Arc;

use lb_common::clock::Time;
use lb_common::entry::{Entry, State};
use lb_common::flow::{Flow, Ports};
use lb_common::rules::{Ruling, is_idle};

use super::desired::Desired;
use crate::api::{
    BackendState, BackendStatus, Change, ExplainQuery, Explanation, FlowTableStatus, InterfaceStatus,
    NatTableStatus, NextHop, ServiceStatus, Status, StatusQuery, TableQuery, TableReport, TrackedFlow,
};
use crate::config::{Config, Keyword, Tracking};
use crate::dataplane::{Census, Clock, Maps, Placed, PlacedBackend};
use crate::plan::{self, Health, Member, Pool, Roster};
use crate::problem::{Kind, Problem};

pub struct View {
    pub(super) desired: Desired,
    pub(super) roster: Roster,
    pub(super) placed: Arc<[Placed]>,
    pub(super) interfaces: Vec<InterfaceStatus>,
    pub(super) is_ready: bool,
    pub(super) maps: Arc<Maps>,
    pub(super) clock: Arc<Clock>,
}

impl View {
    pub fn config(&self) -> &Config {
        &self.desired.config
    }

    fn pools(&self) -> impl Iterator<Item = (&Pool, &Placed)> {
        self.roster.pools.iter().zip(self.placed.iter())
    }

    fn touched<'a>(&'a self, changes: &'a [Change]) -> impl Iterator<Item = (&'a Pool, &'a Member)> {
        changes.iter().filter_map(|change| {
            let pool =
                self.roster.pools.iter().find(|pool| Some(&pool.service.name) == change.service.as_ref())?;
            Some((pool, pool.members.iter().find(|member| Some(member.backend.address) == change.backend)?))
        })
    }

    pub fn has_settled(&self, changes: &[Change]) -> bool {
        self.touched(changes).all(|(pool, member)| member.is_settled(&pool.service))
    }

    /// Why the backends that a command touched get no flows.
    pub fn obstacles(&self, changes: &[Change]) -> Vec<String> {
        let obstacle = |(pool, member): (&Pool, &Member)| {
            let bar = member.bar(&pool.service, pool.tries_all())?;
            Some(format!(
                "backend {} gets no flows of service {} yet: {bar}",
                member.backend.address, pool.service.name
            ))
        };
        self.touched(changes).filter_map(obstacle).collect()
    }

    pub fn status(&self, query: &StatusQuery) -> Result<Status, Problem> {
        let selected = query.service.as_deref().map(|selector| self.config().select(selector)).transpose()?;
        let (census, totals) = (self.maps.census(self.clock.now()?), self.maps.totals());
        let pools = self.pools().filter(|(pool, _)| selected.is_none_or(|it| it.name == pool.service.name));
        let services = pools.map(|(pool, placed)| self.service(pool, placed, &census, query));
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            ready: self.is_ready,
            interfaces: self.interfaces.clone(),
            services: services
                .filter(|service| query.backend.is_none() || !service.backends.is_empty())
                .collect(),
            flow_table: FlowTableStatus {
                max_flows: self.config().capacity.max_flows,
                entries: census.entries,
                used: census.used,
                untracked: totals.untracked,
                skipped_syns: totals.skipped_syns,
            },
            nat_table: self
                .maps
                .nat()
                .map(|nat| NatTableStatus { records: nat.size().0.into(), used: census.nat_used }),
            drops: totals.drops.iter().map(|(reason, count)| (reason.name().to_owned(), *count)).collect(),
            overrides: self.desired.overrides.describe(self.config()),
        })
    }

    fn service(&self, pool: &Pool, placed: &Placed, census: &Census, query: &StatusQuery) -> ServiceStatus {
        let (service, trying_all) = (&pool.service, pool.tries_all());
        let backend = |(member, placed): (&Member, &PlacedBackend)| {
            let (flows, traffic) = (census.of(placed.id), self.maps.traffic_of(placed.id));
            let reason = member.bar(service, trying_all).map(|bar| bar.to_string());
            let is_draining = member.backend.drain || member.leaving.is_some();
            BackendStatus {
                address: member.backend.address.ip,
                port: member.backend.address.port,
                weight: member.backend.weight,
                state: if is_draining { BackendState::Draining } else { BackendState::Active },
                health: member.health,
                reason: reason
                    .or_else(|| (placed.slots == 0).then(|| "its share is less than one slot".into())),
                failure: member
                    .failure
                    .as_deref()
                    .filter(|_| member.health == Health::Down)
                    .map(str::to_owned),
                next_hop: member.hop(service).map(|hop| NextHop {
                    interface: hop.way.interface.to_string(),
                    gateway: hop.way.gateway,
                    mac: hop.mac.to_string(),
                    mtu: hop.mtu,
                }),
                warning: plan::flaw(service, member),
                ramp: member.ramp_percent(),
                slots: placed.slots,
                flows: flows.live,
                idle_flows: flows.idle,
                new_flows: traffic.new_flows,
                packets: traffic.packets,
                bytes: traffic.bytes,
            }
        };
        let members = pool.members.iter().zip(&placed.backends);
        let members =
            members.filter(|(member, _)| query.backend.is_none_or(|it| it.covers(member.backend.address)));
        ServiceStatus {
            name: service.name.clone(),
            vips: service.vips.clone(),
            mode: service.mode,
            algorithm: service.algorithm.word().into(),
            affinity: service.affinity,
            tracking: service.tracking,
            on_down: service.on_down,
            when_all_down: service.when_all_down,
            trying_all,
            checks: service.checks_in_force().iter().map(|check| check.kind.word().into()).collect(),
            table_digest: placed.digest.to_string(),
            backends: members.map(backend).collect(),
        }
    }

    pub fn table(&self, query: &TableQuery) -> Result<TableReport, Problem> {
        let name = &self.config().select_or_only(query.service.as_deref())?.name;
        let table = self
            .pools()
            .find(|(pool, _)| pool.service.name == *name)
            .map(|(_, placed)| self.maps.table(placed.id));
        Ok(TableReport::new(name.clone(), &table.unwrap_or_default()))
    }

    pub fn explain(&self, &ExplainQuery { source, vip }: &ExplainQuery) -> Result<Explanation, Problem> {
        let client = source.ip().to_canonical();
        let port =
            vip.ports.single().filter(|_| client.is_ipv4() == vip.address.is_ipv4()).ok_or_else(|| {
                Problem::new(format!("no flow goes from {source} to {vip}"))
                    .help("give two addresses of one family, with one port each")
                    .kind(Kind::Usage)
            })?;
        let ports = Ports::new(source.port(), port);
        let flow = Flow { client: client.into(), vip: vip.address.into(), ports, protocol: vip.protocol };
        let now = self.clock.now()?;
        let found = self
            .maps
            .explain(&flow, now)
            .and_then(|it| Some((self.pools().find(|(_, placed)| placed.id == it.service)?.0, it)));
        let (pool, found) = found.ok_or_else(|| {
            Problem::new(format!("no service takes {vip}"))
                .help("`lb status` lists the VIPs; add /udp for UDP")
                .kind(Kind::NotFound)
        })?;
        let (backend, why) = match (found.tracked, found.owner) {
            (Some((_, backend, Ruling::Stay(_))), _) => {
                (Some(backend), "the flow table keeps this flow with its backend")
            }
            (Some((.., Ruling::Reset)), _) => (None, "its backend is down, so the flow is reset"),
            (_, None) => (None, "no backend can take new flows, so its packets are dropped"),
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
        Ok(Explanation {
            service: pool.service.name.clone(),
            slot: found.slot.index(),
            backend,
            slot_owner: found.owner,
            flow: found.tracked.map(|(entry, backend, _)| TrackedFlow {
                backend,
                state: state_of(entry, now).into(),
                nat_source: found.nat_source,
            }),
            why: why.into(),
        })
    }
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
