//! Ids and records as they travel between nodes.

use rkyv::rancor;
use rkyv::util::AlignedVec;

use crate::record::{aligned, archive, unarchive};
use crate::{Result, TermId};

/// A column of ids, in as few bytes each as it can quickly be.
#[derive(Clone, Debug, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum PackedIds {
    /// One id, so many times.
    Same(TermId, u32),
    /// Ids below 2³².
    Narrow(Vec<u32>),
    /// Any ids.
    Wide(Vec<u64>),
}

impl PackedIds {
    /// No honest sender repeats an id this often in one column.
    const LONGEST: u32 = 1 << 24;

    /// Packs a column.
    pub fn of(ids: impl ExactSizeIterator<Item = TermId> + Clone) -> Self {
        let (any, all) = ids.clone().fold((0, u64::MAX), |(any, all), id| (any | id.bits(), all & id.bits()));
        match any >> 32 {
            _ if any == all && ids.len() < Self::LONGEST as usize => {
                Self::Same(TermId::from_bits(any), ids.len() as u32)
            }
            0 => Self::Narrow(ids.map(|id| id.bits() as u32).collect()),
            _ => Self::Wide(ids.map(TermId::bits).collect()),
        }
    }

    /// The ids.
    pub fn unpack(&self) -> Vec<TermId> {
        match self {
            Self::Same(id, count) => vec![*id; (*count).min(Self::LONGEST) as usize],
            Self::Narrow(ids) => ids.iter().map(|id| TermId::from_bits((*id).into())).collect(),
            Self::Wide(ids) => ids.iter().copied().map(TermId::from_bits).collect(),
        }
    }
}

/// The subjects, predicates, objects and graphs of some quads.
#[derive(Clone, Debug, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct PackedQuads([PackedIds; 4]);

impl PackedQuads {
    /// Packs rows of subject, predicate, object and graph.
    pub fn of(quads: &[[TermId; 4]]) -> Self {
        Self([0, 1, 2, 3].map(|column| PackedIds::of(quads.iter().map(move |quad| quad[column]))))
    }

    /// The rows.
    pub fn unpack(&self) -> Vec<[TermId; 4]> {
        let [subjects, predicates, objects, graphs] = self.0.each_ref().map(PackedIds::unpack);
        subjects.into_iter().zip(predicates).zip(objects).zip(graphs).map(|(((s, p), o), g)| [s, p, o, g]).collect()
    }
}

/// A record that is sent as an rkyv archive, and validated when it arrives.
pub trait Packet: Sized {
    /// Its bytes.
    fn to_packet(&self) -> Result<Vec<u8>>;

    /// The reverse.
    fn from_packet(bytes: &[u8]) -> Result<Self>;
}

impl<T> Packet for T
where
    T: for<'a> rkyv::Serialize<
            rkyv::api::high::HighSerializer<AlignedVec, rkyv::ser::allocator::ArenaHandle<'a>, rancor::Error>,
        >,
    T::Archived: for<'a> rkyv::bytecheck::CheckBytes<rkyv::api::high::HighValidator<'a, rancor::Error>>
        + rkyv::Deserialize<T, rancor::Strategy<rkyv::de::Pool, rancor::Error>>,
{
    fn to_packet(&self) -> Result<Vec<u8>> {
        Ok(archive(self)?.into_vec())
    }

    fn from_packet(bytes: &[u8]) -> Result<Self> {
        unarchive(&aligned(bytes), "received")
    }
}
