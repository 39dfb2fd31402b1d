//! One check of one backend, repeated.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use lb_model::config::CheckKind;
use lb_model::hop::{Hop, Reach};
use lb_model::plan::{Health, RecheckResult};
use lb_model::reason::Reason;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout, timeout_at};

use super::failure::{Failure, Outcome};
use super::handshake::Handshakes;
use super::meter::{CheckTimes, Meter};
use super::origin::Origin;
use super::spec::{Demand, ProbeSpec};
use super::syn::SynProber;
use super::tally::Tally;
use super::tls::Connectors;
use super::{datagram, detour, exchange, exec, http, ping};
use crate::programs::Programs;

/// Probes are spread over their interval in steps of this, so that several share a wake-up.
const STEP: Duration = Duration::from_millis(10);
/// The gap between first attempts, which are otherwise made at once.
const FIRST_ATTEMPT_GAP: Duration = Duration::from_micros(50);
const WARNING_GAP: Duration = Duration::from_secs(10);
/// Hosts limit their ICMP errors, to about one a second. So silence soon after a refusal does not mean that the port is open.
const REFUSAL_MEMORY: Duration = Duration::from_secs(5);

/// The sockets and the pacing that all probes share.
pub struct Probers {
    on_change: Box<dyn Fn() + Send + Sync>,
    syn: Arc<SynProber>,
    handshakes: Arc<Handshakes>,
    tls: Connectors,
    pub(super) times: CheckTimes,
    programs: Option<Arc<Programs>>,
    epoch: Instant,
    last_first_attempt: Mutex<Instant>,
    last_warning: Mutex<Option<Instant>>,
}

impl Probers {
    pub fn new(programs: Option<Arc<Programs>>, on_change: Box<dyn Fn() + Send + Sync>) -> io::Result<Self> {
        let epoch = Instant::now();
        let (last_first_attempt, last_warning) = (Mutex::new(epoch), Mutex::default());
        Ok(Self {
            on_change,
            syn: SynProber::start()?,
            handshakes: Handshakes::start()?,
            tls: Connectors::default(),
            times: CheckTimes::default(),
            programs,
            epoch,
            last_first_attempt,
            last_warning,
        })
    }

    fn first_attempt(&self) -> Instant {
        let mut last = self.last_first_attempt.lock();
        *last = Instant::now().max(*last + FIRST_ATTEMPT_GAP);
        *last
    }

    /// A random step within `interval` after `start`.
    fn phase(&self, start: Instant, interval: Duration) -> Instant {
        let offset = start - self.epoch + interval.mul_f64(fastrand::f64());
        let steps = offset.as_nanos().div_ceil(STEP.as_nanos());
        self.epoch + Duration::from_nanos((steps * STEP.as_nanos()) as u64)
    }

    fn warn(&self, example: &str) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() > WARNING_GAP) {
            *last = Some(Instant::now());
            tracing::warn!(
                example,
                "this host cannot send some health checks; those backends keep their health"
            );
        }
    }
}

struct State {
    tally: Tally,
    /// When the attempt began that was last counted.
    counted: Option<Instant>,
    /// Whether that attempt passed.
    last_passed: bool,
    /// Until an attempt that began after this has passed, every result is reported.
    demanded: Option<Instant>,
    has_passed: bool,
    reason: Option<Reason>,
    /// For `Demand::NoRefusal`.
    last_refusal: Option<(Instant, Reason)>,
    reach: Reach,
    task: Option<AbortHandle>,
}

pub struct Probe {
    spec: ProbeSpec,
    probers: Arc<Probers>,
    state: Mutex<State>,
    meter: Arc<Meter>,
    /// Held during an attempt, if attempts must not overlap.
    turn: tokio::sync::Mutex<()>,
}

impl Probe {
    /// It makes no attempt before `set_reach`.
    pub(super) fn start(spec: ProbeSpec, probers: Arc<Probers>) -> Arc<Self> {
        let state = State {
            tally: Tally::from(Health::Pending),
            counted: None,
            last_passed: false,
            demanded: None,
            has_passed: false,
            reason: None,
            last_refusal: None,
            reach: Reach::Resolving,
            task: None,
        };
        Arc::new(Self {
            spec,
            probers,
            state: Mutex::new(state),
            meter: Arc::default(),
            turn: tokio::sync::Mutex::default(),
        })
    }

    pub fn meter(&self) -> Arc<Meter> {
        Arc::clone(&self.meter)
    }

    /// Until the probe has a result of its own, it starts from the best health that any service knows of the backend.
    pub(super) fn assume(&self, health: Health) {
        let mut state = self.state.lock();
        if state.counted.is_none() && health != Health::Pending && state.tally.health != Health::Up {
            state.tally = Tally::from(health);
        }
    }

