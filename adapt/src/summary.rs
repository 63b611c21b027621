//! The summary graph: classes of subjects with like characteristic sets, linked by the predicates that join them.
//!
//! Any division of the terms into classes gives a graph that each solution maps into. So the classes need no upkeep:
//! a term keeps its class whatever happens to it, and a new one joins the class of the rest. Only the links follow
//! the writes. The summary is small and quickly made, so it lives in memory and is no table.

use std::num::NonZeroUsize;
use std::sync::Arc;

use foldhash::HashMap;
use lru::LruCache;
use parking_lot::Mutex;
use tropism_query::{Node, Pattern, Summary};
use tropism_storage::{IdSet, Result, Side, Snapshot, Table, TermId};

const CLASSES: usize = u64::BITS as usize;
/// The class of literals, and of whatever was no subject when the classes were formed.
const REST: u8 = 0;
const MOST_UNIONS: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// A predicate whose changes take more comparing than this is linked again from nothing.
const MOST_COMPARED: u64 = 1 << 18;

struct Classes {
    /// By dictionary id.
    of: Vec<u8>,
    members: Vec<IdSet>,
    unions: Mutex<LruCache<u64, Arc<IdSet>>>,
}

/// One predicate's edges.
#[derive(Clone)]
struct Links {
    table: Arc<Table>,
    /// The quads from each class to each.
    counts: Box<[[u64; CLASSES]; CLASSES]>,
    /// For the subjects of each class, the classes of their objects.
    reach: [u64; CLASSES],
}

#[derive(Clone)]
pub(crate) struct SummaryGraph {
    classes: Arc<Classes>,
    links: HashMap<TermId, Arc<Links>>,
}

fn each_bit(mask: u64) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(mask), |mask| Some(mask & mask.wrapping_sub(1)))
        .take_while(|mask| *mask != 0)
        .map(|mask| mask.trailing_zeros() as usize)
}

impl Classes {
    /// A characteristic set is a bit per predicate, folded into one word. The most telling ones each found a class,
    /// and the others join the nearest.
    fn of(snapshot: &Snapshot) -> Result<Self> {
        let mut sets = vec![0_u64; snapshot.id_bound() as usize];
        for (number, (_, table)) in snapshot.tables().enumerate() {
            table.terms(Side::Subject)?.iter().for_each(|term| sets[term.bits() as usize] |= 1 << (number % 64));
        }
        let mut subjects = HashMap::<u64, u64>::default();
        sets.iter().filter(|set| **set != 0).for_each(|set| *subjects.entry(*set).or_default() += 1);
        // Each set, its subjects, and the class of the nearest founder with the distance to it.
        let mut nearest: Vec<(u64, u64, u8, u32)> =
            subjects.into_iter().map(|(set, count)| (set, count, REST, 65)).collect();
        for class in 1..CLASSES as u8 {
            let far = nearest.iter().map(|(set, count, _, distance)| (count * u64::from(distance.pow(2)), *set)).max();
            let Some((1.., founder)) = far else { break };
            for (set, _, own, distance) in &mut nearest {
                let to_founder = (*set ^ founder).count_ones();
                if to_founder < *distance {
                    *own = class;
                    *distance = to_founder;
                }
            }
        }
        let class_of: HashMap<u64, u8> = nearest.into_iter().map(|(set, _, class, _)| (set, class)).collect();
        let of: Vec<u8> = sets.into_iter().map(|set| class_of.get(&set).copied().unwrap_or(REST)).collect();
        let mut members = vec![Vec::new(); CLASSES];
        (0..)
            .zip(&of)
            .filter(|(_, class)| **class != REST)
            .for_each(|(id, class)| members[usize::from(*class)].push(TermId::from_bits(id)));
        let members = members.into_iter().map(IdSet::from_iter).collect();
        Ok(Self { of, members, unions: Mutex::new(LruCache::new(MOST_UNIONS)) })
    }

    #[inline]
    fn class(&self, term: TermId) -> usize {
        usize::try_from(term.bits()).ok().and_then(|id| self.of.get(id)).map_or(REST, |class| *class).into()
    }

