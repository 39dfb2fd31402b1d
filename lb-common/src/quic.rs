//! The connection ids in a QUIC client's datagrams (RFC 8999, RFC 9000 §17, RFC 9369), and the tables that they are keys of.
//!
//! A short header does not say how long its id is. So the id is learned from a Handshake packet, which does, or else it
//! holds a server id in the plaintext form of draft-ietf-quic-load-balancers.

use bytemuck::{Pod, Zeroable};

use crate::backend::{BackendId, MAX_BACKENDS};
use crate::flow::{FlowHasher, mix};
use crate::persistence::{ClientKey, Digest};
use crate::service::ServiceId;

/// Shorter ids would collide.
pub const MIN_ID_LEN: u32 = 4;
pub const MAX_ID_LEN: u32 = 20;
const LEN_BITS: u32 = 5;
/// In a packet's first byte.
pub const LONG_HEADER: u8 = 0x80;
const VERSION_2: u32 = 0x6b33_43cf;
/// A datagram has at most an Initial and a 0-RTT packet before its Handshake packet.
pub const MAX_PACKETS: usize = 3;

/// The payload of a UDP datagram.
pub trait Datagram {
    /// The eight bytes from `offset` on, as a little-endian word. None if it ends before.
    fn word(&self, offset: u32) -> Option<u64>;
}

impl Datagram for [u8] {
    fn word(&self, offset: u32) -> Option<u64> {
        self.get(offset as usize..)?.first_chunk().copied().map(u64::from_le_bytes)
    }
}

#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Too short to be QUIC, or a packet that no client sends.
    Other,
    /// Initial and 0-RTT packets alone, whose id the client may have made up.
    Opening,
    /// With a Handshake packet, whose id is the server's.
    Handshake,
    Short,
}

/// The 20 bytes at which a destination connection id starts, as little-endian words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IdBytes(pub [u64; 3]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub form: Form,
    pub id: IdBytes,
    /// `MAX_ID_LEN` for a short header.
    pub id_len: u32,
}

impl Header {
    const OTHER: Self = Self { form: Form::Other, id: IdBytes([0; 3]), id_len: 0 };

    /// Of the first packet; all in one datagram have the same id. `packets` is `MAX_PACKETS`.
    #[inline(always)]
    pub fn parse(datagram: &(impl Datagram + ?Sized), packets: usize) -> Self {
        let Some(start) = datagram.word(0) else { return Self::OTHER };
        let is_short = start as u8 & LONG_HEADER == 0;
        let (offset, id_len) = if is_short { (1, MAX_ID_LEN) } else { (6, u32::from((start >> 40) as u8)) };
        // What follows any id is longer than the rest of these 20 bytes, if only by its authentication tag.
        let Some(front) = datagram.word(offset) else { return Self::OTHER };
        let Some(middle) = datagram.word(offset + 8) else { return Self::OTHER };
        let Some(end) = datagram.word(offset + 12) else { return Self::OTHER };
        let form = if is_short { Form::Short } else { form_of_long(datagram, packets) };
        Self { form, id: IdBytes([front, middle, end >> 32]), id_len }
    }
}

#[inline(always)]
fn form_of_long(datagram: &(impl Datagram + ?Sized), packets: usize) -> Form {
    const INITIAL: u8 = 0;
    const HANDSHAKE: u8 = 2;
    const RETRY: u8 = 3;
    let (mut form, mut offset) = (Form::Other, 0);
    for _ in 0..packets {
        let Some(start) = datagram.word(offset) else { break };
        let (version, id_len) = (((start >> 8) as u32).swap_bytes(), u32::from((start >> 40) as u8));
        // Version 2 numbers the types one higher.
        let kind = (start as u8 >> 4).wrapping_sub((version == VERSION_2).into()) & 3;
        if start as u8 & LONG_HEADER == 0 || version == 0 || id_len > MAX_ID_LEN || kind == RETRY {
            break;
        }
        if kind == HANDSHAKE {
            return Form::Handshake;
        }
        form = Form::Opening;
        offset += 6 + id_len;
        let Some(source) = datagram.word(offset) else { break };
        offset += 1 + u32::from(source as u8);
        if kind == INITIAL {
            offset = after_field(datagram, offset);
        }
        offset = after_field(datagram, offset);
    }
    form
}

