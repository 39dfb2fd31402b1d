//! Turns the daemon's counters into rates, and remembers them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use lb_model::api::{BackendState, BackendStatus, Status};
use lb_model::config::{BackendAddress, ServiceName};
use rustc_hash::FxHashMap;
use serde::Serialize;

/// Intervals that a sparkline can show.
pub const MEMORY: usize = 120;

/// Each is per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Rates {
    pub packets: f64,
    pub bytes: f64,
    pub new_flows: f64,
}

/// The latest value is last.
#[derive(Default)]
pub struct History(pub VecDeque<f32>);

impl History {
    fn push(&mut self, value: f64) {
        if self.0.len() == MEMORY {
            self.0.pop_front();
        }
        self.0.push_back(value as f32);
    }
}

pub struct Row {
    pub service: ServiceName,
    pub backend: BackendStatus,
    pub rates: Rates,
    /// Of packets.
    pub history: History,
    /// While it drains: the most flows that it was seen with.
    pub drain_from: Option<u32>,
}

#[derive(Default)]
pub struct Drops {
    pub total: u64,
    pub rate: f64,
    pub history: History,
}

pub struct Meter {
    /// Its backends are moved to `rows`.
    pub status: Status,
    pub rows: Vec<Row>,
    pub drops: BTreeMap<String, Drops>,
    /// None before the second reading.
    pub total: Option<Rates>,
    /// Of all packets, bytes, new flows and drops.
    pub histories: [History; 4],
    pub read_at: Instant,
}

/// A counter that has fallen began again at zero.
fn rate(before: u64, now: u64, seconds: f64) -> f64 {
    now.checked_sub(before).unwrap_or(now) as f64 / seconds
}

impl Meter {
    pub fn new(status: Status, now: Instant) -> Self {
        let (rows, drops, histories) = Default::default();
        let mut meter = Self { status, rows, drops, total: None, histories, read_at: now };
        meter.count(1.0);
        meter
    }

    pub fn record(&mut self, status: Status, now: Instant) {
        let seconds = (now - self.read_at).as_secs_f64().max(1e-3);
        (self.status, self.read_at) = (status, now);
        self.count(seconds);
        let sum = |of: fn(&Rates) -> f64| self.rows.iter().fold(0.0, |sum, row| sum + of(&row.rates));
        let total = Rates {
            packets: sum(|it| it.packets),
            bytes: sum(|it| it.bytes),
            new_flows: sum(|it| it.new_flows),
        };
        let values = [total.packets, total.bytes, total.new_flows, self.drop_rate()];
        self.histories.iter_mut().zip(values).for_each(|(history, value)| history.push(value));
        self.total = Some(total);
    }

    pub fn drop_rate(&self) -> f64 {
        self.drops.values().fold(0.0, |sum, drops| sum + drops.rate)
    }

    /// What is seen for the first time has no rate yet: its count may be of any age.
    fn count(&mut self, seconds: f64) {
        let mut known: FxHashMap<(ServiceName, BackendAddress), Row> =
            self.rows.drain(..).map(|row| ((row.service.clone(), row.backend.backend()), row)).collect();
        for service in &mut self.status.services {
            for backend in service.backends.drain(..) {
                let (mut rates, mut history, mut most_flows) =
                    (Rates::default(), History::default(), backend.flows);
                if let Some(before) = known.remove(&(service.name.clone(), backend.backend())) {
                    let of = |count: fn(&BackendStatus) -> u64| {
                        rate(count(&before.backend), count(&backend), seconds)
                    };
                    rates = Rates {
                        packets: of(|it| it.packets),
                        bytes: of(|it| it.bytes),
                        new_flows: of(|it| it.new_flows),
                    };
                    most_flows = most_flows.max(before.drain_from.unwrap_or(before.backend.flows));
                    history = before.history;
                    history.push(rates.packets);
                }
                let drain_from = (backend.state == BackendState::Draining).then_some(most_flows);
                self.rows.push(Row { service: service.name.clone(), backend, rates, history, drain_from });
            }
        }
        let mut known = std::mem::take(&mut self.drops);
        for (reason, &total) in &self.status.drops {
            let mut drops = Drops { total, ..Drops::default() };
            if let Some(before) = known.remove(reason) {
                drops = Drops { total, rate: rate(before.total, total, seconds), history: before.history };
                drops.history.push(drops.rate);
            }
            self.drops.insert(reason.clone(), drops);
        }
    }

    /// The drop reasons that have occurred, the most pressing first.
    pub fn drops_seen(&self) -> Vec<(&str, &Drops)> {
        let mut seen: Vec<_> =
            self.drops.iter().filter(|(_, it)| it.total > 0).map(|(name, it)| (&**name, it)).collect();
        seen.sort_by(|(_, a), (_, b)| b.rate.total_cmp(&a.rate).then(b.total.cmp(&a.total)));
        seen
    }

    pub fn json(&self) -> serde_json::Value {
        let backend = |row: &Row| {
            let BackendStatus { address, port, state, health, flows, .. } = row.backend;
            serde_json::json!({
                "service": row.service, "address": address, "port": port, "state": state, "health": health,
                "flows": flows, "per_second": row.rates,
            })
        };
        serde_json::json!({
            "time": humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string(),
            "per_second": self.total,
            "drops_per_second": self.drops.iter().map(|(name, it)| (name, it.rate)).collect::<BTreeMap<_, _>>(),
            "backends": self.rows.iter().map(backend).collect::<Vec<_>>(),
            "offenders": self.status.access.offenders,
        })
    }
}