    fn link(&self, table: &Arc<Table>, old: Option<&Links>) -> Result<Links> {
        let run = table.by(Side::Subject);
        let mut effort = MOST_COMPARED;
        let changes = old.map(|old| run.changes_since(old.table.by(Side::Subject), &mut effort)).transpose()?.flatten();
        let mut counts = Box::new([[0; CLASSES]; CLASSES]);
        if let Some((old, changes)) = old.zip(changes) {
            counts.clone_from(&old.counts);
            for change in changes {
                let count = &mut counts[self.class(change.row.key)][self.class(change.row.value)];
                *count = if change.present { *count + 1 } else { *count - 1 };
            }
        } else {
            for index in 0..run.blocks() {
                run.block(index)?.rows().for_each(|row| counts[self.class(row.key)][self.class(row.value)] += 1);
            }
        }
        let reach =
            counts.map(|row| (0..).zip(row).fold(0, |mask, (class, count)| mask | u64::from(count > 0) << class));
        Ok(Links { table: Arc::clone(table), counts, reach })
    }
}

impl SummaryGraph {
    /// The memory that forming the classes takes for a moment. About a fifth of it stays.
    pub(crate) fn bytes_to_form(snapshot: &Snapshot) -> u64 {
        16 * snapshot.id_bound()
    }

    /// With no links yet.
    pub(crate) fn form(snapshot: &Snapshot) -> Result<Self> {
        Ok(Self { classes: Arc::new(Classes::of(snapshot)?), links: HashMap::default() })
    }

    /// Whether so many terms are new that the classes should be formed again.
    pub(crate) fn is_outgrown(&self, snapshot: &Snapshot) -> bool {
        snapshot.id_bound() > 2 * self.classes.of.len() as u64
    }

    pub(crate) fn predicates(&self) -> impl ExactSizeIterator<Item = TermId> {
        self.links.keys().copied()
    }

    pub(crate) fn has(&self, predicate: TermId) -> bool {
        self.links.contains_key(&predicate)
    }

    fn current(&self, snapshot: &Snapshot, predicate: TermId) -> Option<&Arc<Links>> {
        self.links
            .get(&predicate)
            .filter(|links| snapshot.table(predicate).is_some_and(|table| Arc::ptr_eq(table, &links.table)))
    }

    pub(crate) fn is_right_for(&self, snapshot: &Snapshot) -> bool {
        self.predicates().all(|predicate| self.current(snapshot, predicate).is_some())
    }

    /// The summary of `snapshot` with the same classes, and the links of these predicates.
    pub(crate) fn linked(&self, snapshot: &Snapshot, predicates: impl IntoIterator<Item = TermId>) -> Result<Self> {
        let mut links = HashMap::default();
        for (predicate, table) in
            predicates.into_iter().filter_map(|predicate| Some((predicate, snapshot.table(predicate)?)))
        {
            let fresh = || self.classes.link(table, self.links.get(&predicate).map(Arc::as_ref)).map(Arc::new);
            links.insert(predicate, self.current(snapshot, predicate).cloned().map_or_else(fresh, Ok)?);
        }
        Ok(Self { classes: Arc::clone(&self.classes), links })
    }
}

impl Summary for SummaryGraph {
    /// Takes from each variable the classes that lack a link which its patterns demand, until none is left to take.
    fn classes(&self, snapshot: &Snapshot, pattern: &Pattern) -> Vec<u64> {
        let linked =
            pattern.triples.iter().filter_map(|triple| Some((triple.ends, self.current(snapshot, triple.predicate)?)));
        let linked: Vec<_> = linked.collect();
        let mut allowed = vec![u64::MAX; pattern.variables.len()];
        let mut is_settled = false;
        while !std::mem::replace(&mut is_settled, true) {
            for (ends, links) in &linked {
                let [subjects, objects] = ends.map(|end| match end {
                    Node::Variable(variable) => allowed[variable as usize],
                    Node::Constant(term) => 1 << self.classes.class(term),
                });
                let mut left = [0, 0];
                for class in each_bit(subjects) {
                    let reached = links.reach[class] & objects;
                    left = [left[0] | u64::from(reached != 0) << class, left[1] | reached];
                }
                for (end, left) in ends.iter().zip(left) {
                    if let Node::Variable(variable) = end {
                        is_settled &= std::mem::replace(&mut allowed[*variable as usize], left) == left;
                    }
                }
            }
        }
        allowed
    }

    fn population(&self, classes: u64) -> Option<u64> {
        (classes >> REST & 1 == 0).then(|| each_bit(classes).map(|class| self.classes.members[class].len()).sum())
    }

    fn members(&self, classes: u64) -> Arc<IdSet> {
        let union = || Arc::new(IdSet::union(each_bit(classes).map(|class| &self.classes.members[class])));
        Arc::clone(self.classes.unions.lock().get_or_insert(classes, union))
    }
}
