//! `AnchorHash` (Mendelson et al. 2020), with an anchor of 4,096 buckets.
//!
//! A key hashes to a bucket of the anchor. While that bucket is a removed one, the key hashes again, among those
//! that were working just after its removal.
//!
//! The paper removes buckets in any order, and its result depends on that order, which nodes do not share. So here
//! the only removed buckets are those past the end of the list, from the last down. Those working after bucket `b`
//! went are then `0..b`, and the paper's arrays need not be stored.

use lb_common::flow::split_mix;

/// Part of every table's definition, so it must not follow `MAX_MEMBERS` if that grows.
const ANCHOR: u64 = 4096;
const _: () = assert!(super::MAX_MEMBERS as u64 <= ANCHOR);

pub(super) fn bucket(key: u64, working: usize) -> usize {
    let mut bucket = ANCHOR;
    while bucket >= working as u64 {
        bucket = ((split_mix(key, bucket) >> 32) * bucket) >> 32;
    }
    bucket as usize
}
