//! What the indexes offer for the conditions on a join's variables.

use tropism_storage::{Side, Snapshot};

use crate::algebra::{LogicalNode, QuadPattern, Var, VarOrTerm};
use crate::derived::{Candidates, End, PlanPart, Rewrite, Search};
use crate::error::Result;
use crate::plan::conditions::{Clause, TermDemand, TermTest};
use crate::plan::planning::Planning;
use crate::value::value_key::ValueRange;

/// The pattern whose index is asked about a variable.
#[derive(Clone, Copy)]
pub(in crate::plan) struct Occurrence {
    pub end: End,
    /// The pattern's subject, unless that is a constant.
    pub subject: Option<Var>,
    /// How many rows its predicate has.
    pub rows: u64,
    /// About how many distinct terms the end has.
    pub terms: u64,
}

impl Occurrence {
    /// One of the variable's occurrences in `quads`, which does not depend on their order. An object is preferred,
    /// since a literal can be nowhere else, and then the smallest table.
    pub(in crate::plan) fn of(var: Var, quads: &[QuadPattern], snapshot: &Snapshot) -> Option<Self> {
        let occurrences = quads.iter().flat_map(|quad| Side::BOTH.map(|side| (quad, side)));
        let usable = occurrences.filter_map(|(quad, side)| {
            // A replica has other nodes' rows, which this node's indexes lack.
            let predicate = quad.predicate.term().filter(|predicate| predicate.is_in_dictionary())?;
            if quad.ends[side as usize] != VarOrTerm::Var(var) {
                return None;
            }
            let table = snapshot.table(predicate)?;
            let end = End { predicate, side };
            Some(Self { end, subject: quad.ends[0].var(), rows: table.rows(), terms: table.distinct(side) })
        });
        usable.min_by_key(|occurrence| (occurrence.end.side != Side::Object, occurrence.rows, occurrence.end))
    }
}

/// An index's candidates, which are terms at an end of `occurrence`'s pattern.
pub(super) struct IndexListing {
    pub candidates: Candidates,
    pub occurrence: Occurrence,
    /// The variable at that end.
    pub var: Var,
}

impl IndexListing {
    /// About the share of the end's terms that are candidates.
    pub(super) fn share(&self) -> f64 {
        self.candidates.population as f64 / self.occurrence.terms.max(1) as f64
    }
}

/// A condition that indexes could search for.
pub(super) struct IndexOffer<'a> {
    /// What adaptation is told, if the condition would be tested on many rows.
    pub searches: Vec<Search>,
    pub operator: Option<&'a LogicalNode>,
    /// The variables that the condition tests.
    pub tested: Vec<Var>,
    /// Every solution is among the candidates of one of these. It is empty unless all the indexes exist.
    pub listings: Vec<IndexListing>,
}

impl IndexOffer<'_> {
    /// About how many rows of their patterns the candidates have.
    pub(super) fn rows(&self) -> f64 {
        self.listings.iter().map(|listing| listing.share() * listing.occurrence.rows as f64).sum()
    }
}

/// A test of a variable that a pattern of the join binds.
struct LocatedTest<'c, 'a> {
    test: &'c TermTest,
    occurrence: Occurrence,
    operator: Option<&'a LogicalNode>,
}

impl LocatedTest<'_, '_> {
    /// `None` for a test that needs no index.
    fn search(&self) -> Option<Search> {
        match self.test.demand {
            TermDemand::Text(_) => Some(Search::Text(self.occurrence.end)),
            TermDemand::Ranges(_) => Some(Search::Order(self.occurrence.end)),
            TermDemand::Terms { .. } | TermDemand::Kinds(_) => None,
        }
    }

    /// Its ranges, if they could be a side of a box.
    fn side_of_box(&self) -> Option<&[ValueRange]> {
        let is_attribute = self.occurrence.end.side == Side::Object && self.occurrence.subject.is_some();
        match &self.test.demand {
            TermDemand::Ranges(ranges) if is_attribute => Some(ranges),
            _ => None,
        }
    }

    fn listing(&self, planning: &Planning<'_>) -> Result<Option<IndexListing>> {
        let end = self.occurrence.end;
        let part = match &self.test.demand {
            TermDemand::Text(condition) => PlanPart::Text { end, condition },
            TermDemand::Ranges(ranges) => PlanPart::Order { end, ranges },
            TermDemand::Terms { .. } | TermDemand::Kinds(_) => return Ok(None),
        };
        let listing = |candidates| IndexListing { candidates, occurrence: self.occurrence, var: self.test.var };
        Ok(candidates_for(part, planning)?.map(listing))
    }
}

