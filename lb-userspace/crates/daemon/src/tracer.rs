//! `lb trace`. Its stages are loaded only for as long as one runs.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use lb_common::backend::BackendId;
use lb_common::counters::DropReason;
use lb_common::trace::{Filter, NO_BACKEND, Record};
use lb_dataplane::DataPath;
use lb_dataplane::sys::{XDP_PASS, XDP_TX};
use lb_model::api::{FlowQuery, PacketVerdict, TraceQuery, TracedPacket};
use lb_model::config::{BackendAddress, ServiceName};
use lb_model::problem::{Kind, Problem};
use nix::time::{ClockId, clock_gettime};
use rustc_hash::FxHashMap;
use tokio::sync::mpsc::Sender;

use crate::view::{View, Views};

#[derive(Clone)]
pub struct Trace {
    pub query: TraceQuery,
    pub lines: Sender<Vec<u8>>,
}

#[derive(Default)]
pub struct Tracer {
    trace: Option<Trace>,
}

impl Tracer {
    /// `on_end` is called once the reader has gone.
    pub fn start(
        &mut self,
        trace: Trace,
        data_path: &mut DataPath,
        views: Views,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<()> {
        if trace.query.rate.is_some_and(|rate| !(1..=TraceQuery::MAX_RATE).contains(&rate)) {
            let help = format!("use 1 to {}", TraceQuery::MAX_RATE);
            return Err(Problem::new("the rate is out of range").help(help).kind(Kind::Usage).into());
        }
        if self.trace.as_ref().is_some_and(|it| !it.lines.is_closed()) {
            return Err(Problem::new("another trace is running").help("end that `lb trace` first").into());
        }
        tokio::spawn(read(trace.clone(), data_path, views, on_end)?);
        self.trace = Some(trace);
        tracing::info!("a trace has begun");
        Ok(())
    }

    pub fn end_if_unread(&mut self, data_path: &mut DataPath) {
        if self.trace.as_ref().is_some_and(|it| it.lines.is_closed()) {
            self.end(data_path);
        }
    }

    pub fn end(&mut self, data_path: &mut DataPath) {
        if self.trace.take().is_some() {
            match data_path.end_trace() {
                Ok(()) => tracing::info!("the trace has ended"),
                Err(error) => {
                    tracing::error!(error = format!("{error:#}"), "cannot unload the stages of the trace");
                }
            }
        }
    }
}

/// The filter is in place when this returns.
fn read<F: FnOnce()>(
    trace: Trace,
    data_path: &mut DataPath,
    mut views: Views,
    on_end: F,
) -> Result<impl Future<Output = ()> + use<F>> {
    let mut names = Names::of(views.borrow_and_update().clone().context("the daemon is still starting")?);
    let mut tap = data_path.start_trace(&filter(&names.view, &trace.query))?;
    Ok(async move {
        loop {
            tokio::select! {
                biased;
                () = trace.lines.closed() => break,
                // Ids change with the pools.
                Ok(()) = views.changed() => {
                    names = views.borrow().clone().map_or(names, Names::of);
                    tap.set_filter(&filter(&names.view, &trace.query));
                }
                Some((record, frame)) = tap.next() => {
                    let mut line = serde_json::to_vec(&names.describe(&record, &frame, &trace.query)).unwrap_or_default();
                    line.push(b'\n');
                    trace.lines.send(line).await.ok();
                }
            }
        }
        on_end();
    })
}

fn filter(view: &View, query: &TraceQuery) -> Box<Filter> {
    let mut filter: Box<Filter> = bytemuck::zeroed_box();
    filter.rate = query.rate.unwrap_or(TraceQuery::DEFAULT_RATE).into();
    if let Some(network) = query.client {
        let host_bits = u32::from(network.max_prefix_len() - network.prefix_len());
        filter.network = network.network().into();
        filter.mask = IpAddr::from(Ipv6Addr::from_bits(u128::MAX.unbounded_shl(host_bits))).into();
    }
    filter.services.fill(query.service.is_none().into());
    let selected = query.service.as_deref().and_then(|selector| view.config().select(selector).ok());
    for (_, placed) in
        view.pools().filter(|(pool, _)| selected.is_some_and(|it| it.name == pool.service.name))
    {
        filter.services[placed.id.index()] = 1;
    }
    filter.backends.fill(query.backend.is_none().into());
    view.backends(&query.flows()).keys().for_each(|id| filter.backends[id.index()] = 1);
    filter
}

/// What the numbers in a record stand for.
struct Names {
    view: Arc<View>,
    services: FxHashMap<usize, ServiceName>,
    backends: FxHashMap<BackendId, BackendAddress>,
}

impl Names {
    fn of(view: Arc<View>) -> Self {
        Self {
            services: view
                .pools()
                .map(|(pool, placed)| (placed.id.index(), pool.service.name.clone()))
                .collect(),
            backends: view
                .backends(&FlowQuery::default())
                .into_iter()
                .map(|(id, (_, backend))| (id, backend.address))
                .collect(),
            view,
        }
    }

    fn describe(&self, record: &Record, frame: &[u8], query: &TraceQuery) -> TracedPacket {
        let reason = record.reason.checked_sub(1).map(|number| DropReason::from_number(number as u8));
        let since_boot = clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default();
        let age = since_boot.saturating_sub(Duration::from_nanos(record.nanoseconds));
        let backend = (record.backend != NO_BACKEND).then(|| BackendId::from_low_bits(record.backend.into()));
        TracedPacket {
            time_us: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(age).as_micros()
                as u64,
            interface: self
                .view
                .link_names
                .get(&record.ifindex)
                .cloned()
                .unwrap_or_else(|| record.ifindex.to_string()),
            length: record.len,
            packet: crate::summary::of_frame(frame),
            verdict: match (reason, record.action) {
                (Some(_), XDP_TX) => PacketVerdict::Refused,
                (Some(_), _) => PacketVerdict::Dropped,
                (None, XDP_PASS) => PacketVerdict::Passed,
                (None, ..XDP_PASS) => PacketVerdict::Split,
                _ if record.role & Record::REPLY != 0 => PacketVerdict::Returned,
                _ => PacketVerdict::Forwarded,
            },
            reason: reason.map(|it| it.name().to_owned()),
            service: self.services.get(&(record.service as usize)).cloned(),
            backend: backend.and_then(|id| self.backends.get(&id).copied()),
            missed: record.missed,
            at_limit: record.role & Record::AT_LIMIT != 0,
            frame: query.frames.then(|| hex::encode(frame)),
        }
    }
}
