//! Keeps asking DNS for the backends of the services with `discover`, and decides which answers to take.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_model::api::DiscoveryStatus;
use lb_model::config::{Config, Query, Service, ServiceName};
use lb_model::desired::Desired;
use lb_model::discovery::{Found, Target, backends_of};
use lb_model::problem::Problem;
use lb_sources::dns::look_up;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::inbox::{Answers, Inbox};

/// How long a start waits for answers, before it goes on with the stored ones.
const FIRST_ANSWERS_TIMEOUT: Duration = Duration::from_secs(2);
const LOOKUPS_AT_ONCE: usize = 64;
const REASONS_KEPT: usize = 10;

#[derive(Default)]
struct Report {
    answered: Option<Instant>,
    error: Option<Problem>,
    skipped: Vec<String>,
    lookups: u64,
    failures: u64,
}

/// How the lookups of each service have gone. Most change no pool, so the view shares this with the owner.
#[derive(Clone, Default)]
pub struct Reports(Arc<Mutex<FxHashMap<ServiceName, Report>>>);

impl Reports {
    /// None without `discover`.
    pub fn status(&self, service: &Service) -> Option<DiscoveryStatus> {
        let (query, all, none) = (service.query()?, self.0.lock(), Report::default());
        let report = all.get(&service.name).unwrap_or(&none);
        Some(DiscoveryStatus {
            name: query.host(),
            records: query.records().into(),
            backends: service.backends.iter().filter(|it| it.discovered).count(),
            answered_seconds_ago: report.answered.map(|at| at.elapsed().as_secs()),
            error: report.error.as_ref().map(Problem::with_cause),
            help: report.error.as_ref().and_then(|it| it.help.clone()),
            skipped: report.skipped.clone(),
            lookups: report.lookups,
            failures: report.failures,
        })
    }

    /// A lookup that succeeds has the reasons for the records that were left out.
    fn note(&self, service: &ServiceName, outcome: Result<Vec<String>, Problem>) {
        let mut all = self.0.lock();
        let report = all.entry(service.clone()).or_default();
        report.lookups += 1;
        match outcome {
            Ok(mut skipped) => {
                skipped.sort_unstable();
                skipped.truncate(REASONS_KEPT);
                if report.error.take().is_some() {
                    tracing::info!(%service, "DNS answers again");
                }
                for why in skipped.iter().filter(|why| !report.skipped.contains(why)) {
                    tracing::warn!(%service, "a record gives no backend: {why}");
                }
                (report.answered, report.skipped) = (Some(Instant::now()), skipped);
            }
            Err(problem) => {
                let Problem { error, cause, help, .. } = &problem;
                if report.error.as_ref().is_none_or(|last| last.error != *error) {
                    tracing::warn!(%service, error, cause, help, "the last discovered backends stay");
                }
                (report.error, report.failures) = (Some(problem), report.failures + 1);
            }
        }
    }
}

#[derive(Default)]
pub struct Lookups {
    listed: Arc<Config>,
    /// The indexes of the services in `listed` that ask each query.
    askers: FxHashMap<Query, Vec<usize>>,
    /// None until they are started for `listed`.
    tasks: Option<JoinSet<()>>,
    reports: Reports,
}

impl Lookups {
    pub fn reports(&self) -> &Reports {
        &self.reports
    }

    fn turn_to(&mut self, listed: &Arc<Config>) {
        if Arc::ptr_eq(&self.listed, listed) {
            return;
        }
        (self.listed, self.tasks) = (Arc::clone(listed), None);
        self.askers.clear();
        for (index, query) in
            listed.services.iter().enumerate().filter_map(|(index, it)| Some((index, it.query()?)))
        {
            self.askers.entry(query).or_default().push(index);
        }
        self.reports.0.lock().retain(|name, _| listed.service(name).is_some_and(|it| it.discover.is_some()));
    }

