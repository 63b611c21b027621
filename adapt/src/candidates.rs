//! The tables that would serve a shape.
//!
//! The shape is laid out as a tree from where its evaluation starts: its most selective constant, or a variable that
//! is given. Each variable that the answer needs becomes the centre of a group whose key is its parent. Everything
//! below a centre restricts it, so no row of any group is a dead end, and what nobody reads is kept only as a count.

use std::sync::Arc;

use tropism_query::{Branch, Column, Correlation, End, GraphScope, Holds, Node, Pattern, Star, Usage};
use tropism_storage::{Side, Snapshot, TermId};

use crate::monitor::{Join, joins};
use crate::table::Definition;

/// A branch follows at most this many patterns, since a change at its tip must be traced back along them.
const MOST_HOPS: usize = 5;

/// A triple, and one of its sides.
type Place = (usize, Side);

/// One way out of a variable in the tree.
struct Limb {
    end: End,
    far: Node,
    /// The ways out of the far variable, unless the tree reaches it elsewhere or goes no further.
    below: Option<Vec<Limb>>,
}

struct Layout<'a> {
    pattern: &'a Pattern,
    /// By variable, the triple through which the tree reaches it.
    parents: Vec<Option<usize>>,
}

fn places(pattern: &Pattern, variable: u32) -> impl Iterator<Item = Place> {
    let all = (0..pattern.triples.len()).flat_map(|triple| Side::BOTH.map(|side| (triple, side)));
    all.filter(move |(triple, side)| pattern.triples[*triple].ends[*side as usize] == Node::Variable(variable))
}

fn end(pattern: &Pattern, (triple, side): Place) -> End {
    End { predicate: pattern.triples[triple].predicate, side }
}

fn far(pattern: &Pattern, (triple, side): Place) -> Node {
    pattern.triples[triple].ends[side.other() as usize]
}

impl<'a> Layout<'a> {
    /// The ways out of `root` other than the triple `entry`.
    fn limbs(pattern: &'a Pattern, root: u32, entry: Option<usize>) -> Vec<Limb> {
        let mut parents = vec![None; pattern.variables.len()];
        let mut queue = std::collections::VecDeque::from([root]);
        while let Some(variable) = queue.pop_front() {
            for place in places(pattern, variable).filter(|place| Some(place.0) != entry) {
                if let Node::Variable(next) = far(pattern, place)
                    && next != root
                    && parents[next as usize].is_none()
                {
                    parents[next as usize] = Some(place.0);
                    queue.push_back(next);
                }
            }
        }
        Self { pattern, parents }.below(root, entry, 1)
    }

    fn below(&self, variable: u32, entry: Option<usize>, hop: usize) -> Vec<Limb> {
        let limb = |place: Place| {
            let end = end(self.pattern, place);
            let far = far(self.pattern, place);
            let below = match far {
                Node::Variable(next) if self.parents[next as usize] == Some(place.0) => {
                    Some(self.below(next, Some(place.0), hop + 1)).filter(|below| below.is_empty() || hop < MOST_HOPS)
                }
                _ => None,
            };
            Limb { end, far, below }
        };
        places(self.pattern, variable).filter(|place| Some(place.0) != entry).map(limb).collect()
    }
}

impl Limb {
    fn constant(&self) -> Option<TermId> {
        if let Node::Constant(term) = self.far { Some(term).filter(|term| !term.is_none()) } else { None }
    }

    fn branch(&self) -> Branch {
        let mut beyond: Vec<Branch> = self.below.iter().flatten().map(Self::branch).collect();
        beyond.sort();
        Branch { end: self.end, constant: self.constant(), beyond }
    }

    /// Whether all that a query can want of it is the number of its matches.
    fn is_countable(&self, pattern: &Pattern) -> bool {
        match (self.far, &self.below) {
            (Node::Constant(_), _) => self.constant().is_some(),
            (Node::Variable(far), Some(below)) => {
                pattern.variables[far as usize] == Usage::Private && below.iter().all(|limb| limb.is_countable(pattern))
            }
            (Node::Variable(_), None) => false,
        }
    }
}

