//! Decides which `notify` commands a change of the pools calls for. Uses `config` and `plan`.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::config::{BackendAddress, Notify, NotifyOf, Service, ServiceName, UpOrDown};
use crate::plan::{Exclusion, Health, Member, Pool, PoolKey, Pools};
use crate::problem::{count, printable};

/// A change of health, and the commands that it is due for.
#[derive(Debug)]
pub struct Notice {
    pub service: ServiceName,
    /// None: the service itself.
    pub backend: Option<BackendAddress>,
    pub health: UpOrDown,
    /// Why it is down.
    pub reason: Option<String>,
    pub commands: Vec<Notify>,
}

/// A backend, or with None the service.
type Subject = Option<BackendAddress>;

struct Known {
    pool: Arc<Pool>,
    /// The last verdict on each subject. None while the pool has no `notify`, which then costs nothing.
    verdicts: Option<FxHashMap<Subject, UpOrDown>>,
}

/// What has been told so far.
#[derive(Default)]
pub struct Notices(FxHashMap<PoolKey, Known>);

impl Notices {
    /// The health that these pools have is no news. So a restart tells only what has changed meanwhile.
    pub fn since(pools: &Pools) -> Self {
        let known = |pool: &Arc<Pool>| (pool.key, Known { pool: Arc::clone(pool), verdicts: None });
        let has_verdicts = |pool: &&Arc<Pool>| pool.members.iter().any(|it| it.health != Health::Pending);
        Self(pools.shared().iter().filter(has_verdicts).map(known).collect())
    }

    /// For each service, those of its backends come first.
    pub fn follow(&mut self, pools: &Pools) -> Vec<Notice> {
        let (mut old, mut notices) = (std::mem::take(&mut self.0), Vec::new());
        self.0.reserve(pools.len());
        for pool in pools.shared() {
            let known = match old.remove(&pool.key) {
                Some(known) if Arc::ptr_eq(&known.pool, pool) => known,
                known => Known { pool: Arc::clone(pool), verdicts: compare(known, pool, &mut notices) },
            };
            self.0.insert(pool.key, known);
        }
        for known in old.into_values().filter(|known| has_notify(&known.pool.service)) {
            let service = Arc::clone(&known.pool.service);
            notices.extend(deletions(&service, known.into_verdicts()));
        }
        notices
    }
}

impl Known {
    fn into_verdicts(self) -> FxHashMap<Subject, UpOrDown> {
        let decided = |(subject, _, verdict): (Subject, _, Option<UpOrDown>)| Some((subject, verdict?));
        self.verdicts.unwrap_or_else(|| verdicts(&self.pool).filter_map(decided).collect())
    }
}

fn has_notify(service: &Service) -> bool {
    !service.notify.is_empty() || service.backends.iter().any(|backend| !backend.notify.is_empty())
}

/// Adds the pool's notices, and returns its verdicts.
fn compare(
    known: Option<Known>,
    pool: &Pool,
    notices: &mut Vec<Notice>,
) -> Option<FxHashMap<Subject, UpOrDown>> {
    let last_service = known.as_ref().map(|known| Arc::clone(&known.pool.service));
    if !has_notify(&pool.service) && !last_service.as_deref().is_some_and(has_notify) {
        return None;
    }
    let (mut before, mut after) = (known.map(Known::into_verdicts).unwrap_or_default(), FxHashMap::default());
    for (subject, member, now) in verdicts(pool) {
        let was = before.remove(&subject);
        after.extend(now.or(was).map(|verdict| (subject, verdict)));
        if let Some(now) = now.filter(|&now| Some(now) != was) {
            let own = member.map_or(&[][..], |it| &it.backend.notify);
            let reason = if now == UpOrDown::Down { Some(reason(pool, member)) } else { None };
            notices.extend(notice(&pool.service, (subject, own), (was, now), reason));
        }
    }
    if let Some(service) = last_service {
        notices.extend(deletions(&service, before));
    }
    Some(after)
}

/// What is deleted while it is up goes down, as in keepalived.
fn deletions(service: &Service, gone: FxHashMap<Subject, UpOrDown>) -> Vec<Notice> {
    let backends = service.backends.iter().map(|it| (Some(it.address), &*it.notify));
    let subjects =
        backends.chain([(None, &[][..])]).filter(move |(it, _)| gone.get(it) == Some(&UpOrDown::Up));
    let change = (Some(UpOrDown::Up), UpOrDown::Down);
    subjects
        .filter_map(|it| notice(service, it, change, Some("it was deleted from the config".into())))
        .collect()
}

fn notice(
    service: &Service,
    (backend, own): (Subject, &[Notify]),
    (before, health): (Option<UpOrDown>, UpOrDown),
    reason: Option<String>,
) -> Option<Notice> {
    let kind = if backend.is_some() { NotifyOf::Backends } else { NotifyOf::Service };
    let shared = service.notify.iter().filter(|it| it.of.is_none_or(|of| of == kind));
    let commands: Vec<_> = own.iter().chain(shared).filter(|it| it.is_due(before, health)).cloned().collect();
    if commands.is_empty() {
        return None;
    }
    Some(Notice { service: service.name.clone(), backend, health, reason, commands })
}

/// Each backend of the config, and then the service. A verdict is None while checks are awaited.
fn verdicts(pool: &Pool) -> impl Iterator<Item = (Subject, Option<&Member>, Option<UpOrDown>)> {
    let members = pool.members.iter().filter(|member| member.leaving.is_none());
    let backends = members.map(|it| (Some(it.backend.address), Some(it), of_backend(&pool.service, it)));
    backends.chain([(None, None, of_service(pool))])
}

