//! Columns of ids, packed for the network.

use super::id::TermId;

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
    const MAX_REPEATS: u32 = 1 << 24;

    /// Packs a column.
    pub fn of(ids: impl ExactSizeIterator<Item = TermId> + Clone) -> Self {
        // The OR and the AND of all ids are equal only if the ids are.
        let (any, all) = ids.clone().fold((0, u64::MAX), |(any, all), id| (any | id.bits(), all & id.bits()));
        if any == all && ids.len() < Self::MAX_REPEATS as usize {
            Self::Same(TermId::from_bits(any), ids.len() as u32)
        } else if any >> 32 == 0 {
            Self::Narrow(ids.map(|id| id.bits() as u32).collect())
        } else {
            Self::Wide(ids.map(TermId::bits).collect())
        }
    }

    /// The ids.
    pub fn unpack(&self) -> Vec<TermId> {
        match self {
            // The count comes from another node, so it may not decide alone how much is allocated.
            Self::Same(id, count) => vec![*id; (*count).min(Self::MAX_REPEATS) as usize],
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
