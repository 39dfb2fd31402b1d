//! Answers about the flows themselves.

use std::net::{IpAddr, SocketAddr};

use lb_common::backend::BackendId;
use lb_common::clock::Time;
use lb_dataplane::ListedFlow;
use lb_model::api::{FlowQuery, FlowReport, NodeReport};
use lb_model::config::{Backend, Service, Tracking, protocol_word};
use lb_model::edit::Untracked;
use lb_model::problem::{Kind, Problem};
use rustc_hash::FxHashMap;

use super::explain::state_of;
use crate::view::View;

const BATCH_BYTES: usize = 64 << 10;

/// For the filters that `View::backends` does not apply.
pub fn lets_through(query: &FlowQuery, listed: &ListedFlow) -> bool {
    query.client.is_none_or(|network| network.contains(&IpAddr::from(listed.flow.client)))
        && query.client_port.is_none_or(|port| port == listed.flow.ports.client())
        && query.idle_seconds.is_none_or(|seconds| u64::from(listed.silence.0) >= seconds)
}

impl View {
    /// Fails if a filter names what does not exist, as an empty answer would mislead.
    pub(crate) fn admit(&self, query: &FlowQuery) -> Result<(), Problem> {
        query.service.as_deref().map(|selector| self.config().select(selector)).transpose()?;
        match query.backend.as_ref().filter(|_| self.backends(query).is_empty()) {
            Some(backend) => {
                let place =
                    query.service.as_ref().map_or_else(|| "any service".into(), |it| format!("service {it}"));
                Err(Problem::new(format!("backend {backend} is not in {place}"))
                    .help("`lb status` lists the backends")
                    .kind(Kind::NotFound))
            }
            None => Ok(()),
        }
    }

    /// Those that the filters let through.
    pub(crate) fn backends(&self, query: &FlowQuery) -> FxHashMap<BackendId, (&Service, &Backend)> {
        let selected =
            query.service.as_deref().map(|selector| self.config().select(selector).ok().map(|it| &it.name));
        let pools =
            self.pools().filter(|(pool, _)| selected.is_none_or(|name| name == Some(&pool.service.name)));
        let all = pools.flat_map(|(pool, placed)| {
            let members = placed.join(pool);
            members.map(|(member, placed)| (placed.id, (&*pool.service, &member.backend)))
        });
        all.filter(|(_, (_, backend))| query.backend.as_ref().is_none_or(|it| it.picks(backend))).collect()
    }

    /// Gives `send` batches of lines, until it returns false.
    pub(crate) fn list_flows(&self, query: &FlowQuery, now: Time, send: impl Fn(Vec<u8>) -> bool) {
        let (backends, mut batch) = (self.backends(query), Vec::new());
        self.maps.list_flows(
            now,
            |id| backends.contains_key(&id),
            |listed| {
                let (flow, (service, backend)) = (listed.flow, backends[&listed.entry.backend()]);
                if !lets_through(query, &listed) {
                    return true;
                }
                let report = FlowReport {
                    service: service.name.clone(),
                    protocol: protocol_word(flow.protocol).into(),
                    client: SocketAddr::new(flow.client.into(), flow.ports.client()),
                    vip: SocketAddr::new(flow.vip.into(), flow.ports.service()),
                    backend: backend.address,
                    backend_name: backend.name.clone(),
                    idle_seconds: listed.silence.0,
                    state: state_of(listed.entry, now).into(),
                    follows_table: listed.follows_table,
                    nat_source: listed.nat_source,
                };
                serde_json::to_writer(&mut batch, &report).ok();
                batch.push(b'\n');
                batch.len() < BATCH_BYTES || send(std::mem::take(&mut batch))
            },
        );
        if !batch.is_empty() {
            send(batch);
        }
    }

    pub fn node(&self) -> Result<NodeReport, Problem> {
        let (backends, now) = (self.backends(&FlowQuery::default()), self.clock.now()?);
        let mut report = NodeReport {
            drained: self.is_drained,
            flows: 0,
            dependent_flows: 0,
            second_chance_flows: 0,
            synced_flows: self.flow_sync.as_ref().map(|_| 0),
            unconfirmed: Vec::new(),
            doubts: Vec::new(),
        };
        let claims = self.flow_sync.as_ref().map(|node| node.claims()).unwrap_or_default();
        let can_be_synced = |listed: &ListedFlow| match listed.nat_source.map(|source| source.ip()) {
            Some(source) if source == IpAddr::from(listed.flow.client) => true,
            // A peer that has yet to say which sources it has is among the unconfirmed.
            Some(source) => {
                self.config().shares_nat_sources()
                    && self.config().nat.sources.contains(&source)
                    && claims.values().all(|claim| claim.sources.contains(&source))
            }
            None => listed.is_vip_known,
        };
        self.maps.list_flows(
            now,
            |id| backends.contains_key(&id),
            |listed| {
                let depends = listed.is_live && !listed.follows_table;
                report.flows += u64::from(listed.is_live);
                report.dependent_flows += u64::from(depends);
                report.second_chance_flows += u64::from(depends && listed.has_second_chance);
                report
                    .synced_flows
                    .iter_mut()
                    .for_each(|it| *it += u64::from(depends && can_be_synced(&listed)));
                true
            },
        );
        let counts = self.maps.count_flows(now);
        if backends.keys().any(|&id| counts.of(id).untracked == Untracked::Live) {
            report.doubts.push(format!("flows may be untracked: {}", Untracked::CAUSE));
        }
        let untracked = self.config().services.iter().filter(|it| it.tracking == Tracking::None);
        report.doubts.extend(untracked.map(|it| {
            format!(
                "service {} does not track its flows, so they are not counted; they all follow its table",
                it.name
            )
        }));
        Ok(report)
    }
}