/// Where a token or a payload ends that starts with its length (RFC 9000 §16). A wrong one ends beyond any datagram.
#[inline(always)]
fn after_field(datagram: &(impl Datagram + ?Sized), offset: u32) -> u32 {
    let word = datagram.word(offset).unwrap_or(u64::MAX).swap_bytes();
    let size = 1_u32 << (word >> 62);
    let len = (word << 2 >> 2).wrapping_shr(64 - 8 * size);
    offset + size + len.min(1 << 16) as u32
}

impl IdBytes {
    /// Up to 20 bytes.
    pub fn of(bytes: &[u8]) -> Self {
        let mut padded = [0; 24];
        padded.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        Self(bytemuck::cast::<_, [[u8; 8]; 3]>(padded).map(u64::from_le_bytes))
    }

    /// That of its first `len` bytes, in a service.
    #[inline(always)]
    pub fn key(&self, secret: &impl FlowHasher, service: ServiceId, len: u32) -> ClientKey {
        ClientKey::new(secret, service, self.digest(len))
    }

    /// That of its first `len` bytes. Its low bits are the length.
    #[inline(always)]
    pub fn digest(&self, len: u32) -> Digest {
        let word = |index: u32| {
            let bits = 8 * len.saturating_sub(8 * index).min(8);
            // Two shifts, as one of 64 would not be defined.
            self.0[index as usize] & !(u64::MAX << (bits / 2) << (bits / 2))
        };
        Digest(mix(mix(mix(word(0)) ^ word(1)) ^ word(2)) << LEN_BITS | u64::from(len))
    }
}

/// The length of the id that has this digest.
pub fn id_len(digest: Digest) -> u32 {
    (digest.0 % (1 << LEN_BITS)) as u32
}

/// Where the server id lies in the ids of servers that follow QUIC-LB. All zeros if they do not.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct IdLayout {
    pub config_id: u8,
    pub server_id_len: u8,
    pub nonce_len: u8,
    pub padding: u8,
}

impl IdLayout {
    /// That of the id's server id. None if it is too short or of another config. Bytes after the nonce make no difference.
    #[inline(always)]
    pub fn key(self, secret: &impl FlowHasher, service: ServiceId, header: &Header) -> Option<ServerKey> {
        let ([first, second, third], len) = (header.id.0, 1 + u32::from(self.server_id_len));
        if len == 1 || first as u8 >> 5 != self.config_id || header.id_len < len + u32::from(self.nonce_len) {
            return None;
        }
        Some(ServerKey(IdBytes([first & !0xff, second, third]).key(secret, service, len).bits()))
    }
}

/// Entries in the table of server ids.
pub const SERVERS: usize = 4 * MAX_BACKENDS;
/// Entries that a search of it may try.
pub const SERVER_PROBES: usize = 32;

/// The hash of a server id in a service.
#[derive(Clone, Copy)]
pub struct ServerKey(pub u64);

/// All but the low bits of a `ServerKey`, which hold its backend. Zero if it is empty.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Server(pub u64);

impl ServerKey {
    pub fn new(secret: &impl FlowHasher, service: ServiceId, server_id: &[u8]) -> Self {
        let mut id = [0; MAX_ID_LEN as usize];
        id[1..].iter_mut().zip(server_id).for_each(|(to, from)| *to = *from);
        Self(IdBytes::of(&id).key(secret, service, 1 + server_id.len() as u32).bits())
    }

    #[inline(always)]
    pub fn index(self, probe: usize) -> usize {
        (self.0 as usize).wrapping_add(probe) % SERVERS
    }

    pub fn entry(self, backend: BackendId) -> Server {
        Server(self.0 & !(MAX_BACKENDS as u64 - 1) | backend.index() as u64)
    }

    #[inline(always)]
    pub fn owns(self, entry: Server) -> bool {
        (self.0 ^ entry.0) < MAX_BACKENDS as u64
    }
}

/// The length that most of a backend's latest ids have, by a majority vote. Its low bits are the length, and the rest its lead.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct UsualLength(u8);

impl UsualLength {
    const VOTE: u8 = 32;

    /// Zero before the first vote.
    #[inline(always)]
    pub fn get(self) -> u32 {
        (self.0 % Self::VOTE).into()
    }

    #[must_use]
    #[inline(always)]
    pub fn after(self, len: u32) -> Self {
        if self.get() == len {
            Self(self.0.checked_add(Self::VOTE).unwrap_or(self.0))
        } else {
            Self(self.0.checked_sub(Self::VOTE).unwrap_or(len as u8))
        }
    }
}

