//! Finds the MAC addresses of next hops and keeps them fresh. The kernel's table is too small for a large pool, and
//! forgets entries that only XDP uses.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use lb_model::hop::{Asker, Mac, Neighbour};
use rustc_hash::FxHashMap;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::PacketSocket;
use super::discovery::{self, Claim};
use crate::readable::readable;

const REFRESH: Duration = Duration::from_secs(2);
/// A large pool is refreshed more slowly, to stay under this many questions a second.
const REFRESH_RATE: u32 = 200;
const RETRY: Duration = Duration::from_millis(500);
/// How long a neighbour may leave questions unanswered before it counts as silent, if it was never found and if it was.
const MAX_SILENCE: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];
/// Between all questions to a gateway that another could replace.
const QUICK_PERIOD: Duration = Duration::from_millis(250);
/// Unanswered questions before such a gateway is replaced. That must happen before its backends fail their checks.
const LATE_AFTER: u32 = 3;
/// Questions go out in bursts of at most `BURST`, one `PAUSE` apart.
const BURST: usize = 256;
const PAUSE: Duration = Duration::from_millis(4);

/// A change in what is known of a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighbourUpdate {
    pub neighbour: Neighbour,
    pub presence: Presence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Answers(Mac),
    /// It has missed a few questions, and is used only for want of another.
    Late(Mac),
    /// It has only just been asked.
    Unknown,
    Silent,
}

/// How a neighbour is asked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Watch {
    pub asker: Asker,
    /// It is one of several gateways of a route.
    pub is_replaceable: bool,
}

enum Order {
    Watch(Neighbour, Watch),
    Forget(Neighbour),
    Doubt(Neighbour),
}

/// A handle to the task that does the asking.
pub struct Neighbours(mpsc::UnboundedSender<Order>);

impl Neighbours {
    pub fn start(report: impl Fn(NeighbourUpdate) + Send + 'static) -> io::Result<Self> {
        let [arp, ndp] = discovery::listen()?.map(readable);
        let (orders, inbox) = mpsc::unbounded_channel();
        let task = Task { report: Box::new(report), known: FxHashMap::default(), agenda: BTreeSet::new() };
        tokio::spawn(task.run(inbox, arp?, ndp?));
        Ok(Self(orders))
    }

    pub(super) fn watch(&self, neighbour: Neighbour, watch: Watch) {
        self.0.send(Order::Watch(neighbour, watch)).ok();
    }

    pub(super) fn forget(&self, neighbour: Neighbour) {
        self.0.send(Order::Forget(neighbour)).ok();
    }

    /// Asks again now.
    pub(super) fn doubt(&self, neighbour: Neighbour) {
        self.0.send(Order::Doubt(neighbour)).ok();
    }
}

struct Known {
    watch: Watch,
    presence: Presence,
    unanswered: u32,
    due: Instant,
}

impl Known {
    fn mac(&self) -> Option<Mac> {
        match self.presence {
            Presence::Answers(mac) | Presence::Late(mac) => Some(mac),
            Presence::Unknown | Presence::Silent => None,
        }
    }

    fn retry_period(&self) -> Duration {
        if self.watch.is_replaceable { QUICK_PERIOD } else { RETRY }
    }

    /// By the questions that it has left unanswered, and not by the clock: this process may have been held up.
    fn silence(&self) -> Duration {
        self.retry_period() * self.unanswered
    }

    fn presence_now(&self) -> Presence {
        match self.mac() {
            mac if self.silence() >= MAX_SILENCE[usize::from(mac.is_some())] => Presence::Silent,
            Some(mac) if self.watch.is_replaceable && self.unanswered >= LATE_AFTER => Presence::Late(mac),
            _ => self.presence,
        }
    }
}

struct Task {
    report: Box<dyn Fn(NeighbourUpdate) + Send>,
    known: FxHashMap<Neighbour, Known>,
    agenda: BTreeSet<(Instant, Neighbour)>,
}

