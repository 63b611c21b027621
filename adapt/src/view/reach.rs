//! Follows changed triples through a view's patterns, to the terms that the changed solutions can have elsewhere.
//!
//! From each changed pattern it takes a shortest route to the target, and reads only the later version. That is enough
//! for deletions too. If a solution has lost several triples, then the route from the one nearest to the target is whole.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tropism_query::{End, Hop, Lineage, Link, LinkEnd, Peers, SelectedKeys, Selection};
use tropism_storage::{IdSet, RowChange, Side, Snapshot, TermId};

use super::table::Parameter;
use crate::kind::{BuildError, Effort, Inputs};

pub(super) type Terms = HashSet<TermId>;

/// One link, crossed from one of its ends to the other.
#[derive(Clone, Copy)]
struct Crossing<'a> {
    link: &'a Link,
    /// The index of the end that it arrives at.
    to: usize,
}

impl Crossing<'_> {
    /// The link's steps in this direction, each by the side that it leaves from.
    fn steps(self) -> impl Iterator<Item = End> {
        self.link.steps.iter().map(move |step| if self.to == 1 { *step } else { step.opposite() })
    }
}

/// The writes between two versions, as one view sees them.
pub(super) struct Reach<'a> {
    pub lineage: &'a Lineage,
    pub parameters: &'a [Parameter],
    /// By predicate, with subjects as keys.
    pub changes: &'a HashMap<TermId, Vec<RowChange>>,
    /// The later version, its tables on this node, and the way to the rest of them.
    pub snapshot: &'a Snapshot,
    pub tables: &'a Inputs,
    pub peers: Option<&'a dyn Peers>,
}

impl Reach<'_> {
    /// Whether any changed triple can match one of the patterns.
    pub(super) fn has_changes(&self) -> bool {
        self.lineage.links.iter().any(|link| !self.changed_terms(Crossing { link, to: 0 }).is_empty())
    }

    /// The terms that a changed solution can have at `targets`, which are all one term in it. `None` is any term.
    pub(super) fn terms_at(&self, targets: &[LinkEnd], effort: &mut Effort) -> Result<Option<Terms>, BuildError> {
        let mut reached = Terms::default();
        for link in &self.lineage.links {
            if self.changed_terms(Crossing { link, to: 0 }).is_empty() {
                continue;
            }
            let Some(route) = self.route(link, targets) else { return Ok(None) };
            let mut terms = Terms::default();
            for (index, crossing) in route.into_iter().enumerate() {
                // The changed triples themselves make the first step.
                if index == 0 {
                    terms = self.changed_terms(crossing);
                }
                if crossing.link.is_path {
                    terms = self.closure(terms, crossing, effort)?;
                } else if index > 0 && !crossing.link.steps.is_empty() {
                    terms = self.step(&terms, crossing, effort)?;
                }
            }
            reached.extend(terms);
        }
        Ok(Some(reached))
    }

    /// The terms at which the changed triples of a link arrive.
    fn changed_terms(&self, crossing: Crossing<'_>) -> Terms {
        let link = crossing.link;
        let constant = |end: LinkEnd| self.parameters.iter().find(|own| own.ends().contains(&end))?.constant;
        // A triple in the middle of a path need not have the terms at the path's ends.
        let constants = link.ends.map(|end| if link.is_path { None } else { constant(end) });
        let mut terms = Terms::default();
        for step in crossing.steps() {
            for RowChange { row, .. } in self.changes.get(&step.predicate).into_iter().flatten() {
                let fits =
                    constants.iter().zip([row.key, row.value]).all(|(own, term)| own.is_none_or(|own| own == term));
                if fits {
                    terms.insert(if step.side == Side::Subject { row.value } else { row.key });
                }
            }
        }
        terms
    }

    /// The shortest way to a target that starts by crossing `start`, over links that must match wherever that does.
    fn route<'l>(&'l self, start: &'l Link, targets: &[LinkEnd]) -> Option<Vec<Crossing<'l>>> {
        let scopes = Vec::from_iter(std::iter::successors(Some(start.scope), |scope| self.lineage.parents[*scope]));
        let mut routes = VecDeque::from([0, 1].map(|to| vec![Crossing { link: start, to }]));
        let mut visited = HashSet::from_iter(start.ends);
        while let Some(route) = routes.pop_front() {
            let last = route.last()?;
            let here = last.link.ends[last.to];
            if targets.contains(&here) {
                return Some(route);
            }
            for link in self.lineage.links.iter().filter(|link| scopes.contains(&link.scope)) {
                for to in [0, 1] {
                    if link.ends[1 - to] == here && visited.insert(link.ends[to]) {
                        routes.push_back([&route[..], &[Crossing { link, to }]].concat());
                    }
                }
            }
        }
        None
    }

    /// `terms`, and all that any number of steps lead to from them.
    fn closure(&self, mut terms: Terms, crossing: Crossing<'_>, effort: &mut Effort) -> Result<Terms, BuildError> {
        let mut frontier = terms.clone();
        while !frontier.is_empty() {
            frontier = self.step(&frontier, crossing, effort)?;
            frontier.retain(|term| terms.insert(*term));
        }
        Ok(terms)
    }

    /// The terms that one step leads to, in any graph.
    fn step(&self, terms: &Terms, crossing: Crossing<'_>, effort: &mut Effort) -> Result<Terms, BuildError> {
        let mut reached = Terms::default();
        for end in crossing.steps().filter(|end| end.predicate.is_in_dictionary() && !terms.is_empty()) {
            let Some(peers) = self.peers else {
                for term in terms {
                    self.tables.rows(end, *term, effort, |row| _ = reached.insert(row.value))?;
                }
                continue;
            };
            // The other nodes are sent a bitmap, which cannot hold an inline literal.
            let listed = Arc::new(terms.iter().copied().filter(|term| term.is_in_dictionary()).collect::<IdSet>());
            let has_inline = end.side == Side::Object && listed.len() < terms.len() as u64;
            let keys = if has_inline { SelectedKeys::ListedOrInline(listed) } else { SelectedKeys::Listed(listed) };
            let selection = Selection { hop: Hop { end, constant: None }, keys };
            for row in selection.rows(self.snapshot, peers, end.side, &effort.cancellation())? {
                let row = row?;
                effort.spend(1)?;
                reached.extend(terms.contains(&row.key).then_some(row.value));
            }
        }
        Ok(reached)
    }
}
