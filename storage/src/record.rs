//! Serialization. Records on disk and between nodes are rkyv archives, which are validated when they are read.

use rkyv::rancor;
use rkyv::util::AlignedVec;

use crate::error::{Error, ErrorKind, Result};

/// A copy of `bytes` at the alignment that rkyv needs to read them.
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

/// `what` names the record in the error, if the bytes are malformed.
pub(crate) fn unarchive<T>(bytes: &AlignedVec, what: &str) -> Result<T>
where
    T: rkyv::Archive,
    T::Archived: for<'a> rkyv::bytecheck::CheckBytes<rkyv::api::high::HighValidator<'a, rancor::Error>>
        + rkyv::Deserialize<T, rancor::Strategy<rkyv::de::Pool, rancor::Error>>,
{
    rkyv::from_bytes::<T, rancor::Error>(bytes)
        .map_err(|_| Error::damaged(format_args!("the {what} record is malformed")))
}

/// A record that is sent as an rkyv archive, and validated when it arrives.
pub trait WireFormat: Sized {
    /// Its bytes.
    fn to_wire(&self) -> Result<Vec<u8>>;

    /// The reverse.
    fn from_wire(bytes: &[u8]) -> Result<Self>;
}

impl<T> WireFormat for T
where
    T: for<'a> rkyv::Serialize<
            rkyv::api::high::HighSerializer<AlignedVec, rkyv::ser::allocator::ArenaHandle<'a>, rancor::Error>,
        >,
    T::Archived: for<'a> rkyv::bytecheck::CheckBytes<rkyv::api::high::HighValidator<'a, rancor::Error>>
        + rkyv::Deserialize<T, rancor::Strategy<rkyv::de::Pool, rancor::Error>>,
{
    fn to_wire(&self) -> Result<Vec<u8>> {
        Ok(archive(self)?.into_vec())
    }

    fn from_wire(bytes: &[u8]) -> Result<Self> {
        unarchive(&aligned(bytes), "received")
    }
}
