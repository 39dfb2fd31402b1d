//! Keeps a copy of the cluster's Services, `EndpointSlices` and Nodes, by listing and then watching each kind.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use lb_model::config::ObjectKey;
use lb_model::kubernetes::{Cluster, ClusterNode, ClusterService, ServiceWithEndpoints, Slice};
use lb_model::problem::Problem;
use rustc_hash::FxHashMap;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use super::client::{ApiServer, Failure};
use super::convert;

/// A watch that is silent for longer than this is opened again, in case its connection is dead.
const WATCH_SECONDS: u32 = 60;
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(4);

/// The objects of one kind.
struct Objects<T> {
    /// None until a list has been read to its end.
    all: Option<BTreeMap<ObjectKey, Arc<T>>>,
    /// The number of the request for new lists that `all` answers.
    listing: u64,
    /// Why `all` may be outdated.
    error: Option<Problem>,
}

impl<T> Default for Objects<T> {
    fn default() -> Self {
        Self { all: None, listing: 0, error: None }
    }
}

impl<T: PartialEq> Objects<T> {
    /// Returns whether that changed anything.
    fn set(&mut self, key: ObjectKey, object: Option<T>) -> bool {
        let Some(all) = &mut self.all else { return false };
        match object {
            Some(object) if all.get(&key).is_some_and(|known| **known == object) => false,
            Some(object) => {
                all.insert(key, Arc::new(object));
                true
            }
            None => all.remove(&key).is_some(),
        }
    }
}

#[derive(Default)]
struct Copies {
    services: Objects<ClusterService>,
    slices: Objects<(ObjectKey, Arc<Slice>)>,
    nodes: Objects<ClusterNode>,
}

#[derive(Clone)]
pub struct Mirror {
    copies: watch::Sender<Copies>,
    listing: watch::Sender<u64>,
    changes: watch::Receiver<Copies>,
}

impl Mirror {
    /// Its tasks last as long as the runtime.
    pub fn start(server: &ApiServer) -> Self {
        let (copies, changes) = watch::channel(Copies::default());
        let mirror = Self { copies, listing: watch::Sender::new(1), changes };
        let all = watcher::Config::default().timeout(WATCH_SECONDS);
        let slices =
            all.clone().labels(&format!("{},!service.kubernetes.io/headless", convert::SERVICE_LABEL));
        tokio::spawn(
            mirror.clone().follow(server.clone(), all.clone(), convert::service, |it| &mut it.services),
        );
        tokio::spawn(mirror.clone().follow(server.clone(), slices, convert::slice, |it| &mut it.slices));
        tokio::spawn(mirror.clone().follow(
            server.clone(),
            all,
            |it| Some(convert::node(it)),
            |it| &mut it.nodes,
        ));
        mirror
    }

    /// Has everything listed afresh. A cluster whose `listing` is at least the result has all that was written before.
    pub fn list_again(&self) -> u64 {
        self.listing.send_modify(|number| *number += 1);
        *self.listing.borrow()
    }

    /// Returns once something may have changed since it last did.
    pub async fn changed(&mut self) {
        self.changes.changed().await.ok();
    }

    /// Why the copy may be outdated.
    pub fn error(&self) -> Option<Problem> {
        let copies = self.copies.borrow();
        [&copies.services.error, &copies.slices.error, &copies.nodes.error].into_iter().find_map(Clone::clone)
    }

    /// None until each kind has been listed to its end, for the same request. Lists from before and after a failure may
    /// be of different clusters, and only the Services tell which.
    pub fn cluster(&self) -> Option<Cluster> {
        let copies = self.copies.borrow();
        let listing = copies.services.listing;
        if copies.slices.listing != listing || copies.nodes.listing != listing {
            return None;
        }
        let (all, mut slices) = (copies.services.all.as_ref()?, FxHashMap::<_, Vec<_>>::default());
        for (owner, slice) in copies.slices.all.as_ref()?.values().map(|it| &**it) {
            if all.contains_key(owner) {
                slices.entry(owner).or_default().push(Arc::clone(slice));
            }
        }
        let with_endpoints = |service: &Arc<ClusterService>| ServiceWithEndpoints {
            service: Arc::clone(service),
            slices: slices.remove(&service.key).unwrap_or_default(),
        };
        let wanted = all.values().filter(|it| it.spec.is_some() || it.has_finalizer);
        let mut services: Vec<_> = wanted.map(with_endpoints).collect();
        services.sort_by_key(|it| it.service.created);
        Some(Cluster {
            id: all.values().find(|it| convert::marks_cluster(&it.key)).map(|it| it.uid.clone()),
            services,
            nodes: copies.nodes.all.as_ref()?.values().cloned().collect(),
            listing,
        })
    }

    /// After any failure it lists afresh, since only a finished list shows that the server is back. Then all kinds do.
    async fn follow<K, T: PartialEq>(
        self,
        server: ApiServer,
        config: watcher::Config,
        convert: fn(&K) -> Option<T>,
        objects: fn(&mut Copies) -> &mut Objects<T>,
    ) where
        K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
    {
        let (mut requests, mut retry) = (self.listing.subscribe(), FIRST_RETRY);
        let mut failed_in = None;
        loop {
            let (listing, mut listed) = (*requests.borrow_and_update(), BTreeMap::new());
            let mut events = watcher::watcher(Api::<K>::all(server.client.clone()), config.clone()).boxed();
            let error = loop {
                let event = tokio::select! {
                    Some(event) = events.next() => event,
                    _ = requests.changed() => break None,
                };
                let set = |object: &K, value| {
                    self.copies.send_if_modified(|it| objects(it).set(convert::key(object), value))
                };
                match event {
                    Ok(Event::Init) => listed.clear(),
                    Ok(Event::InitApply(object)) => {
                        listed.extend(convert(&object).map(|it| (convert::key(&object), Arc::new(it))));
                    }
                    Ok(Event::InitDone) if failed_in == Some(listing) => {
                        self.list_again();
                        break None;
                    }
                    Ok(Event::InitDone) => {
                        let all = Some(std::mem::take(&mut listed));
                        self.copies.send_modify(|it| *objects(it) = Objects { all, listing, error: None });
                    }
                    Ok(Event::Apply(object)) => (_, retry) = (set(&object, convert(&object)), FIRST_RETRY),
                    Ok(Event::Delete(object)) => _ = set(&object, None),
                    Err(error) => break Some(error),
                }
            };
            let Some(error) = error else { continue };
            failed_in = Some(listing);
            if let Some(problem) = failure(&format!("list and watch {}", K::plural(&())), error).problem() {
                self.copies.send_modify(|it| objects(it).error = Some(problem));
            }
            tokio::time::sleep(retry).await;
            retry = LONGEST_RETRY.min(retry * 2);
        }
    }
}

fn failure(what: &str, error: watcher::Error) -> Failure {
    match error {
        watcher::Error::InitialListFailed(error)
        | watcher::Error::WatchStartFailed(error)
        | watcher::Error::WatchFailed(error) => Failure::of(what, &error),
        watcher::Error::WatchError(status) => Failure::of(what, &kube::Error::Api(status)),
        other @ watcher::Error::NoResourceVersion => Failure::unreachable(other),
    }
}
