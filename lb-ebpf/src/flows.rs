//! Chooses a packet's backend: by the flow table, else by the lookup table.

use lb_common::backend::{Backend, BackendId};
use lb_common::bucket::{Client, Home, WAYS};
use lb_common::counters::DropReason;
use lb_common::directory::{Catalog, Directory};
use lb_common::entry::{Entry, State, Tag};
use lb_common::flow::Flow;
use lb_common::rules::{Occasion, Ruling, SYN_LIMIT, Signal, Vacancy};
use lb_common::service::{Service, ServiceId};
use lb_common::table::Owner;

use crate::maps::{self, FlowTable};
use crate::packet::Packet;
use crate::shared::{Shared, read_once};

/// The backend that a packet goes to.
#[derive(Clone, Copy)]
pub struct Target {
    pub id: BackendId,
    pub backend: Backend,
    pub opens_flow: bool,
}

pub enum Choice {
    Send(Target),
    Reset,
}

impl Choice {
    #[inline(always)]
    fn of(id: BackendId, opens_flow: bool) -> Result<Self, DropReason> {
        Ok(Self::Send(Target { id, backend: maps::backend(id)?, opens_flow }))
    }
}

/// An entry's place in the flow table, and what was read there.
#[derive(Clone, Copy)]
struct Seat {
    table: FlowTable,
    bucket: u32,
    way: usize,
    entry: Entry,
}

impl Seat {
    #[inline(always)]
    fn replace(&self, new: Entry) -> Result<Entry, DropReason> {
        Ok(self.table.bucket(self.bucket)?[self.way % WAYS].replace(self.entry, new))
    }

    #[inline(always)]
    fn client(&self) -> Result<&'static Shared<Client>, DropReason> {
        Ok(&self.table.clients(self.bucket)?[self.way % WAYS])
    }
}

#[inline(always)]
pub fn choose(
    packet: &Packet,
    id: ServiceId,
    directory: &Directory,
    catalog: &Catalog,
) -> Result<Choice, DropReason> {
    let (flow, signal) = (&packet.flow, packet.signal);
    let service = maps::service(id)?;
    if !service.tracked() {
        return Choice::of(owner(flow, service, catalog)?.backend(), signal == Signal::Open);
    }
    let occasion = Occasion { id, service, signal, now: maps::now() };
    if signal == Signal::Open
        && maps::with_cpu(|cpu| cpu.syns.spend(occasion.now, SYN_LIMIT)) == Some(false)
        && let Ok(owner) = owner(flow, service, catalog)
        && !owner.moved()
    {
        maps::with_cpu(|cpu| cpu.skipped_syns += 1);
        return Choice::of(owner.backend(), false);
    }

    let home = Home::new(&directory.secret, flow, FlowTable::Current.size());
    let mut found = find(FlowTable::Current, &home)?;
    if found.is_none() && FlowTable::Old.size().0 != 0 {
        found = find(FlowTable::Old, &home.resized(FlowTable::Old.size()))?;
    }
    if let Some(seat) = found {
        let backend = maps::backend(seat.entry.backend())?;
        let stay = Choice::Send(Target { id: seat.entry.backend(), backend, opens_flow: false });
        match occasion.rule(seat.entry, backend) {
            Ruling::Stay(next) => {
                if next != seat.entry {
                    seat.replace(next)?;
                }
                return Ok(stay);
            }
            Ruling::Reset => {
                seat.replace(seat.entry.with(State::Closing, occasion.now))?;
                return Ok(Choice::Reset);
            }
            // A tag that matches by chance must not move the flow that owns the entry.
            Ruling::Repick if is_anothers(&seat, backend, flow, &occasion)? => {
                return if backend.serves(id) {
                    Ok(stay)
                } else {
                    untracked(owner(flow, service, catalog)?.backend())
                };
            }
            Ruling::Repick => {}
        }
    }
    enter(flow, &occasion, &home, found, owner(flow, service, catalog)?.backend())
}

