//! The status of each service and backend.

use lb_dataplane::{FlowCounts, Placed, PlacedBackend};
use lb_host::health::Meter;
use lb_model::api::{BackendState, BackendStatus, NextHop, ServiceStatus, StatusQuery};
use lb_model::config::{Check, Keyword};
use lb_model::plan::{self, Health, Member, Pool, Selection, Tier};
use lb_model::reason::Reason;

use super::View;
use crate::clock;

impl View {
    pub(super) fn service(
        &self,
        pool: &Pool,
        placed: &Placed,
        counts: &FlowCounts,
        query: &StatusQuery,
    ) -> ServiceStatus {
        let (service, selection) = (&pool.service, Selection::of(pool));
        let backend = |(member, placed)| self.backend((pool, &selection), member, placed, counts);
        let members = placed.join(pool);
        let members =
            members.filter(|(member, _)| query.backend.as_ref().is_none_or(|it| it.picks(&member.backend)));
        let (departed, members): (Vec<_>, Vec<_>) =
            members.partition(|(member, _)| member.drain.has_departed);
        let drops = self.maps.service_drops.of(placed.id);
        ServiceStatus {
            name: service.name.clone(),
            vips: service.vips.clone(),
            mode: service.mode,
            algorithm: service.algorithm.word().into(),
            discovery: self.lookups.status(service),
            kubernetes_service: service.origin.clone(),
            pick: service.pick,
            affinity: service.affinity,
            quic_lb: service.quic_lb,
            deny: service.access.deny.len(),
            clients: service.access.clients.len(),
            client_rate: service.access.client_rate.map(Into::into),
            persistence: service.persistence.as_ref().map(ToString::to_string),
            min_backends: service.min_backends,
            on_backups: selection.tier == Tier::Backups && placed.takes_flows(),
            tracking: service.tracking,
            second_chance: service.second_chance,
            on_down: service.on_down,
            when_all_down: service.when_all_down,
            trying_all: selection.tries_all,
            obstacle: self.readiness.obstacle_of(pool.key).cloned(),
            hidden_ports: Vec::new(),
            checks: kinds(&service.checks_in_force()),
            table_digest: placed.digest.to_string(),
            drain_timeout_seconds: service.drain_timeout.map(|it| it.as_secs()),
            drops: drops
                .filter(|&(_, count)| count > 0)
                .map(|(reason, count)| (reason.into(), count))
                .collect(),
            backends: members.into_iter().map(backend).collect(),
            departed: departed.iter().map(|(member, _)| member.backend.address).collect(),
        }
    }

    fn backend(
        &self,
        (pool, selection): (&Pool, &Selection),
        member: &Member,
        placed: &PlacedBackend,
        counts: &FlowCounts,
    ) -> BackendStatus {
        let service = &pool.service;
        let (flows, traffic) = (counts.of(placed.id), self.maps.cpus.traffic_of(placed.id));
        let reason = selection.exclusion(member).map(|exclusion| exclusion.reason());
        let reason =
            reason.or_else(|| (placed.slots == 0).then(|| Reason::other("its share is less than one slot")));
        let failure = if member.health == Health::Down { member.failure.as_ref() } else { None };
        let meters = self.meters.get(&pool.key).and_then(|all| all.get(&member.backend.address));
        let attempts = Meter::read(meters.map_or(&[], |it| it));
        BackendStatus {
            address: member.backend.address.ip,
            port: member.backend.address.port,
            name: member.backend.name.clone(),
            weight: member.backend.weight,
            backup: member.backend.backup,
            discovered: member.backend.discovered,
            max_flows: member.backend.max_flows.map(Into::into),
            server_id: member.backend.server_id.as_ref().map(ToString::to_string),
            own_host: member.is_own_host(),
            state: if member.is_draining() { BackendState::Draining } else { BackendState::Active },
            health: member.health,
            checks: member.backend.checks.as_ref().map(|_| kinds(&service.checks_of(&member.backend))),
            reason: reason.as_ref().map(Reason::to_string),
            reason_kind: reason.as_ref().map(Reason::kind),
            failure: failure.map(Reason::to_string),
            failure_kind: failure.map(Reason::kind),
            next_hop: member.hop(service).map(|hop| NextHop {
                interface: hop.way.interface.to_string(),
                gateway: hop.way.gateway,
                mac: hop.mac.to_string(),
                mtu: hop.mtu,
                source: Some(hop.way.source),
                vrf: hop.way.routing.vrf.and_then(|index| self.link_names.get(&index).cloned()),
                caveats: hop.way.routing.caveats.clone(),
            }),
            warning: plan::flaw(service, member),
            failing_handshakes: self
                .failing_handshakes
                .lock()
                .get(&(pool.key, member.backend.address))
                .copied(),
            awaits_check: member.recheck.is_some(),
            ramp: member.ramp_percent(),
            slots: placed.slots,
            flows: flows.live,
            idle_flows: flows.idle,
            open_flows: flows.open,
            closed_flows: flows.closed,
            remembered_clients: flows.clients,
            answered_flows: flows.answered,
            unanswered_flows: flows.unanswered,
            drain_timed_out: member.drain.has_timed_out,
            udp_flows: flows.udp,
            answered_udp_flows: flows.udp_answered,
            untracked_flows: flows.untracked,
            draining_seconds: self.maps.drains.draining_for(placed.id).map(|it| it.as_secs()),
            deadline_seconds: member.deadline.map(|it| it.left(clock::now()).as_secs_f64().ceil() as u64),
            checks_passed: attempts.passed,
            checks_failed: attempts.failed,
            check_seconds: attempts.latency.map(|it| it.as_secs_f64()),
            new_flows: traffic.new_flows,
            packets: traffic.packets,
            bytes: traffic.bytes,
        }
    }
}

fn kinds(checks: &[Check]) -> Vec<String> {
    checks.iter().map(|check| check.kind.word().into()).collect()
}
