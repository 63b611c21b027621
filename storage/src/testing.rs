//! What the unit tests of several folders need.

use proptest::test_runner::{Config, RngSeed};
use rkyv::util::AlignedVec;

use crate::record::aligned;

/// A property test that runs the same `cases` each time, and writes no file.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// `bytes` with a few changed, and now and then cut short.
pub(crate) fn mutated(bytes: &[u8], random: &mut fastrand::Rng) -> AlignedVec {
    let mut bytes = aligned(&bytes[..if random.u8(..9) == 0 { random.usize(1..bytes.len()) } else { bytes.len() }]);
    for _ in 0..random.usize(1..4) {
        // An archive's lengths and pointers are at its end.
        let at = bytes.len() - 1 - random.usize(..bytes.len()) / random.choice([1, 16]).unwrap();
        let flipped = bytes[at] ^ 1 << random.u8(..8);
        bytes[at] = [flipped, 0, 255][random.usize(..3)];
    }
    bytes
}
