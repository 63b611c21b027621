//! The groups that together answer a shape.
//!
//! The shape is laid out as a tree from where its evaluation starts: its most selective constant, or a variable that
//! is given. Each variable that the answer needs becomes the centre of a group whose key is its parent. Everything
//! below a centre restricts it, so no row of any group is a dead end, and what nobody reads is kept only as a count.

use tropism_query::{End, GraphScope, Incidence, JoinPattern, Usage};
use tropism_storage::Snapshot;

use super::definition::{Group, GroupColumn, Holds};
use crate::kind::{Coverage, Proposal};
use crate::tree::TreeEdge;

/// Where the evaluation of a shape starts.
struct TreeRoot {
    variable: usize,
    /// Where it is in the pattern with the constant that leads to it, if one does.
    entry: Option<Incidence>,
}

/// The groups come in the order in which a plan scans them.
pub(super) fn propose(pattern: &JoinPattern, snapshot: &Snapshot) -> Option<Proposal<Group>> {
    let graphs = pattern.graphs?;
    let degree = |variable: &usize| pattern.incidences(*variable).count();
    let variables = 0..pattern.variables.len();
    let given = variables.clone().filter(|variable| pattern.variables[*variable] == Usage::Given).max_by_key(degree);
    let start = given.map(|variable| TreeRoot { variable, entry: None }).or_else(|| beside_constant(pattern, snapshot));
    // With nowhere to start, a plan scans the first group whole, and semi-joins may do better.
    let coverage = if start.is_some() { Coverage::Whole } else { Coverage::Part };
    let root = match start {
        Some(root) => root,
        None if pattern.triples.len() == 2 => return None,
        None => TreeRoot { variable: variables.max_by_key(degree)?, entry: None },
    };
    let edges = TreeEdge::all_from(pattern, root.variable, root.entry.map(|entry| entry.edge));
    let mut groups = Vec::new();
    add_groups(pattern, graphs, root.entry.map(|entry| pattern.end(entry)), &edges, &mut groups);
    // Read by its centre, a group whose columns only restrict would stand in for no pattern.
    groups.retain(|group| group.key.is_some() || group.columns.iter().any(|column| column.holds != Holds::Nothing));
    (!groups.is_empty()).then_some(Proposal { parts: groups.len(), definitions: groups, coverage })
}

/// The variable next to the most selective constant.
fn beside_constant(pattern: &JoinPattern, snapshot: &Snapshot) -> Option<TreeRoot> {
    let all = (0..pattern.variables.len()).flat_map(|variable| pattern.incidences(variable));
    let rank = |incidence: &Incidence| {
        let constant = incidence.opposite();
        let table = snapshot.table(pattern.end(constant).predicate);
        let rows_per_term = table.map_or(0, |table| table.rows() / table.distinct(constant.side).max(1));
        // A constant that varies can be served only as a key, while a dominant one can be a part of the definition.
        let is_dominant = pattern.term(constant).constant().is_some();
        (is_dominant, rows_per_term)
    };
    let entry = all.filter(|incidence| !pattern.is_open(*incidence)).min_by_key(rank)?;
    Some(TreeRoot { variable: pattern.term(entry).variable()?, entry: Some(entry) })
}

fn holds(edge: &TreeEdge, pattern: &JoinPattern) -> Holds {
    match &edge.below {
        _ if edge.far.variable().is_none() => Holds::Nothing,
        _ if edge.is_countable(pattern) => Holds::Count,
        Some(below) if below.is_empty() => Holds::Values,
        // The far variable has patterns of its own, and becomes the centre of another group.
        _ => Holds::Nothing,
    }
}

/// Adds the group for a variable with these edges, and then those below it.
fn add_groups(
    pattern: &JoinPattern,
    graphs: GraphScope,
    key: Option<End>,
    edges: &[TreeEdge],
    groups: &mut Vec<Group>,
) {
    let mut columns: Vec<GroupColumn> =
        edges.iter().map(|edge| GroupColumn { holds: holds(edge, pattern), branch: edge.branch() }).collect();
    columns.sort();
    if !columns.is_empty() {
        groups.push(Group { graphs, key, columns });
    }
    for edge in edges.iter().filter(|edge| holds(edge, pattern) == Holds::Nothing) {
        add_groups(pattern, graphs, Some(edge.end.opposite()), edge.below.as_deref().unwrap_or_default(), groups);
    }
}