/// Adds the group for a variable with these limbs, and then those below it.
fn add_stars(pattern: &Pattern, graphs: GraphScope, key: Option<End>, limbs: &[Limb], stars: &mut Vec<Definition>) {
    let holds = |limb: &Limb| match &limb.below {
        _ if matches!(limb.far, Node::Constant(_)) => Holds::Nothing,
        _ if limb.is_countable(pattern) => Holds::Count,
        Some(below) if below.is_empty() => Holds::Values,
        _ => Holds::Nothing,
    };
    let mut columns: Vec<Column> =
        limbs.iter().map(|limb| Column { holds: holds(limb), branch: limb.branch() }).collect();
    columns.sort();
    if !columns.is_empty() {
        stars.push(Definition::Group(Arc::new(Star { graphs, key, columns })));
    }
    for limb in limbs.iter().filter(|limb| holds(limb) == Holds::Nothing) {
        let key = End { side: limb.end.side.other(), ..limb.end };
        add_stars(pattern, graphs, Some(key), limb.below.as_deref().unwrap_or_default(), stars);
    }
}

/// The variable next to the most selective constant, and its place in that triple.
fn beside_constant(pattern: &Pattern, snapshot: &Snapshot) -> Option<(u32, Place)> {
    let all = (0..pattern.variables.len() as u32)
        .flat_map(|variable| places(pattern, variable).map(move |place| (variable, place)));
    // A lifted constant can be served only as a key, while a dominant one can also be a part of the definition.
    let rank = |(_, place): &(u32, Place)| {
        let table = snapshot.table(pattern.triples[place.0].predicate);
        let rows = table.map_or(0, |table| table.rows() / table.distinct(place.1.other()).max(1));
        (far(pattern, *place) != Node::Constant(TermId::NONE), rows)
    };
    all.filter(|(_, place)| matches!(far(pattern, *place), Node::Constant(_))).min_by_key(rank)
}

/// Whether evaluation has somewhere to start other than a whole table.
pub(crate) fn has_entry(pattern: &Pattern) -> bool {
    let mut ends = pattern.triples.iter().flat_map(|triple| triple.ends);
    pattern.variables.contains(&Usage::Given) || ends.any(|end| matches!(end, Node::Constant(_)))
}

/// The groups that together answer the pattern, the first to be scanned first.
pub(crate) fn groups(pattern: &Pattern, snapshot: &Snapshot) -> Vec<Definition> {
    let (Some(graphs), mut stars) = (pattern.graphs, Vec::new()) else { return Vec::new() };
    let variables = || 0..pattern.variables.len() as u32;
    let degree = |variable: &u32| places(pattern, *variable).count();
    let given = variables().filter(|variable| pattern.variables[*variable as usize] == Usage::Given).max_by_key(degree);
    let (root, entry) = match (given, beside_constant(pattern, snapshot)) {
        (Some(given), _) => (given, None),
        (None, Some((root, place))) => (root, Some(place)),
        // Two patterns with nothing to start from are what ExtVP is for.
        (None, None) if pattern.triples.len() == 2 => return stars,
        (None, None) => (variables().max_by_key(degree).unwrap_or(0), None),
    };
    let limbs = Layout::limbs(pattern, root, entry.map(|place| place.0));
    add_stars(pattern, graphs, entry.map(|place| end(pattern, place)), &limbs, &mut stars);
    // Read by its centre, a group whose columns only restrict would stand in for no pattern.
    stars.retain(|star| {
        !matches!(star, Definition::Group(star) if star.key.is_none() && star.columns.iter().all(|column| column.holds == Holds::Nothing))
    });
    stars
}

pub(crate) fn reduction((reduced, by): Join) -> Definition {
    Definition::ExtVp(Arc::new(Correlation { reduced, by: Branch::leaf(by) }))
}

/// The ExtVP table of each join.
pub(crate) fn reductions(pattern: &Pattern) -> Vec<Definition> {
    joins(pattern).into_iter().map(reduction).collect()
}

/// The ExtVP tables that reduce a triple by all that lies behind one of its neighbours, dominant constants included.
pub(crate) fn far_reductions(pattern: &Pattern) -> Vec<Definition> {
    let mut found = Vec::new();
    for variable in 0..pattern.variables.len() as u32 {
        for place in places(pattern, variable).filter(|place| matches!(far(pattern, *place), Node::Variable(_))) {
            let branches = Layout::limbs(pattern, variable, Some(place.0)).into_iter().map(|limb| limb.branch());
            let join = |by| Definition::ExtVp(Arc::new(Correlation { reduced: end(pattern, place), by }));
            found.extend(branches.filter(|by| !by.is_leaf()).map(join));
        }
    }
    found
}
