//! The keys of a view and their rows, at one version.

use std::sync::Arc;

use parking_lot::Mutex;
use rpds::HashTrieMapSync;
use tropism_query::{Lineage, LinkEnd, StoredRows, Subquery, SubqueryKey, SubquerySource};
use tropism_storage::{Shards, Snapshot, TermId, Version};

use super::agenda::Agenda;

/// What a key takes apart from its terms, its query and its rows.
const ENTRY_BYTES: usize = 256;

/// What a view has for one key.
#[derive(Clone)]
pub(super) struct StoredKey {
    /// `None` if there are too many to keep.
    pub rows: Option<Arc<StoredRows>>,
    /// What gives those rows.
    pub subquery: Arc<Subquery>,
    /// How long its whole evaluation took, and how many rows that made on the way.
    pub seconds: f64,
    pub work: u64,
}

impl StoredKey {
    pub(super) fn bytes(&self, key: &SubqueryKey) -> u64 {
        let operands: usize = key.operands.iter().map(String::len).sum();
        let rows = self.rows.as_ref().map_or(0, |rows| rows.bytes());
        (ENTRY_BYTES + 8 * key.terms.len() + operands + self.subquery.bytes() + rows) as u64
    }
}

/// Positions in the patterns that have had one term in each key so far. A template that names its parameter twice has
/// one of these for both.
#[derive(Clone)]
pub(super) struct Parameter {
    /// They are positions in [`SubqueryKey::terms`], and there is at least one.
    pub positions: Vec<usize>,
    /// Its term, if all keys have had the same.
    pub constant: Option<TermId>,
}

impl Parameter {
    pub(super) fn term_in(&self, key: &SubqueryKey) -> TermId {
        key.terms[self.positions[0]]
    }

    pub(super) fn ends(&self) -> Vec<LinkEnd> {
        self.positions.iter().copied().map(LinkEnd::Constant).collect()
    }
}

/// Its versions share the keys that no write has touched.
#[derive(Clone)]
pub(crate) struct ViewTable {
    keys: HashTrieMapSync<SubqueryKey, StoredKey>,
    bytes: u64,
    /// It is known once a key has been filled.
    pub(super) lineage: Option<Arc<Lineage>>,
    pub(super) parameters: Vec<Parameter>,
    /// The shards that this node held when the rows were evaluated. It is `None` for a table that has just begun.
    pub(super) held: Option<Shards>,
    /// On a node that lacks some shards, the rows have been as they are from this version on.
    pub(super) since: Version,
    /// All versions share it.
    pub(super) agenda: Arc<Mutex<Agenda>>,
}

impl ViewTable {
    /// A table with no key yet.
    pub(super) fn wanting(examples: Vec<SubquerySource>) -> Self {
        Self::empty(Arc::new(Mutex::new(Agenda::wanting(examples))))
    }

    fn empty(agenda: Arc<Mutex<Agenda>>) -> Self {
        let keys = HashTrieMapSync::new_sync();
        Self { keys, bytes: 0, lineage: None, parameters: Vec::new(), held: None, since: Version::default(), agenda }
    }

    /// The table for a snapshot that none of its rows can be trusted for. All of its keys are to be filled again.
    pub(super) fn emptied(&self, snapshot: &Snapshot) -> Self {
        let mut agenda = self.agenda.lock();
        self.iter().for_each(|(key, stored)| agenda.refill(key, &stored.subquery));
        Self { held: Some(snapshot.held()), since: snapshot.version(), ..Self::empty(Arc::clone(&self.agenda)) }
    }

    /// Given that it is right for `version`, and that this node's own tables are the same in both.
    pub(super) fn is_right_for(&self, version: Version, snapshot: &Snapshot) -> bool {
        let has_same_shards = self.held == Some(snapshot.held());
        has_same_shards && (snapshot.held() == Shards::ALL || (self.since..=version).contains(&snapshot.version()))
    }

    pub(super) fn get(&self, key: &SubqueryKey) -> Option<&StoredKey> {
        self.keys.get(key)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&SubqueryKey, &StoredKey)> {
        self.keys.iter()
    }

    pub(super) fn len(&self) -> usize {
        self.keys.size()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Takes the lineage, before the first key.
    pub(super) fn begin(&mut self, lineage: Lineage, first: &SubqueryKey) {
        let ends = lineage.links.iter().flat_map(|link| link.ends);
        let positions =
            ends.filter_map(|end| if let LinkEnd::Constant(position) = end { Some(position) } else { None });
        let all = Parameter { positions: positions.collect(), constant: None };
        self.parameters =
            split(&all, first).map(|part| Parameter { constant: Some(part.term_in(first)), ..part }).collect();
        self.lineage = Some(Arc::new(lineage));
    }

    /// Adds a key, or gives it other rows.
    pub(super) fn insert(&mut self, key: SubqueryKey, stored: StoredKey) {
        self.remove(&key);
        self.parameters = self.parameters.iter().flat_map(|parameter| split(parameter, &key)).collect();
        self.bytes += stored.bytes(&key);
        self.keys.insert_mut(key, stored);
    }

    pub(super) fn remove(&mut self, key: &SubqueryKey) {
        self.bytes -= self.get(key).map_or(0, |stored| stored.bytes(key));
        self.keys.remove_mut(key);
    }
}

/// What becomes of a parameter with one more key: one for each term that the key has at its positions.
fn split(parameter: &Parameter, key: &SubqueryKey) -> impl Iterator<Item = Parameter> + use<> {
    let mut positions = parameter.positions.clone();
    positions.sort_by_key(|position| key.terms[*position]);
    let part = |same: &[usize]| Parameter {
        positions: same.to_vec(),
        constant: parameter.constant.filter(|constant| *constant == key.terms[same[0]]),
    };
    Vec::from_iter(positions.chunk_by(|a, b| key.terms[*a] == key.terms[*b]).map(part)).into_iter()
}