    /// For a backend whose health has been `before`. A health that was only assumed from another service does not bring it up.
    pub(super) fn verdict(&self, before: Health) -> (Health, Option<Reason>) {
        let state = self.state.lock();
        let is_unconfirmed =
            state.tally.health == Health::Up && !state.has_passed && before != Health::Unchecked;
        (if is_unconfirmed { before } else { state.tally.health }, state.reason.clone())
    }

    /// The result of an attempt that began after `since`. The first call starts one.
    pub(super) fn result_since(self: &Arc<Self>, since: Instant) -> RecheckResult {
        let mut state = self.state.lock();
        let is_fresh = state.counted >= Some(since);
        if is_fresh && state.last_passed {
            return RecheckResult::Passed;
        }
        if state.demanded < Some(since) {
            state.demanded = Some(since);
            // A demand from before the checker began is met by the first attempts, which are paced.
            if since > self.probers.epoch {
                tokio::spawn(Arc::clone(self).attempt());
            }
        }
        if is_fresh { RecheckResult::Failed(state.reason.clone()) } else { RecheckResult::Awaited }
    }

    /// Says how the backend is reached. One that has just been found is tried at once.
    pub fn set_reach(self: &Arc<Self>, reach: &Reach) {
        let mut state = self.state.lock();
        let is_found = state.reach.hop().is_none() && reach.hop().is_some();
        state.reach = reach.clone();
        if is_found || state.task.is_none() && matches!(reach, Reach::Lost(_)) {
            let first = self.probers.first_attempt();
            let interval = self.spec.check.timing.interval;
            let task = tokio::spawn(repeat(
                Arc::downgrade(self),
                first,
                self.probers.phase(first, interval),
                interval,
            ));
            state.task.replace(task.abort_handle()).inspect(AbortHandle::abort);
        }
    }

    async fn attempt(self: Arc<Self>) {
        let _turn = if self.spec.check.may_overlap() { None } else { Some(self.turn.lock().await) };
        let (reach, began) = (self.state.lock().reach.clone(), Instant::now());
        let outcome = match reach {
            Reach::Found(hop) => {
                let hop = self.spec.hop(hop);
                self.ask(&hop).await.map_err(|failure| failure.with_caveat_of(&hop.way))
            }
            Reach::Lost(why) => Err(Failure::Backend(why)),
            _ => return,
        };
        let reason = match outcome {
            Ok(()) => None,
            Err(Failure::Backend(why)) => {
                Some(Reason::new(why.kind(), format!("{} failed: {why}", self.spec)))
            }
            Err(Failure::Local(error)) => return self.note_local_failure(&error),
        };
        self.meter.count(reason.is_none(), began.elapsed());
        self.probers.times.lock().entry(self.spec.check.kind.word()).or_default().add(began.elapsed());
        let mut state = self.state.lock();
        // The timeouts of attempts from before a recovery must not undo it.
        if matches!(state.reach, Reach::Stalled(_)) || state.counted > Some(began) {
            return;
        }
        let before = state.tally.health;
        state.tally.count(reason.is_none(), &self.spec.check.timing);
        let is_first_pass = reason.is_none() && !state.has_passed;
        (state.counted, state.has_passed) = (Some(began), state.has_passed || is_first_pass);
        state.last_passed = reason.is_none();
        let is_demanded = state.demanded.is_some_and(|since| began >= since);
        if is_demanded && state.last_passed {
            state.demanded = None;
        }
        let is_new_reason = reason.is_some() && reason != state.reason;
        if is_new_reason {
            state.reason = reason;
        }
        if state.tally.health != before
            || is_first_pass
            || is_demanded
            || is_new_reason && before == Health::Down
        {
            (self.probers.on_change)();
        }
    }

    /// This host could not send the check. A backend that is up or down stays so, and a pending one gets the error as its reason.
    fn note_local_failure(&self, error: &io::Error) {
        let verb = if self.spec.check.command().is_some() { "run" } else { "send" };
        let reason = format!("this host cannot {verb} {}: {error}", self.spec);
        self.probers.warn(&reason);
        let mut state = self.state.lock();
        if state.tally.health == Health::Pending && state.reason.replace(Reason::other(reason)).is_none() {
            (self.probers.on_change)();
        }
    }