    /// For a start: `desired` with the answers that come in time. It blocks.
    pub fn first(&mut self, desired: Desired) -> Desired {
        self.turn_to(&desired.base.listed);
        let (mut lookups, turns) = (JoinSet::new(), Arc::new(Semaphore::new(LOOKUPS_AT_ONCE)));
        for query in self.askers.keys().cloned() {
            let turns = Arc::clone(&turns);
            lookups.spawn(async move {
                let _turn = turns.acquire().await;
                let outcome = look_up(&query).await;
                (query, outcome)
            });
        }
        let mut answers = Answers::default();
        let collect = async {
            while let Some(joined) = lookups.join_next().await {
                answers.extend(joined.ok());
            }
        };
        tokio::runtime::Handle::current().block_on(timeout(FIRST_ANSWERS_TIMEOUT, collect)).ok();
        self.take(&desired, &answers, Ok).unwrap_or(desired)
    }

    /// After a change of the config, everything is asked again at once.
    pub fn follow<Job: Send + 'static>(&mut self, desired: &Desired, inbox: &Inbox<Job>) {
        self.turn_to(&desired.base.listed);
        self.tasks.get_or_insert_with(|| {
            let turns = Arc::new(Semaphore::new(LOOKUPS_AT_ONCE));
            self.askers
                .keys()
                .map(|query| keep_asking(query.clone(), Arc::clone(&turns), inbox.clone()))
                .collect()
        });
    }

    /// What `make` makes of `desired` with these answers. None if they change nothing.
    pub fn take<T>(
        &mut self,
        desired: &Desired,
        answers: &Answers,
        make: impl Fn(Desired) -> Result<T, Problem>,
    ) -> Option<T> {
        self.turn_to(&desired.base.listed);
        let mut news = Vec::new();
        for (query, outcome) in answers {
            for service in
                self.askers.get(query).into_iter().flatten().map(|&index| &self.listed.services[index])
            {
                match outcome.as_ref().map_err(Clone::clone).and_then(|it| usable(&self.listed, service, it))
                {
                    Ok(new) if new.targets != desired.found().dns.targets(&service.name) => news.push(new),
                    outcome => self.reports.note(&service.name, outcome.map(|it| it.skipped)),
                }
            }
        }
        let with = |found: &Found, news: &[News]| {
            let mut found = found.clone();
            news.iter().for_each(|it| Arc::make_mut(&mut found.dns).set(it.service, it.targets.clone()));
            Ok::<_, Problem>((make(desired.with_found(&found)?)?, found))
        };
        if news.is_empty() {
            return None;
        }
        if let Ok((next, _)) = with(desired.found(), &news) {
            news.into_iter().for_each(|it| self.reports.note(&it.service.name, Ok(it.skipped)));
            return Some(next);
        }
        // One answer is too large, and must not hold up the others.
        let (mut found, mut last) = (desired.found().clone(), None);
        for new in news {
            let outcome =
                with(&found, std::slice::from_ref(&new)).map(|it| (last, found) = (Some(it.0), it.1));
            self.reports.note(&new.service.name, outcome.map(|()| new.skipped));
        }
        last
    }
}

/// An answer that gives a service at least one backend.
struct News<'a> {
    service: &'a Service,
    targets: Vec<Target>,
    skipped: Vec<String>,
}

fn usable<'a>(
    listed: &Config,
    service: &'a Service,
    answer: &lb_sources::dns::Answer,
) -> Result<News<'a>, Problem> {
    let mut targets = answer.targets.clone();
    targets.sort_unstable();
    targets.dedup();
    let (backends, mut skipped) = backends_of(listed, service, &targets);
    if backends.is_empty() {
        return Err(Problem::new("no record of the answer gives a backend")
            .because(skipped.first().map_or("it is empty", String::as_str))
            .help("correct the records, or the service's mode and discover"));
    }
    skipped.extend_from_slice(&answer.skipped);
    Ok(News { service, targets, skipped })
}

async fn keep_asking<Job: Send + 'static>(query: Query, turns: Arc<Semaphore>, inbox: Inbox<Job>) {
    loop {
        let turn = turns.acquire().await;
        let outcome = look_up(&query).await;
        drop(turn);
        let pause = outcome.as_ref().map_or(query.min_ttl, |answer| answer.ttl);
        inbox.post(|events| _ = events.answers.insert(query.clone(), outcome));
        sleep(pause).await;
    }
}
