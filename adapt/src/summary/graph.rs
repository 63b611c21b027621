//! The classes of terms, the links between them, and what those rule out.

use std::num::NonZeroUsize;
use std::sync::Arc;

use foldhash::HashMap;
use lru::LruCache;
use parking_lot::Mutex;
use tropism_query::{JoinGraph, JoinPattern, PatternTerm, Rewrite, TermBound};
use tropism_storage::{IdSet, Result, Side, Snapshot, Table, TermId};

/// Its name in `explain`.
const NAME: &str = "the summary graph";
/// A set of classes is a mask, with a bit for each.
const CLASSES: usize = u64::BITS as usize;
/// The class of literals, and of whatever was no subject when the classes were formed.
const REST: u8 = 0;
const MAX_UNIONS: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// A predicate whose changes take more comparing than this is linked again from nothing.
const MAX_COMPARED: u64 = 1 << 18;

struct TermClasses {
    /// By dictionary id.
    of: Vec<u8>,
    /// By class.
    members: Vec<IdSet>,
    /// The members of the sets of classes that were last asked for.
    unions: Mutex<LruCache<u64, Arc<IdSet>>>,
}

/// The predicates that some subjects have, and the class that they are in so far.
struct CharacteristicSet {
    bits: u64,
    subjects: u64,
    class: u8,
    /// The number of bits in which it differs from the founder of that class.
    distance: u32,
}

/// One predicate's edges.
#[derive(Clone)]
struct ClassLinks {
    table: Arc<Table>,
    /// The quads from each class to each.
    counts: Box<[[u64; CLASSES]; CLASSES]>,
    /// For the subjects of each class, the classes of their objects.
    reach: [u64; CLASSES],
}

#[derive(Clone)]
pub(crate) struct SummaryGraph {
    classes: Arc<TermClasses>,
    links: HashMap<TermId, Arc<ClassLinks>>,
}

fn each_bit(mask: u64) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(mask), |mask| Some(mask & mask.wrapping_sub(1)))
        .take_while(|mask| *mask != 0)
        .map(|mask| mask.trailing_zeros() as usize)
}

impl TermClasses {
    /// A characteristic set is a bit per predicate, folded into one word. The most telling ones each found a class,
    /// and the others join the nearest.
    fn of(snapshot: &Snapshot) -> Result<Self> {
        let mut sets = vec![0_u64; snapshot.id_bound() as usize];
        for (number, (_, table)) in snapshot.tables().enumerate() {
            table.terms(Side::Subject)?.iter().for_each(|term| sets[term.bits() as usize] |= 1 << (number % 64));
        }
        let mut subjects = HashMap::<u64, u64>::default();
        sets.iter().filter(|set| **set != 0).for_each(|set| *subjects.entry(*set).or_default() += 1);
        // Before there is a founder, each set is further away than any can be.
        let unplaced = |(bits, subjects)| CharacteristicSet { bits, subjects, class: REST, distance: u64::BITS + 1 };
        let mut distinct: Vec<CharacteristicSet> = subjects.into_iter().map(unplaced).collect();
        for class in 1..CLASSES as u8 {
            // As in k-means++, the next founder is the set that is worst served, by its subjects and its distance.
            let worst = distinct.iter().map(|set| (set.subjects * u64::from(set.distance.pow(2)), set.bits)).max();
            let Some((1.., founder)) = worst else { break };
            for set in &mut distinct {
                let to_founder = (set.bits ^ founder).count_ones();
                if to_founder < set.distance {
                    set.class = class;
                    set.distance = to_founder;
                }
            }
        }
        let class_of: HashMap<u64, u8> = distinct.into_iter().map(|set| (set.bits, set.class)).collect();
        let of: Vec<u8> = sets.into_iter().map(|set| class_of.get(&set).copied().unwrap_or(REST)).collect();
        let mut members = vec![Vec::new(); CLASSES];
        (0..)
            .zip(&of)
            .filter(|(_, class)| **class != REST)
            .for_each(|(id, class)| members[usize::from(*class)].push(TermId::from_bits(id)));
        let members = members.into_iter().map(IdSet::from_iter).collect();
        Ok(Self { of, members, unions: Mutex::new(LruCache::new(MAX_UNIONS)) })
    }

