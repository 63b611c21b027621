//! Records as rkyv archives, which are validated when they are read.

use rkyv::rancor;
use rkyv::util::AlignedVec;

use crate::{Error, ErrorKind, Result};

pub(crate) fn aligned(bytes: &[u8]) -> AlignedVec {
    let mut copy = AlignedVec::with_capacity(bytes.len());
    copy.extend_from_slice(bytes);
    copy
}

pub(crate) fn archive<T>(value: &T) -> Result<AlignedVec>
where
    T: for<'a> rkyv::Serialize<
            rkyv::api::high::HighSerializer<AlignedVec, rkyv::ser::allocator::ArenaHandle<'a>, rancor::Error>,
        >,
{
    let cause = |error: rancor::Error| std::io::Error::other(error.to_string());
    rkyv::to_bytes(value)
        .map_err(|error| ErrorKind::Io { action: "encode a record".into(), cause: cause(error) }.into())
}

pub(crate) fn unarchive<T>(bytes: &AlignedVec, what: &str) -> Result<T>
where
    T: rkyv::Archive,
    T::Archived: for<'a> rkyv::bytecheck::CheckBytes<rkyv::api::high::HighValidator<'a, rancor::Error>>
        + rkyv::Deserialize<T, rancor::Strategy<rkyv::de::Pool, rancor::Error>>,
{
    rkyv::from_bytes::<T, rancor::Error>(bytes)
        .map_err(|_| Error::damaged(format_args!("the {what} record is malformed")))
}

/// For tests: `bytes` with a few changed, and now and then cut short.
#[cfg(test)]
pub(crate) fn mutated(bytes: &[u8], random: &mut fastrand::Rng) -> AlignedVec {
    let mut bytes = aligned(&bytes[..if random.u8(..9) == 0 { random.usize(1..bytes.len()) } else { bytes.len() }]);
    for _ in 0..random.usize(1..4) {
        // An archive's lengths and pointers are at its end.
        let at = bytes.len() - 1 - random.usize(..bytes.len()) / random.choice([1, 16]).unwrap();
        bytes[at] = [bytes[at] ^ 1 << random.u8(..8), 0, 255][random.usize(..3)];
    }
    bytes
}
