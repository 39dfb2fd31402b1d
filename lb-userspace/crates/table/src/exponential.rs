//! A logarithm in integers, since the platform's may round differently from one machine to the next.

const ONE: u64 = 1 << 32;
const STEPS: usize = 1024;
const STEP: u64 = ONE / 2 / STEPS as u64;

/// `−ln(1 − x)` for `x` from 0 to ½, by the series `Σ xⁿ ÷ n`.
static CURVE: [u32; STEPS + 1] = {
    let mut curve = [0; STEPS + 1];
    let mut index = 0;
    while index <= STEPS {
        let x = (index as u128 * STEP as u128) << 32;
        let (mut power, mut n, mut sum) = (x, 1, 0);
        while power > 0 {
            sum += power / n;
            (power, n) = ((power * x) >> 64, n + 1);
        }
        curve[index] = (sum >> 32) as u32;
        index += 1;
    }
    curve
};

/// `−ln(1 − draw)`, both with 32 bits of fraction. It rises with `draw`, is never below it, and is under 2^37.
pub(super) fn exponential(draw: u32) -> u64 {
    let doublings = (!draw).leading_zeros();
    let x = ONE - ((ONE - u64::from(draw)) << doublings);
    let index = (x / STEP) as usize;
    let (low, high) = (u64::from(CURVE[index]), u64::from(CURVE[index + 1]));
    u64::from(doublings) * u64::from(CURVE[STEPS]) + low + (high - low) * (x % STEP) / STEP
}
