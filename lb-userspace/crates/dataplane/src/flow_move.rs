//! Moves every flow into a flow table of another size, while packets arrive.

use lb_common::bucket::{Client, FlowHash, WAYS};
use lb_common::clock::Time;
use lb_common::entry::{Entry, Tag};
use lb_common::flow::Flow;
use lb_common::rules::{is_idle, is_live};
use lb_common::service::ServiceId;
use lb_common::tracking::{Entries, EntryIndex, Found};
use lb_model::config::Capacity;
use lb_model::problem::{Problem, count};
use rustc_hash::FxHashMap;

use super::flows::FlowTable;
use super::vip_map::Addresses;
use super::{Maps, vip_map};

/// How often a flow may lose a race for an entry.
const TRIES: usize = 32;

/// Whether a resize must keep this entry. Those of ended flows move only if there is room.
fn is_kept(maps: &Maps, entry: Entry, now: Time) -> bool {
    let service = maps.service_of(entry.backend());
    service.is_some_and(|service| is_live(entry, service, now) || is_idle(entry, now))
}

fn bucket_of(index: EntryIndex) -> u32 {
    index.0 / WAYS as u32
}

fn is_to_wide_prefix(
    maps: &Maps,
    table: &FlowTable,
    found: Found,
    vips: &FxHashMap<ServiceId, Addresses>,
) -> bool {
    let vips = maps.backends.get(found.entry.backend().index()).service().and_then(|id| vips.get(&id));
    vips.is_some_and(|vips| !vips.wide.is_empty() && table.flow(&maps.secret, found, &vips.each).is_none())
}

pub(super) fn admit(maps: &Maps, now: Time, capacity: Capacity) -> Result<(), Problem> {
    maps.replay_queues(now);
    let (mut flows, mut idle) = (0_u64, 0_u64);
    for found in maps.flows.entries().filter(|found| is_kept(maps, found.entry, now)) {
        flows += 1;
        idle += u64::from(is_idle(found.entry, now));
    }
    let vips = vip_map::addresses(vip_map::vips(&maps.vip_map()));
    let to_wide = |found: &Found| {
        is_kept(maps, found.entry, now) && is_to_wide_prefix(maps, &maps.flows, *found, &vips)
    };
    let immovable = maps.flows.entries().filter(to_wide).count();
    if immovable > 0 {
        return Err(Problem::new(format!(
            "max_flows cannot change while wide prefixes have {}",
            count(immovable, "flow")
        ))
        .because("the flow table does not store a flow's VIP; the running data path keeps forwarding")
        .help(
            "restore max_flows; or drain this node, and run `lb detach` first, which ends the connections",
        ));
    }
    if flows <= capacity.max_flows.into() {
        return Ok(());
    }
    let (wanted, live) = (capacity.max_flows, flows - idle);
    let remedy = if idle > wanted.into() {
        "run `lb detach` first, which ends the connections"
    } else {
        "wait for flows to end"
    };
    Err(Problem::new(format!(
        "max_flows = {wanted} is too few for the {live} live flows and {idle} idle ones"
    ))
    .because("the running data path keeps forwarding")
    .help(format!("restore max_flows, or raise it to at least {flows}; or {remedy}")))
}

/// Copies the entries of `old`, which the program consults on a miss until they are all in the new table.
pub(super) fn run(maps: &Maps, old: &FlowTable, now: Time) {
    let vips = vip_map::addresses(vip_map::vips(&maps.vip_map()));
    let mover = Mover { maps, old, new: &maps.flows, vips, now };
    let (mut moved, mut lost) = (0_u64, 0_u64);
    for found in old.entries().filter(|found| is_kept(maps, found.entry, now)) {
        match mover.flow_of(old, found).map(|flow| mover.move_flow(found.index, &flow)) {
            Some(true) => moved += 1,
            None if !is_to_wide_prefix(maps, old, found, &mover.vips) => {}
            _ => {
                lost += 1;
                maps.drains.suspect(found.entry.backend());
            }
        }
    }
    // Ended flows go last, in case the new table is smaller. This also takes those that have just begun again.
    for found in old.entries() {
        mover.flow_of(old, found).map(|flow| mover.move_flow(found.index, &flow));
    }
    tracing::info!(moved, untracked = lost, "resized the flow table");
}

struct Mover<'a> {
    maps: &'a Maps,
    old: &'a FlowTable,
    new: &'a FlowTable,
    vips: FxHashMap<ServiceId, Addresses>,
    now: Time,
}