#[inline(always)]
fn owner(flow: &Flow, service: Service, catalog: &Catalog) -> Result<Owner, DropReason> {
    let table = maps::table(service.table().ok_or(DropReason::NoBackend)?)?;
    let slot = catalog.slot_key.slot(flow, service.by_client());
    table.owners.get(crate::shared::opaque(slot.index())).map(read_once).ok_or(DropReason::MapFault)
}

#[inline(always)]
fn find(table: FlowTable, home: &Home) -> Result<Option<Seat>, DropReason> {
    match search(table, home.first(), home.tag)? {
        None => search(table, home.second(), home.tag),
        found => Ok(found),
    }
}

#[inline(always)]
fn search(table: FlowTable, bucket: u32, tag: Tag) -> Result<Option<Seat>, DropReason> {
    let entries = table.bucket(bucket)?;
    for (way, entry) in entries.iter().enumerate() {
        let entry = entry.get();
        if entry.tag() == tag {
            return Ok(Some(Seat { table, bucket, way, entry }));
        }
    }
    Ok(None)
}

#[inline(always)]
fn is_anothers(seat: &Seat, backend: Backend, flow: &Flow, occasion: &Occasion) -> Result<bool, DropReason> {
    let in_use = backend.service().is_some() && Vacancy::of(seat.entry, occasion.now) < Vacancy::FINISHED;
    Ok(in_use && !seat.client()?.get().sent(flow))
}

/// Records that a flow goes to `backend`, in the entry it had or in a vacant one.
#[inline(always)]
fn enter(
    flow: &Flow,
    occasion: &Occasion,
    home: &Home,
    had: Option<Seat>,
    backend: BackendId,
) -> Result<Choice, DropReason> {
    let seat = if let Some(seat) = had {
        let entry = seat.entry;
        // A stray SYN must not make an established flow evictable.
        if occasion.signal == Signal::Open
            && entry.state() == State::Established
            && entry.backend() == backend
        {
            return Choice::of(backend, false);
        }
        seat
    } else {
        let (mut vacancy, mut seat) = most_vacant(home.first(), home.tag, occasion)?;
        if vacancy < Vacancy::FINISHED {
            let second = most_vacant(home.second(), home.tag, occasion)?;
            if second.0 > vacancy {
                (vacancy, seat) = second;
            }
        }
        if vacancy < Vacancy::needed_by(occasion.signal) {
            return untracked(backend);
        }
        seat
    };
    let stands = seat.replace(occasion.first_entry(home.tag, backend))?;
    if stands.tag() != home.tag {
        return untracked(backend);
    }
    seat.client()?.set(Client::of(flow));
    // If another CPU entered the same flow first, its choice stands.
    Choice::of(stands.backend(), occasion.signal != Signal::Close)
}

#[inline(always)]
fn most_vacant(bucket: u32, tag: Tag, occasion: &Occasion) -> Result<(Vacancy, Seat), DropReason> {
    let table = FlowTable::Current;
    let entries = table.bucket(bucket)?;
    // Under a flood all half-open entries have the same age. Each flow breaks the tie in its own way, or the
    // flood would take every new entry again at once.
    let tie_break = tag.bits() as u32 % WAYS as u32;
    let (mut best, mut best_entry) = (0, Entry::EMPTY);
    for (way, entry) in entries.iter().enumerate() {
        let entry = entry.get();
        if entry == Entry::EMPTY {
            return Ok((Vacancy::EMPTY, Seat { table, bucket, way, entry }));
        }
        let rank = Vacancy::of(entry, occasion.now).0 * WAYS as u32 + (way as u32 ^ tie_break);
        if rank >= best {
            (best, best_entry) = (rank, entry);
        }
    }
    let way = (best ^ tie_break) as usize % WAYS;
    Ok((Vacancy(best / WAYS as u32), Seat { table, bucket, way, entry: best_entry }))
}

#[inline(always)]
fn untracked(backend: BackendId) -> Result<Choice, DropReason> {
    maps::with_cpu(|cpu| cpu.untracked += 1);
    Choice::of(backend, false)
}
