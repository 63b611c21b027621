//! A batch on its way between nodes.

use foldhash::HashMap;
use tropism_storage::{PackedIds, TermId};

use crate::algebra::Var;
use crate::error::{Error, Result};
use crate::rows::batch::Batch;
use crate::terms::TermDecoder;

#[derive(Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct RowPage {
    len: u32,
    columns: Vec<PageColumn>,
    /// Empty if all are 1.
    weights: Vec<u64>,
    /// The terms that the sender made up, whose ids mean nothing elsewhere.
    made_up: Vec<MadeUpTerm>,
    /// The bytes that the sender has exchanged with other nodes since its last page.
    pub exchanged: u64,
    /// The nanoseconds that it has waited for them in all.
    pub waited: u64,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct PageColumn {
    var: Var,
    ids: PackedIds,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct MadeUpTerm {
    id: TermId,
    term: String,
}

impl RowPage {
    /// The columns of `vars`, without those that are unbound throughout.
    pub(crate) fn of(batch: &Batch, vars: &[Var], mut reader: TermDecoder<'_>) -> Result<Self> {
        let columns = vars.iter().map(|var| (*var, batch.column(*var))).filter(|(_, column)| !column.is_empty());
        let mut local: Vec<TermId> =
            columns.clone().flat_map(|(_, column)| column).copied().filter(|id| id.as_local().is_some()).collect();
        local.sort_unstable();
        local.dedup();

        let weights = (0..batch.len()).map(|row| batch.weight(row));
        Ok(Self {
            len: batch.len() as u32,
            columns: columns
                .map(|(var, column)| PageColumn { var, ids: PackedIds::of(column.iter().copied()) })
                .collect(),
            weights: if weights.clone().all(|weight| weight == 1) { Vec::new() } else { weights.collect() },
            made_up: local
                .into_iter()
                .map(|id| Ok(MadeUpTerm { id, term: reader.get(id)?.to_owned() }))
                .collect::<Result<_>>()?,
            ..Self::default()
        })
    }

    /// Checks the page, which comes from the network. `intern` gives this node's id for a term that the store lacks.
    pub(crate) fn into_batch(self, intern: impl Fn(&str) -> Result<TermId>) -> Result<Batch> {
        check_vars(self.columns.iter().map(|column| column.var))?;
        // The sender's local ids are mapped to this node's.
        let own = self.made_up.iter().map(|MadeUpTerm { id, term }| Ok((*id, intern(term)?)));
        let own = own.collect::<Result<HashMap<_, _>>>()?;
        let mut batch = Batch::with_len(self.len as usize);
        for PageColumn { var, ids } in self.columns {
            let mut column = ids.unpack();
            if column.len() != batch.len() {
                return Err(malformed());
            }
            if !own.is_empty() {
                column.iter_mut().for_each(|id| *id = own.get(id).copied().unwrap_or(*id));
            }
            batch.set(var, column);
        }
        if ![0, batch.len()].contains(&self.weights.len()) {
            return Err(malformed());
        }
        batch.set_weights(self.weights);
        Ok(batch)
    }
}

/// More than the longest query can have.
const MAX_VARS: usize = 1 << 20;

pub(crate) fn malformed() -> Error {
    Error::Peer("another node sent a message that makes no sense".into())
}

/// A batch has a column for each number up to its largest variable, so a huge one would take all memory.
pub(crate) fn check_vars(mut vars: impl Iterator<Item = Var>) -> Result<()> {
    if vars.all(|var| var.0 < MAX_VARS) { Ok(()) } else { Err(malformed()) }
}
