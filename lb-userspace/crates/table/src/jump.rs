//! Jump consistent hash (Lamping and Veach 2014).
//!
//! As buckets are added a key jumps to some of the new ones. It draws where its next jump lands, until that is
//! past the end.

/// The paper's function, with an exact quotient in place of its floating-point one.
pub(super) fn bucket(mut key: u64, buckets: usize) -> usize {
    let mut bucket = 0;
    loop {
        key = key.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
        let (dividend, divisor) = ((bucket + 1) << 31, (key >> 33) + 1);
        if dividend >= buckets as u64 * divisor {
            return bucket as usize;
        }
        bucket = dividend / divisor;
    }
}
