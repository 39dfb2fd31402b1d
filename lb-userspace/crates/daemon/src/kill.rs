//! `lb flows kill`.

use lb_common::flow::Protocol;
use lb_dataplane::Killed;
use lb_dataplane::sync::copy_lag;
use lb_model::api::{Actor, FlowQuery, KillFlows, KillReport, Receipt};
use lb_model::change::Change;
use lb_model::config::{Affinity, Service, Tracking};
use lb_model::edit::Untracked;
use lb_model::problem::{Kind, Problem, count};
use tokio::task::spawn_blocking;

use crate::caller::{Caller, stopping};
use crate::history;
use crate::reconcile::resets;
use crate::view::{View, lets_through};

pub async fn kill(daemon: &Caller, request: KillFlows, actor: Actor) -> Result<KillReport, Problem> {
    let (all, query) = (request.all, request.flows());
    if query.is_unfiltered() && !all {
        return Err(Problem::new("with no filter, this would end every flow")
            .help("give --service, --backend or --client, as for `lb flows`; or add --all")
            .kind(Kind::Usage));
    }
    let (views, filters) = (daemon.views(), query.clone());
    let job = daemon.ask(move |owner| {
        // Read on the owner's thread, the view has the ids that the maps have.
        let view = views.borrow().clone().ok_or_else(|| stopping(()))?;
        view.admit(&filters)?;
        let backends = view.backends(&filters);
        let narrowed = FlowQuery {
            idle_seconds: filters.idle_seconds.map(|it| it.saturating_add(sync_lag(&view, &filters))),
            ..filters.clone()
        };
        let Killed { flows, ends } = owner
            .kernel_mut()
            .writer
            .kill(|id| backends.contains_key(&id), |flow| lets_through(&narrowed, flow))?;
        let mut counts: Vec<_> =
            flows.iter().filter_map(|(id, &killed)| Some((backends.get(id)?, killed))).collect();
        counts.sort_by_key(|((service, backend), _)| (&service.name, backend.address));
        let changes: Vec<_> = counts
            .iter()
            .map(|((service, backend), killed)| {
                change(&filters, *killed, Change::of_backend(&service.name, backend.address, ""))
            })
            .collect();
        history::record_changes(&changes, &actor, view.config());
        Ok((changes, flows.values().sum(), ends))
    });
    let (changes, killed, ends) = job.await?;
    spawn_blocking(move || resets::send_to(&ends)).await.map_err(stopping)?;
    let warnings = daemon.read(move |view| warnings(view, &query)).await?;
    Ok(KillReport {
        killed,
        receipt: Receipt { changed: killed > 0, changes, warnings, ..Receipt::default() },
    })
}

/// How many seconds the last packet of a peer's copy may seem earlier than it was. A busy flow must not be taken for idle.
fn sync_lag(view: &View, query: &FlowQuery) -> u64 {
    if view.config().sync.is_none() {
        return 0;
    }
    let timeouts = view.backends(query).into_values().map(|(service, _)| service.settings().tcp_timeout);
    timeouts.map(|timeout| copy_lag(timeout).0.into()).max().unwrap_or(0)
}

fn change(query: &FlowQuery, killed: u64, of: Change) -> Change {
    let public = format!("killed {}", count(killed, "flow"));
    let clients = query.client.map(|network| format!(" of {network}")).unwrap_or_default();
    Change { change: public.clone() + &clients, ..of }.in_public(public)
}

fn caveat(service: &Service) -> Option<&'static str> {
    let has_udp = service.vips.iter().any(|vip| vip.protocol == Protocol::Udp);
    if service.tracking == Tracking::None {
        Some("tracks no flows, so it has none to kill")
    } else if has_udp && (service.affinity == Affinity::Quic || service.persistence.is_some()) {
        Some(
            "returns UDP clients to their backends, even to a drained one; use `lb backend drain --deadline 0s`",
        )
    } else if service.second_chance {
        Some("has a second chance, so a backend's flows include those that it only passes on")
    } else {
        None
    }
}

/// Of the flows that it could not reach.
fn warnings(view: &View, query: &FlowQuery) -> Result<Vec<String>, Problem> {
    let (backends, counts) = (view.backends(query), view.maps.count_flows(view.clock.now()?));
    let mut warnings: Vec<_> = backends
        .values()
        .filter_map(|(service, _)| Some(format!("service {} {}", service.name, caveat(service)?)))
        .collect();
    warnings.sort_unstable();
    warnings.dedup();
    if backends.keys().any(|&id| counts.of(id).untracked == Untracked::Live) {
        warnings.push(format!("untracked flows may go on: {}", Untracked::CAUSE));
    }
    if let Some(asked) = query.idle_seconds.filter(|_| view.config().sync.is_some()) {
        let least = asked.saturating_add(sync_lag(view, query));
        warnings.push(format!("with flow sync, a peer's busy flow can seem idle here, so only flows silent for {least} s were ended"));
    }
    if view.desired.shared.is_some() || !view.config().peers.is_empty() {
        warnings.push("this ends only this node's flows and copies; run it on each node".into());
    }
    Ok(warnings)
}