impl Task {
    async fn run(
        mut self,
        mut inbox: mpsc::UnboundedReceiver<Order>,
        arp: AsyncFd<PacketSocket>,
        ndp: AsyncFd<PacketSocket>,
    ) {
        let mut rested = Instant::now();
        loop {
            let due = self.agenda.first().map(|&(due, _)| due.max(rested));
            tokio::select! {
                order = inbox.recv() => match order {
                    Some(order) => self.obey(&order),
                    None => return,
                },
                Ok(claim) = arp.async_io(Interest::READABLE, discovery::receive) => self.hear(&claim),
                Ok(claim) = ndp.async_io(Interest::READABLE, discovery::receive) => self.hear(&claim),
                () = sleep_until(due.unwrap_or(rested)), if due.is_some() => {
                    self.ask_those_due(arp.get_ref());
                    rested = Instant::now() + PAUSE;
                }
            }
        }
    }

    fn obey(&mut self, order: &Order) {
        let now = Instant::now();
        match *order {
            Order::Watch(neighbour, watch) => {
                self.known
                    .entry(neighbour)
                    .or_insert(Known { watch, presence: Presence::Unknown, unanswered: 0, due: now })
                    .watch = watch;
                self.schedule(neighbour, now);
            }
            Order::Forget(neighbour) => {
                if let Some(known) = self.known.remove(&neighbour) {
                    self.agenda.remove(&(known.due, neighbour));
                }
            }
            Order::Doubt(neighbour) if self.known.get(&neighbour).is_some_and(|it| it.unanswered == 0) => {
                self.schedule(neighbour, now);
            }
            Order::Doubt(_) => {}
        }
    }

    fn schedule(&mut self, neighbour: Neighbour, due: Instant) {
        if let Some(known) = self.known.get_mut(&neighbour) {
            self.agenda.remove(&(known.due, neighbour));
            self.agenda.insert((due, neighbour));
            known.due = due;
        }
    }

    fn refresh_period(&self) -> Duration {
        REFRESH.max(Duration::from_secs(self.known.len() as u64) / REFRESH_RATE)
    }

    fn hear(&mut self, claim: &Claim) {
        let Some(known) = self.known.get_mut(&claim.neighbour) else { return };
        let Some(presence) = claim.mac.or(known.mac()).map(Presence::Answers) else { return };
        known.unanswered = 0;
        if std::mem::replace(&mut known.presence, presence) != presence {
            (self.report)(NeighbourUpdate { neighbour: claim.neighbour, presence });
        }
        let period = if known.watch.is_replaceable { QUICK_PERIOD } else { self.refresh_period() };
        self.schedule(claim.neighbour, Instant::now() + period.mul_f32(0.75 + fastrand::f32() / 2.0));
    }

    fn ask_those_due(&mut self, socket: &PacketSocket) {
        let now = Instant::now();
        // Taking those that are nearly due too saves wake-ups.
        let is_due = |&&(due, _): &&(Instant, Neighbour)| due <= now + RETRY / 5;
        let due: Vec<_> = self.agenda.iter().take_while(is_due).take(BURST).map(|&(_, it)| it).collect();
        let slow_retry = (self.refresh_period() / 2).min(Duration::from_secs(10));
        for neighbour in due {
            let Some(known) = self.known.get_mut(&neighbour) else { continue };
            let presence = known.presence_now();
            if std::mem::replace(&mut known.presence, presence) != presence {
                (self.report)(NeighbourUpdate { neighbour, presence });
            }
            let last_mac = if known.unanswered == 0 { known.mac() } else { None };
            // A question that could not be sent says nothing of the neighbour.
            if discovery::ask(socket, known.watch.asker, neighbour, last_mac).is_ok() {
                known.unanswered = known.unanswered.saturating_add(1);
            }
            let wait = if known.silence() > MAX_SILENCE[1] { slow_retry } else { known.retry_period() };
            self.schedule(neighbour, now + wait);
        }
    }
}