    async fn ask(&self, hop: &Hop) -> Outcome {
        let ProbeSpec { check, target, demand, .. } = &self.spec;
        let (limit, way, probers) = (check.timing.timeout, &hop.way, &self.probers);
        let outcome = match &check.kind {
            _ if *demand == Demand::NoRefusal => return self.ask_whether_open(hop).await,
            // No frame goes from the host to itself, so the kernel connects from the VIP to the VIP.
            CheckKind::Syn if way.routing.is_own_host => {
                let origin = Origin { ip: target.ip(), ..Origin::of(way) };
                timeout(limit, async { Ok(probers.handshakes.check(origin, *target).await?) }).await
            }
            CheckKind::Syn => return probers.syn.check(&self.spec, hop).await,
            CheckKind::Tcp if way.routing.may_differ_from_kernel() => {
                return probers.syn.check_own_address(&self.spec, hop).await;
            }
            CheckKind::Tcp => {
                timeout(limit, async { Ok(probers.handshakes.check(Origin::of(way), *target).await?) }).await
            }
            // Boxed, or every attempt of any kind would carry the state of a TLS session.
            CheckKind::TcpExchange(_) | CheckKind::Http(_) | CheckKind::Grpc(_) => {
                return Box::pin(self.ask_over_tcp(hop)).await;
            }
            CheckKind::Exec(it) => {
                let refusal =
                    || Failure::Local(io::Error::other("only a daemon with --allow-exec runs programs"));
                return Box::pin(exec::check(it, &self.spec, probers.programs.as_ref().ok_or_else(refusal)?))
                    .await;
            }
            CheckKind::Ping => match timeout(limit, Box::pin(ping::check(way, target.ip()))).await {
                Ok(Ok(())) => return Ok(()),
                _ if way.routing.has_failed_next_hop() => return Err(detour::misrouted()),
                outcome => outcome,
            },
            CheckKind::Dns(it) => timeout(limit, datagram::check_dns(it, way, *target)).await,
            CheckKind::Udp(it) => timeout(limit, datagram::check_udp(it, way, *target)).await,
        };
        outcome.unwrap_or_else(|_| Err(Failure::timed_out(limit)))
    }

    async fn ask_whether_open(&self, hop: &Hop) -> Outcome {
        let (ProbeSpec { check, target, .. }, began) = (&self.spec, Instant::now());
        let outcome =
            timeout(check.timing.timeout, datagram::check_open(&check.kind, &hop.way, *target)).await;
        let last_refusal = &mut self.state.lock().last_refusal;
        match &outcome {
            Ok(Ok(())) => *last_refusal = None,
            Ok(Err(Failure::Backend(why))) => *last_refusal = Some((began, why.clone())),
            _ => {}
        }
        outcome.unwrap_or_else(|_| match last_refusal {
            Some((at, why)) if began < *at + REFUSAL_MEMORY => Err(Failure::Backend(why.clone())),
            _ => Ok(()),
        })
    }

    /// None if the deadline passes first.
    async fn converse(&self, stream: TcpStream, deadline: Instant) -> Option<Outcome> {
        let (target, tls) = (self.spec.target, &self.probers.tls);
        match &self.spec.check.kind {
            CheckKind::Http(it) => timeout_at(deadline, http::check(it, stream, target, tls)).await.ok(),
            CheckKind::Grpc(it) => {
                timeout_at(deadline, http::grpc::check(it, stream, target, tls)).await.ok()
            }
            CheckKind::TcpExchange(it) => exchange::check(it, stream, deadline).await,
            _ => Some(Ok(())),
        }
    }

    async fn ask_over_tcp(&self, hop: &Hop) -> Outcome {
        let (target, limit, routing) = (self.spec.target, self.spec.check.timing.timeout, &hop.way.routing);
        let deadline = Instant::now() + limit;
        let request = async {
            let stream = match timeout_at(deadline, Origin::of(&hop.way).connect(target)).await {
                Ok(Ok(stream)) => stream,
                Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    return Err(error.into());
                }
                _ if routing.has_failed_next_hop() => return Err(detour::misrouted()),
                Ok(Err(error)) => return Err(error.into()),
                Err(_) => return Err(Failure::timed_out(limit)),
            };
            self.converse(stream, deadline).await.unwrap_or_else(|| Err(Failure::timed_out(limit)))
        };
        if !routing.may_differ_from_kernel() {
            return request.await;
        }
        // The handshake proves the path that clients' packets take, and the request the server.
        let (handshake, request) = tokio::join!(self.probers.syn.check_own_address(&self.spec, hop), request);
        handshake.and(request)
    }

    /// The pause before the next attempt, if that is a retry.
    fn retry_interval(&self) -> Option<Duration> {
        if self.state.lock().tally.is_failing() { self.spec.check.timing.retry_interval } else { None }
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.state.get_mut().task.take().inspect(AbortHandle::abort);
    }
}

/// Most attempts may overlap, so that a slow one does not delay the verdict. Each is a task of its own, since this one may be
/// aborted and an attempt must not be.
async fn repeat(weak: Weak<Probe>, first: Instant, second: Instant, interval: Duration) {
    tokio::time::sleep_until(first).await;
    let mut ticks = interval_at(second, interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    while let Some(probe) = weak.upgrade() {
        let may_overlap = probe.spec.check.may_overlap();
        let attempt = tokio::spawn(probe.attempt());
        if !may_overlap {
            attempt.await.ok();
            if let Some(pause) = weak.upgrade().and_then(|probe| probe.retry_interval()) {
                tokio::time::sleep(pause).await;
                ticks.reset();
                continue;
            }
        }
        ticks.tick().await;
    }
}