fn candidates_for(part: PlanPart<'_>, planning: &Planning<'_>) -> Result<Option<Candidates>> {
    for rewrite in planning.rewrites(part) {
        match rewrite {
            Rewrite::Candidates(candidates) => return Ok(Some(candidates)),
            Rewrite::Ordered(terms) => return Ok(Some(terms.into_candidates()?)),
            _ => {}
        }
    }
    Ok(None)
}

/// An offer for each of `clauses` whose variables `quads` bind, and for each box that two of them make.
pub(super) fn offers_for<'a>(
    clauses: &[Clause<'a>],
    quads: &[QuadPattern],
    planning: &Planning<'_>,
) -> Result<Vec<IndexOffer<'a>>> {
    let mut offers = Vec::new();
    let mut single = Vec::new();
    for Clause { tests, operator } in clauses {
        let located = tests.iter().map(|test| {
            let occurrence = Occurrence::of(test.var, quads, planning.context.snapshot)?;
            Some(LocatedTest { test, occurrence, operator: *operator }).filter(|located| located.search().is_some())
        });
        match located.collect::<Option<Vec<_>>>() {
            Some(located) if located.len() == 1 => single.extend(located),
            // The alternatives can be united only as sets of one variable, which is the subject that they share.
            Some(located) if located.iter().all(|one| shares_subject(one, &located[0])) => {
                offers.push(union_offer(&located, planning)?);
            }
            _ => {}
        }
    }
    let mut boxed = Vec::new();
    while let Some(pair) = best_box(&single, &boxed) {
        offers.extend(box_offer(pair.map(|index| &single[index]), planning)?);
        boxed.extend(pair);
    }
    for (index, located) in single.iter().enumerate() {
        let mut offer = union_offer(std::slice::from_ref(located), planning)?;
        // The box speaks for its sides. An index that either has all the same is still weighed.
        if boxed.contains(&index) {
            offer.searches.clear();
        }
        offers.push(offer);
    }
    Ok(offers)
}

fn shares_subject(one: &LocatedTest<'_, '_>, other: &LocatedTest<'_, '_>) -> bool {
    one.occurrence.subject.is_some() && one.occurrence.subject == other.occurrence.subject
}

fn union_offer<'a>(tests: &[LocatedTest<'_, 'a>], planning: &Planning<'_>) -> Result<IndexOffer<'a>> {
    let listings = tests.iter().map(|located| located.listing(planning)).collect::<Result<Option<Vec<_>>>>()?;
    Ok(IndexOffer {
        searches: tests.iter().filter_map(LocatedTest::search).collect(),
        operator: tests.first().and_then(|located| located.operator),
        tested: tests.iter().map(|located| located.test.var).collect(),
        listings: listings.unwrap_or_default(),
    })
}

/// The indexes of two ranges on one subject that are not `taken`, the lesser predicate first.
fn best_box(tests: &[LocatedTest<'_, '_>], taken: &[usize]) -> Option<[usize; 2]> {
    let free = || (0..tests.len()).filter(|index| !taken.contains(index) && tests[*index].side_of_box().is_some());
    let pairs = free().flat_map(|first| free().map(move |second| [first, second]));
    let is_box = |&[first, second]: &[usize; 2]| {
        shares_subject(&tests[first], &tests[second]) && tests[first].occurrence.end < tests[second].occurrence.end
    };
    // Of three ranges, the two coordinates of a point are those whose predicates come together.
    pairs.filter(is_box).min_by_key(|pair| {
        let [first, second] = pair.map(|index| tests[index].occurrence);
        let open_sides = pair.iter().filter(|index| !tests[**index].side_of_box().is_some_and(ValueRange::are_bounded));
        (open_sides.count(), first.rows.abs_diff(second.rows), first.end, second.end)
    })
}

fn box_offer<'a>(sides: [&LocatedTest<'_, 'a>; 2], planning: &Planning<'_>) -> Result<Option<IndexOffer<'a>>> {
    let [first, _] = sides;
    let (Some(subject), [Some(x), Some(y)]) = (first.occurrence.subject, sides.map(LocatedTest::side_of_box)) else {
        return Ok(None);
    };
    let predicates = sides.map(|side| side.occurrence.end.predicate);
    // Its candidates are subjects.
    let occurrence =
        Occurrence { end: first.occurrence.end.opposite(), terms: first.occurrence.rows, ..first.occurrence };
    let candidates = candidates_for(PlanPart::Box { predicates, ranges: [x, y] }, planning)?;
    Ok(Some(IndexOffer {
        searches: vec![Search::Box(predicates)],
        operator: first.operator,
        tested: sides.iter().map(|side| side.test.var).collect(),
        listings: Vec::from_iter(candidates.map(|candidates| IndexListing { candidates, occurrence, var: subject })),
    }))
}
