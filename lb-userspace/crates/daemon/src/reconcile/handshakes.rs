//! Samples the counters and the flow table beside the owner, for `lb_model::handshakes`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use lb_common::clock::Time;
use lb_dataplane::{DataPath, Maps, Placement};
use lb_model::handshakes::{ENOUGH, Handshakes, History, PERIOD, PERIODS};
use lb_model::plan::{MemberId, Pools};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// The backends whose handshakes fail. It changes between views.
pub type FailingHandshakes = Arc<Mutex<FxHashMap<MemberId, Handshakes>>>;

struct Sample {
    time: Time,
    new_flows: FxHashMap<MemberId, u64>,
}

pub struct HandshakeWatch {
    due: Instant,
    /// The newest first. They are locked while a sample is taken.
    samples: Arc<Mutex<VecDeque<Sample>>>,
    failing: FailingHandshakes,
}

impl HandshakeWatch {
    pub fn new() -> Self {
        Self { due: Instant::now(), samples: Arc::default(), failing: Arc::default() }
    }

    pub fn failing(&self) -> &FailingHandshakes {
        &self.failing
    }

    pub fn sample_if_due(&mut self, pools: &Pools, placement: &Arc<Placement>, data_path: &DataPath) {
        if Instant::now() < self.due || self.samples.is_locked() {
            return;
        }
        self.due = Instant::now() + PERIOD;
        let (pools, placement) = (pools.clone(), Arc::clone(placement));
        let (maps, clock) = (Arc::clone(&data_path.maps), Arc::clone(&data_path.clock));
        let (samples, failing) = (Arc::clone(&self.samples), Arc::clone(&self.failing));
        tokio::task::spawn_blocking(move || {
            let mut samples = samples.lock();
            let Ok(time) = clock.now() else { return };
            samples.push_front(Sample { time, new_flows: read_counters(&pools, &placement, &maps) });
            samples.truncate(PERIODS + 1);
            let found = judge(samples.make_contiguous(), &pools, &placement, &maps);
            let before = std::mem::replace(&mut *failing.lock(), found.clone());
            log_changes(&before, &found, &pools);
        });
    }
}

/// Of the backends that have a peer to be compared with.
fn read_counters(pools: &Pools, placement: &Placement, maps: &Maps) -> FxHashMap<MemberId, u64> {
    let mut new_flows = FxHashMap::default();
    for (pool, placed) in placement.join(pools).filter(|(pool, _)| pool.members.len() > 1) {
        for (member, placed) in placed.join(pool) {
            new_flows.insert((pool.key, member.backend.address), maps.cpus.traffic_of(placed.id).new_flows);
        }
    }
    new_flows
}

fn judge(
    samples: &[Sample],
    pools: &Pools,
    placement: &Placement,
    maps: &Maps,
) -> FxHashMap<MemberId, Handshakes> {
    let mut failing = FxHashMap::default();
    let [latest, earlier @ ..] = samples else { return failing };
    let new_flows = |member: MemberId| {
        let count = move |sample: &Sample| sample.new_flows.get(&member).copied();
        samples.windows(2).map(move |pair| {
            count(&pair[0]).zip(count(&pair[1])).map_or(0, |(now, then)| now.saturating_sub(then))
        })
    };
    // A node with little traffic is spared the scan.
    if latest.new_flows.keys().all(|&member| new_flows(member).sum::<u64>() < ENOUGH) {
        return failing;
    }
    let counts = maps.count_handshakes(latest.time, &earlier.iter().map(|it| it.time).collect::<Vec<_>>());
    for (pool, placed) in placement.join(pools) {
        let (mut members, mut histories) = (Vec::new(), Vec::<History>::new());
        for (member, placed) in placed.join(pool) {
            let (member, mut history) = ((pool.key, member.backend.address), counts[placed.id.index()]);
            if placed.slots > 0 {
                history
                    .iter_mut()
                    .zip(new_flows(member))
                    .for_each(|(period, count)| period.new_flows = count);
                members.push(member);
                histories.push(history);
            }
        }
        let verdicts = members.into_iter().zip(Handshakes::failing(&histories));
        failing.extend(verdicts.filter_map(|(member, verdict)| Some((member, verdict?))));
    }
    failing
}

fn log_changes(
    before: &FxHashMap<MemberId, Handshakes>,
    now: &FxHashMap<MemberId, Handshakes>,
    pools: &Pools,
) {
    let pools = pools.by_key();
    let service = |key| pools.get(key).map(|pool| pool.service.name.as_str());
    for ((key, backend), handshakes) in now.iter().filter(|(member, _)| !before.contains_key(member)) {
        tracing::warn!(service = service(key), %backend, "{handshakes}");
    }
    for (key, backend) in before.keys().filter(|member| !now.contains_key(member)) {
        tracing::info!(service = service(key), %backend, "no more handshakes are seen to fail");
    }
}