impl Mover<'_> {
    /// None if no service has its VIP any more.
    fn flow_of(&self, table: &FlowTable, found: Found) -> Option<Flow> {
        let service = self.maps.backends.get(found.entry.backend().index()).service()?;
        table.flow(&self.maps.secret, found, &self.vips.get(&service)?.each)
    }

    fn hash(&self, flow: &Flow) -> FlowHash {
        self.new.hash(&self.maps.secret, flow)
    }

    /// Returns whether the new table has the flow.
    fn move_flow(&self, from: EntryIndex, flow: &Flow) -> bool {
        let (hash, client) = (self.hash(flow), Client::of(flow));
        // The buckets in which this flow would hide another that has the same tag, or be hidden by it.
        let mut barred = Vec::new();
        for _ in 0..TRIES {
            let entry = self.old.get(from);
            let must_fit = is_kept(self.maps, entry, self.now);
            match self.new.find(&hash) {
                Some(found) if self.new.belongs_to(found.index, &client) => return true,
                Some(twin) if must_fit => barred.extend(self.part_from(twin, &hash)),
                Some(_) => return false,
                None => {}
            }
            let buckets = || hash.all().into_iter().filter(|bucket| !barred.contains(bucket));
            if let Some(vacant) = self.vacancy(buckets(), hash.tag, must_fit) {
                if self.new.take(vacant, entry, &client) == vacant.entry {
                    // A packet may have changed the old entry just before the copy hid it.
                    self.new.replace(vacant.index, entry, self.old.get(from));
                    return true;
                }
            } else if !must_fit {
                return false;
            } else {
                let others = || buckets().flat_map(|bucket| self.new.ways(bucket, hash.tag));
                if !others().any(|it| self.push_on(it, &[])) && !others().any(|it| self.evict_if_newcomer(it))
                {
                    return false;
                }
            }
        }
        false
    }

    /// An empty entry, or else, if the flow `must_fit`, one whose flow has ended.
    fn vacancy(&self, buckets: impl Iterator<Item = u32> + Clone, tag: Tag, must_fit: bool) -> Option<Found> {
        let mut entries = buckets.flat_map(|bucket| self.new.ways(bucket, tag));
        let empty = entries.clone().find(|found| found.entry == Entry::EMPTY);
        if empty.is_some() || !must_fit {
            return empty;
        }
        entries.find(|found| !is_kept(self.maps, found.entry, self.now))
    }

    /// Moves an entry to a later one of its buckets. A packet searches them in order, so it meets one copy or the other.
    fn push_on(&self, found: Found, barred: &[u32]) -> bool {
        let Some(flow) = self.flow_of(self.new, found) else { return false };
        let (hash, present) = (self.hash(&flow), bucket_of(found.index));
        let later = hash.all().into_iter().skip_while(|&bucket| bucket != present);
        let later = later.filter(|bucket| *bucket != present && !barred.contains(bucket));
        let Some(vacant) = self.vacancy(later, hash.tag, true) else { return false };
        if self.new.take(vacant, found.entry, &Client::of(&flow)) != vacant.entry {
            return false;
        }
        let has_moved = self.new.replace(found.index, found.entry, Entry::EMPTY);
        if !has_moved {
            self.new.replace(vacant.index, found.entry, Entry::EMPTY);
        }
        has_moved
    }

    /// `twin` has the tag of the flow with this hash, and lies in one of its buckets. Moves it away if it can, and returns
    /// the buckets that the flow must keep out of.
    fn part_from(&self, twin: Found, hash: &FlowHash) -> Vec<u32> {
        let mut barred = Vec::new();
        barred.extend(self.flow_of(self.new, twin).iter().flat_map(|flow| self.hash(flow).all()));
        if !self.push_on(twin, &hash.all()) {
            barred.extend(hash.all().into_iter().skip_while(|&bucket| bucket != bucket_of(twin.index)));
        }
        barred
    }

    /// A flow that began during the resize gives way to one that was there before, as if it had found the table full.
    fn evict_if_newcomer(&self, found: Found) -> bool {
        let is_new = |flow: Flow| self.old.find(&self.old.hash(&self.maps.secret, &flow)).is_none();
        let is_evicted = self.flow_of(self.new, found).is_some_and(is_new)
            && self.new.replace(found.index, found.entry, Entry::EMPTY);
        if is_evicted {
            self.maps.drains.suspect(found.entry.backend());
        }
        is_evicted
    }
}
