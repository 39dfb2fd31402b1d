//! Counts the frames that the program has forwarded, and that a driver then failed to send or to redirect.
//!
//! Some drivers count them, and some report them at a tracepoint. Neither is complete and both may see the same frame,
//! so the greater count stands.

mod tracepoints;

use std::collections::BTreeMap;
use std::sync::{Arc, Once, Weak};
use std::time::{Duration, Instant};

use lb_host::net::{Link, Netlink};
use lb_host::nic::counters::Failures;
use lb_model::api::SendFailures;
use parking_lot::Mutex;

use self::tracepoints::Tracepoints;

const INTERVAL: Duration = Duration::from_secs(2);
const WARNING_INTERVAL: Duration = Duration::from_mins(1);

pub struct FailureCounts {
    /// The attached interfaces, if they may have changed. It has a lock of its own, as reading a driver can take long.
    news: Mutex<Option<Vec<u32>>>,
    counts: Mutex<Counts>,
    thread: Once,
}

#[derive(Default)]
struct Counts {
    /// By index.
    cards: BTreeMap<u32, Card>,
    tracepoints: Option<Tracepoints>,
}

/// An attached interface, or a member of one.
#[derive(Default)]
struct Card {
    name: String,
    /// The attached interface that it counts for.
    owner: String,
    /// Only a veth in native mode counts every failure itself.
    needs_tracing: bool,
    /// What its driver said last, and how much that has grown in all. A driver may clear its counters when it resets.
    last_reading: Option<Failures>,
    by_driver: Failures,
    traced: Failures,
}

impl Default for FailureCounts {
    fn default() -> Self {
        Self { news: Mutex::default(), counts: Mutex::default(), thread: Once::new() }
    }
}

impl FailureCounts {
    /// Counts for these interfaces from now on. It does not wait for any driver.
    pub(crate) fn watch(self: &Arc<Self>, attached: Vec<u32>) {
        *self.news.lock() = Some(attached);
        self.thread.call_once(|| {
            let counts = Arc::downgrade(self);
            // Without the thread, a status still reads the drivers.
            std::thread::Builder::new().name("failures".into()).spawn(move || keep_watch(&counts)).ok();
        });
    }

    /// By the attached interface's name.
    pub fn read(&self) -> BTreeMap<String, SendFailures> {
        let Counts { cards, tracepoints } = &mut *self.counts.lock();
        let news = self.news.lock().take();
        if let Some(attached) = news
            && let Ok(all) = Netlink::open().and_then(|mut netlink| Link::all(&mut netlink))
        {
            let mut before = std::mem::take(cards);
            for owner in all.iter().filter(|link| attached.contains(&link.index)) {
                for link in
                    all.iter().filter(|it| it.index == owner.index || it.controller == Some(owner.index))
                {
                    let needs_tracing = link.peer.is_none() || !link.xdp.is_some_and(|it| it.is_native);
                    let card = before.remove(&link.index).unwrap_or_default();
                    cards.insert(
                        link.index,
                        Card { name: link.name.clone(), owner: owner.name.clone(), needs_tracing, ..card },
                    );
                }
            }
            if let Some(tracepoints) = tracepoints {
                before.into_keys().for_each(|ifindex| tracepoints.forget(ifindex));
            }
        }
        let mut totals = BTreeMap::<String, SendFailures>::new();
        for (&ifindex, card) in cards {
            card.read_driver();
            if let Some(traced) = tracepoints.as_mut().and_then(|it| it.count(ifindex).ok()) {
                card.traced = traced;
            }
            let total = totals.entry(card.owner.clone()).or_default();
            total.transmit += card.by_driver.transmit.max(card.traced.transmit);
            total.redirect += card.by_driver.redirect.max(card.traced.redirect);
            total.traced = tracepoints.is_some();
        }
        totals
    }
}

impl Card {
    fn read_driver(&mut self) {
        let Some(now) = Failures::of(&self.name) else { return };
        let last = self.last_reading.replace(now).unwrap_or(now);
        let growth = |now: u64, last: u64| now.checked_sub(last).unwrap_or(now);
        self.by_driver.transmit += growth(now.transmit, last.transmit);
        self.by_driver.redirect += growth(now.redirect, last.redirect);
    }
}

/// Warns of failures, until the counts are dropped.
fn keep_watch(counts: &Weak<FailureCounts>) {
    let mut warned = BTreeMap::<String, (u64, Instant)>::new();
    let mut has_tried_tracing = false;
    loop {
        let Some(counts) = counts.upgrade() else { return };
        // The first turn knows no card yet, so this does not slow the start.
        if !has_tried_tracing && counts.counts.lock().cards.values().any(|card| card.needs_tracing) {
            has_tried_tracing = true;
            match Tracepoints::attach() {
                Ok(tracepoints) => counts.counts.lock().tracepoints = Some(tracepoints),
                Err(error) => {
                    tracing::debug!(
                        reason = format!("{error:#}"),
                        "only drivers' counters will show frames that fail to leave"
                    );
                }
            }
        }
        for (interface, failures) in counts.read() {
            let is_due = match warned.get(&interface) {
                Some((count, at)) => failures.total() > *count && at.elapsed() >= WARNING_INTERVAL,
                None => failures.total() > 0,
            };
            if is_due {
                let SendFailures { transmit, redirect, .. } = failures;
                tracing::warn!(%interface, transmit, redirect, help = "run `lb doctor`", "the driver has lost forwarded frames");
                warned.insert(interface, (failures.total(), Instant::now()));
            }
        }
        drop(counts);
        std::thread::sleep(INTERVAL);
    }
}