/// What the data path counts of QUIC.
#[derive(Clone, Copy)]
pub enum Count {
    /// Packets that their flow had no entry for, or another backend, and that went by their id.
    Routed,
    /// Those of unknown flows whose id named no backend.
    Unknown,
    /// Ids that found no room in the table.
    Unlearned,
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;
    use crate::flow::{HashKey, split_mix};

    fn random(seed: u64, len: usize) -> Vec<u8> {
        (0..len as u64).map(|n| split_mix(seed, n) as u8).collect()
    }

    fn length(value: usize, size: u32) -> Vec<u8> {
        let word = (u64::from(size.ilog2()) << (8 * size - 2) | value as u64).to_be_bytes();
        word[8 - size as usize..].to_vec()
    }

    /// `kind` is as in version 1.
    fn long(seed: u64, kind: u8, id: &[u8]) -> Vec<u8> {
        let roll = |n: u64, limit: u64| (split_mix(seed, 100 + n) % limit) as usize;
        let (version, bits) = if seed.is_multiple_of(2) { (1, kind) } else { (VERSION_2, kind + 1) };
        let (source, token, payload) = (roll(0, 21), roll(1, 60), 20 + roll(2, 40));
        let token =
            if kind == 0 { [length(token, 1 << roll(3, 4)), random(1, token)].concat() } else { Vec::new() };
        let parts: [&[u8]; 9] = [
            &[0xc0 | bits << 4 | roll(4, 16) as u8],
            &version.to_be_bytes(),
            &[id.len() as u8],
            id,
            &[source as u8],
            &random(2, source),
            &token,
            &length(payload, 1 << roll(5, 4)),
            &random(seed, payload),
        ];
        parts.concat()
    }

    #[test]
    fn every_form_of_one_id_has_one_key() {
        let (secret, service) = (HashKey::from_seed(1), ServiceId::new(1).unwrap());
        for seed in 0..5000 {
            let len = 4 + seed as u32 / 2 % 17;
            let id = random(!seed, len as usize);
            let key = |bytes: &IdBytes, len| bytes.key(&secret, service, len).bits();
            let [initial, early, handshake] = [0, 1, 2].map(|kind| long(seed, kind, &id));
            let short = [&[0x40 | seed as u8 & 0x3f], &id[..], &random(seed, 20)].concat();
            for (datagram, form) in [
                ([&initial[..], &early, &[0; 30]].concat(), Form::Opening),
                ([&initial[..], &early, &handshake].concat(), Form::Handshake),
                ([&initial[..], &handshake, &short].concat(), Form::Handshake),
                (handshake.clone(), Form::Handshake),
                (short.clone(), Form::Short),
            ] {
                let header = Header::parse(&datagram[..], MAX_PACKETS);
                assert_eq!(
                    (header.form, key(&header.id, len)),
                    (form, key(&IdBytes::of(&id), len)),
                    "{seed}"
                );
                assert_eq!(header.id_len, if form == Form::Short { MAX_ID_LEN } else { len });
            }
            let mut other = id.clone();
            other[seed as usize % id.len()] ^= 1;
            assert_ne!(key(&IdBytes::of(&other), len), key(&IdBytes::of(&id), len));
        }
    }

    #[test]
    fn arbitrary_bytes_give_an_id_that_they_hold_or_none() {
        let mut seen = [0; 4];
        for seed in 0..200_000 {
            let mut datagram = [long(seed, 0, &[7; 8]), long(seed, 2, &[7; 8])].concat();
            let noise = random(seed, 1 + seed as usize % 200);
            if seed.is_multiple_of(3) {
                datagram = noise;
            } else {
                noise.chunks_exact(2).take(3).for_each(|pair| datagram[usize::from(pair[0]) % 64] = pair[1]);
                datagram.truncate(noise.len());
            }
            let header = Header::parse(&datagram[..], MAX_PACKETS);
            seen[header.form as usize] += 1;
            if header.form != Form::Other {
                let offset = if header.form == Form::Short { 1 } else { 6 };
                assert!(
                    header.id_len <= MAX_ID_LEN && header.id == IdBytes::of(&datagram[offset..][..20]),
                    "{seed}"
                );
            }
        }
        assert!(seen.iter().all(|&count| count > 1000), "{seen:?}");
    }
}
