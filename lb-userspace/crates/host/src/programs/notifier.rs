//! Runs `notify` commands. Those of one backend, or of a service itself, run one after another and in order.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use lb_model::api::ProgramPurpose;
use lb_model::config::{BackendAddress, Keyword, ServiceName};
use lb_model::notices::Notice;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{Ending, Job, Programs};

/// For each subject. A backend can flap faster than its commands run.
const MAX_WAITING: usize = 16;

type Subject = (ServiceName, Option<BackendAddress>);

pub struct Notifier {
    programs: Arc<Programs>,
    /// A subject is here while a task works on its notices.
    waiting: Mutex<FxHashMap<Subject, VecDeque<Notice>>>,
}

impl Notifier {
    pub fn new(programs: Arc<Programs>) -> Arc<Self> {
        Arc::new(Self { programs, waiting: Mutex::default() })
    }

    pub fn send(self: &Arc<Self>, notice: Notice) {
        match self.waiting.lock().entry((notice.service.clone(), notice.backend)) {
            Entry::Occupied(mut entry) => {
                if entry.get().len() == MAX_WAITING {
                    // The two oldest go, so that ups and downs still take turns, and the last word is right.
                    entry.get_mut().drain(..2);
                    let backend = notice.backend.map(tracing::field::display);
                    tracing::warn!(service = %notice.service, backend, "notify is too slow, and skips two changes");
                }
                entry.get_mut().push_back(notice);
            }
            Entry::Vacant(entry) => {
                tokio::spawn(Arc::clone(self).work_on(entry.key().clone()));
                entry.insert([notice].into());
            }
        }
    }

    fn next(&self, subject: &Subject) -> Option<Notice> {
        let mut waiting = self.waiting.lock();
        let notice = waiting.get_mut(subject)?.pop_front();
        if notice.is_none() {
            waiting.remove(subject);
        }
        notice
    }

    async fn work_on(self: Arc<Self>, subject: Subject) {
        while let Some(Notice { service, backend, health, reason, commands }) = self.next(&subject) {
            let mut variables =
                vec![("LB_SERVICE", service.to_string()), ("LB_HEALTH", health.word().to_owned())];
            variables.extend(backend.map(|backend| ("LB_BACKEND", backend.ip.to_string())));
            variables
                .extend(backend.and_then(|backend| backend.port).map(|port| ("LB_PORT", port.to_string())));
            variables.extend(reason.map(|reason| ("LB_REASON", reason)));
            for notify in &commands {
                let job = Job {
                    purpose: ProgramPurpose::Notify,
                    command: &notify.command,
                    variables: &variables,
                    timeout: notify.timeout,
                    passing: &[0..=0],
                };
                match self.programs.run(job).await {
                    Ending::Passed => {}
                    Ending::Failed(error) | Ending::TimedOut(error) | Ending::NotRun(error) => {
                        tracing::warn!(%service, backend = backend.map(tracing::field::display), error, "notify failed");
                    }
                }
            }
        }
    }
}
