//! Finds a backend by a QUIC connection id; see `lb_common::quic`.

use lb_common::backend::BackendId;
use lb_common::clock::{Seconds, Time};
use lb_common::entry::State;
use lb_common::persistence::{ClientKey, Digest};
use lb_common::quic::{
    Header, IdBytes, MAX_ID_LEN, MIN_ID_LEN, SERVER_PROBES, Server, ServerKey, UsualLength,
};
use lb_common::service::ServiceId;
use lb_common::symbol::Symbol;

use super::persistence::Place;
use super::picks::{Picks, Policy};
use super::{backends, services};
use crate::bpf::hint::{greater, opaque};
use crate::bpf::pointer::{Ptr, field};

type IdPlace = Place<{ Symbol::QuicIds.mark() }>;

/// Whether a backend can go on with the connections that it has, as one that drains can.
#[inline(always)]
fn usable(backend: BackendId, service: ServiceId) -> Option<BackendId> {
    let word = backends::get(backend);
    if word.serves(service) && !word.is_down() { Some(backend) } else { None }
}

/// The backend whose server id the header holds.
#[inline(always)]
pub fn by_server_id(service: ServiceId, header: &Header) -> Option<BackendId> {
    let key = Policy::of(service).quic_lb().key(&services::secret(), service, header)?;
    let entry = find_server(service, key);
    if entry == 0 { None } else { usable(BackendId::from_low_bits(entry), service) }
}

/// Zero for none. As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn find_server(service: ServiceId, key: ServerKey) -> u64 {
    let servers = Policy::of(service).servers();
    let entries = (0..opaque(SERVER_PROBES)).map(|probe| servers.at(opaque(key.index(probe))).read());
    entries.take_while(|&entry| entry != Server(0)).find(|&entry| key.owns(entry)).map_or(0, |entry| entry.0)
}

#[inline(always)]
fn lengths(service: ServiceId) -> Ptr<u64> {
    field!(Picks::get(), id_lengths).at(opaque(service.index()))
}

#[inline(always)]
fn usual_length(backend: BackendId) -> Ptr<UsualLength> {
    field!(Picks::get(), usual_id_lengths).at(opaque(backend.index()))
}

#[inline(never)]
fn digest_of(id: &IdBytes, len: u32) -> Digest {
    id.digest(len)
}

/// An id that has been learned.
#[derive(Clone, Copy)]
pub struct Learned {
    pub backend: BackendId,
    pub len: u32,
}

/// The id that these bytes start with. Any client can have a part of another's id learned, or more than it. So one of its
/// backend's usual length wins, and else the longest.
#[inline(always)]
pub fn learned(service: ServiceId, id: &IdBytes, now: Time) -> Option<Learned> {
    let found = search(service, id, now);
    if found == 0 {
        None
    } else {
        Some(Learned { backend: BackendId::from_low_bits(found), len: (found >> 32) as u32 })
    }
}

/// A length above a backend, or zero.
#[inline(never)]
fn search(service: ServiceId, id: &IdBytes, now: Time) -> u64 {
    let mut best = 0;
    for step in 0..=opaque((MAX_ID_LEN - MIN_ID_LEN) as usize) as u32 {
        let len = MAX_ID_LEN - step;
        if lengths(service).load() >> len & 1 != 0 {
            best = greater(best, rank(service, id, len, now));
        }
    }
    best as u64 & !USUAL
}

/// Above a length in a rank.
const USUAL: u64 = 1 << 40;

/// Zero if no id of this length has been learned.
#[inline(never)]
fn rank(service: ServiceId, id: &IdBytes, len: u32, now: Time) -> usize {
    let entry = IdPlace::find(ClientKey::new(&services::secret(), service, digest_of(id, len)), now);
    let Some(backend) = entry.and_then(|entry| usable(entry.backend(), service)) else { return 0 };
    let usual = if id_len_of(backend) == len { USUAL } else { 0 };
    (usual | u64::from(len) << 32) as usize | backend.index()
}

/// That of most ids in the backend's latest handshakes. Zero if it has had none.
#[inline(always)]
pub fn id_len_of(backend: BackendId) -> u32 {
    usual_length(backend).load().get()
}

/// Lets searches try this length.
#[inline(always)]
pub fn note_id_len(service: ServiceId, len: u32) {
    let known = lengths(service).load();
    if known >> len & 1 == 0 {
        lengths(service).compare_exchange(known, known | 1 << len);
    }
}

#[inline(always)]
pub fn vote_for_id_len(backend: BackendId, len: u32) {
    let before = usual_length(backend).load();
    if before.after(len) != before {
        usual_length(backend).store(before.after(len));
    }
}

/// What to learn, or to keep for longer.
pub struct Lesson {
    pub backend: BackendId,
    pub len: u32,
    /// A half-open id gives way to any other.
    pub state: State,
    pub span: Seconds,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// The id is established now, and was not before.
    Established,
    Nothing,
    NoRoom,
}

/// An id that leads to another backend stays as it is.
#[inline(always)]
pub fn learn(service: ServiceId, id: &IdBytes, lesson: &Lesson, now: Time) -> Progress {
    let digest = digest_of(id, lesson.len);
    let key = ClientKey::new(&services::secret(), service, digest);
    let (place, new) = (IdPlace::of(key, now), key.entry(lesson.backend, lesson.state, now, lesson.span));
    match place.live(now).filter(|entry| usable(entry.backend(), service).is_some()) {
        Some(old) if old.backend() != lesson.backend => return Progress::Nothing,
        Some(old) => {
            place.renew(new, now);
            if old.state() == State::Established {
                return Progress::Nothing;
            }
        }
        None if place.has_room(now) => _ = place.remember(new, digest, now),
        None => return Progress::NoRoom,
    }
    if lesson.state == State::Established { Progress::Established } else { Progress::Nothing }
}