fn of_backend(service: &Service, member: &Member) -> Option<UpOrDown> {
    match member.health {
        Health::Up => Some(UpOrDown::Up),
        Health::Pending => None,
        // A fault of our own link says nothing of the backend.
        Health::Unchecked if member.is_cut_off || !member.is_settled(service) => None,
        Health::Unchecked if member.is_within_reach(service, false) => Some(UpOrDown::Up),
        Health::Down | Health::Unchecked => Some(UpOrDown::Down),
    }
}

/// The backends that count towards `min_backends`. A fence lasts only for a count of flows.
fn regulars(pool: &Pool) -> impl Iterator<Item = &Member> {
    let is_in_service = |it: &Member| it.backend.weight.0 > 0 && !it.is_draining();
    pool.members.iter().filter(move |it| !it.backend.backup && is_in_service(it))
}

fn count_up(pool: &Pool) -> usize {
    regulars(pool).filter(|it| of_backend(&pool.service, it) == Some(UpOrDown::Up)).count()
}

fn of_service(pool: &Pool) -> Option<UpOrDown> {
    let (service, up, needed) = (&pool.service, count_up(pool), usize::from(pool.service.min_backends));
    let is_awaited =
        |it: &&Member| of_backend(service, it).is_none() && (it.is_cut_off || !it.is_settled(service));
    if up >= needed {
        Some(UpOrDown::Up)
    } else if up + regulars(pool).filter(is_awaited).count() < needed {
        Some(UpOrDown::Down)
    } else {
        None
    }
}

fn reason(pool: &Pool, member: Option<&Member>) -> String {
    let Some(member) = member else {
        return format!(
            "it has {} up, and needs {}",
            count(count_up(pool), "backend"),
            pool.service.min_backends
        );
    };
    let exclusion = member.observed_exclusion(&pool.service, false).unwrap_or(Exclusion::Down(None));
    printable(&exclusion.to_string()).chars().take(1000).collect()
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::time::Instant;

    use super::*;
    use crate::config::{Keyword, parse};
    use crate::hop::Reach;

    #[derive(Default)]
    struct Scene(Pools, Notices);

    impl Scene {
        fn load(&mut self, keys: &str) -> &mut Self {
            let text = format!("[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\n{keys}");
            let config = parse(if keys.is_empty() { "" } else { &text }, Path::new("lb.toml")).unwrap();
            self.0 = self.0.under(&config, Instant::now()).unwrap();
            self
        }

        /// Takes a letter for each backend's health. Returns each command that is due, with its subject and direction.
        fn see(&mut self, healths: &str) -> String {
            let members = self.0.change(|_| true).flat_map(|pool| &mut pool.members);
            for (member, letter) in members.zip(healths.chars()) {
                member.reach = Reach::Inherited;
                member.health = match letter {
                    'u' => Health::Up,
                    'd' => Health::Down,
                    _ => Health::Pending,
                };
            }
            let mut told = Vec::new();
            for Notice { backend, health, commands, .. } in self.1.follow(&self.0) {
                let subject = backend.map_or("web".into(), |it| it.to_string().replace("10.0.1.", ""));
                told.extend(
                    commands.iter().map(|it| format!("{} {subject} {}", it.command.program, health.word())),
                );
            }
            told.join(", ")
        }
    }

    const TWO: &str = "backends = ['10.0.1.1', '10.0.1.2']";

    #[test]
    fn each_change_is_told_once() {
        let mut scene = Scene::default();
        scene.load(&format!("notify = 'n'\n{TWO}"));
        assert_eq!(scene.see("??"), "");
        assert_eq!(scene.see("d?"), "n 1 down");
        assert_eq!(scene.see("du"), "n 2 up, n web up");
        assert_eq!(scene.see("d?") + &scene.see("du"), "", "a recheck is no change");
        assert_eq!(scene.see("dd"), "n 2 down, n web down");
        assert_eq!(scene.see("uu"), "n 1 up, n 2 up, n web up");
        assert_eq!(scene.load("notify = 'n'\nbackends = ['10.0.1.1']").see("uu"), "n 2 down");
        assert_eq!(scene.load("").see(""), "n 1 down, n web down");
    }

    #[test]
    fn neither_a_restart_nor_a_new_command_repeats_what_is_known() {
        let mut scene = Scene::default();
        scene.load(TWO).see("ud");
        assert_eq!(scene.load(&format!("notify = 'n'\n{TWO}")).see("ud"), "");
        scene.1 = Notices::since(&scene.0);
        assert_eq!(scene.see("uu"), "n 2 up");
    }

    #[test]
    fn commands_pick_their_subject_and_direction_and_a_backup_does_not_keep_a_service_up() {
        let mut scene = Scene::default();
        scene.load(
            "min_backends = 2
             notify = [{ command = 'lost', of = 'service', on = 'down' }, { command = 'b', of = 'backends', initially = 'up' }]
             backends = [
               { address = '10.0.1.1', notify = { command = 'own', on = 'up' } },
               '10.0.1.2',
               { address = '10.0.1.3', backup = true },
             ]",
        );
        assert_eq!(scene.see("uuu"), "own 1 up");
        assert_eq!(scene.see("duu"), "b 1 down, lost web down");
        assert_eq!(scene.see("uuu"), "own 1 up, b 1 up");
    }
}