    #[inline]
    fn class(&self, term: TermId) -> usize {
        usize::try_from(term.bits()).ok().and_then(|id| self.of.get(id)).map_or(REST, |class| *class).into()
    }

    /// Counts the quads from each class to each, from the changes since `old` if those are few.
    fn link(&self, table: &Arc<Table>, old: Option<&ClassLinks>) -> Result<ClassLinks> {
        let run = table.by(Side::Subject);
        let mut effort = MAX_COMPARED;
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
        Ok(ClassLinks { table: Arc::clone(table), counts, reach })
    }
}

impl SummaryGraph {
    /// The memory that forming the classes takes for a moment. About a fifth of it stays.
    pub(crate) fn bytes_to_form(snapshot: &Snapshot) -> u64 {
        16 * snapshot.id_bound()
    }

    /// With no links yet.
    pub(crate) fn form(snapshot: &Snapshot) -> Result<Self> {
        Ok(Self { classes: Arc::new(TermClasses::of(snapshot)?), links: HashMap::default() })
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

    fn current(&self, snapshot: &Snapshot, predicate: TermId) -> Option<&Arc<ClassLinks>> {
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
            let relink = || self.classes.link(table, self.links.get(&predicate).map(Arc::as_ref)).map(Arc::new);
            links.insert(predicate, self.current(snapshot, predicate).cloned().map_or_else(relink, Ok)?);
        }
        Ok(Self { classes: Arc::clone(&self.classes), links })
    }

    /// Bounds each joined variable by the classes that it can be in, and tells if one can be in none.
    pub(crate) fn rewrites(self: Arc<Self>, snapshot: &Snapshot, join: &JoinGraph, rewrites: &mut Vec<Rewrite>) {
        let allowed = self.classes(snapshot, &join.pattern);
        if allowed.contains(&0) {
            rewrites.push(Rewrite::Unsatisfiable { statistics: NAME });
            return;
        }
        for (variable, classes) in allowed.into_iter().enumerate() {
            if join.incidences[variable].len() > 1
                && let Some(population) = self.population(classes).filter(|terms| *terms > 0)
            {
                let summary = Arc::clone(&self);
                let terms = Box::new(move || summary.members(classes));
                rewrites.push(Rewrite::Bound(TermBound { statistics: NAME, variable, population, terms }));
            }
        }
    }

    /// Takes from each variable the classes that lack a link which its patterns demand, until none is left to take.
    fn classes(&self, snapshot: &Snapshot, pattern: &JoinPattern) -> Vec<u64> {
        // A predicate that has changed since it was linked rules nothing out.
        let linked =
            pattern.triples.iter().filter_map(|triple| Some((triple.ends, self.current(snapshot, triple.predicate)?)));
        let linked: Vec<_> = linked.collect();
        let mut allowed = vec![u64::MAX; pattern.variables.len()];
        let mut is_settled = false;
        while !is_settled {
            is_settled = true;
            for (ends, links) in &linked {
                let [subjects, objects] = ends.map(|end| match end {
                    PatternTerm::Variable(variable) => allowed[variable as usize],
                    PatternTerm::Constant(term) => 1 << self.classes.class(term),
                });
                // The subjects' classes that reach an allowed object, and the objects' classes that they reach.
                let mut left = [0, 0];
                for class in each_bit(subjects) {
                    let reached = links.reach[class] & objects;
                    left = [left[0] | u64::from(reached != 0) << class, left[1] | reached];
                }
                for (end, left) in ends.iter().zip(left) {
                    if let PatternTerm::Variable(variable) = end {
                        is_settled &= std::mem::replace(&mut allowed[*variable as usize], left) == left;
                    }
                }
            }
        }
        allowed
    }

    /// How many terms the classes have, unless they include the rest, whose terms are not listed.
    fn population(&self, classes: u64) -> Option<u64> {
        (classes >> REST & 1 == 0).then(|| each_bit(classes).map(|class| self.classes.members[class].len()).sum())
    }

    fn members(&self, classes: u64) -> Arc<IdSet> {
        let union = || Arc::new(IdSet::union(each_bit(classes).map(|class| &self.classes.members[class])));
        Arc::clone(self.classes.unions.lock().get_or_insert(classes, union))
    }
}
