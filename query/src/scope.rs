//! The set of graphs that a pattern reads.

use foldhash::HashSet;
use oxrdf::NamedNode;
use tropism_storage::term::encode;
use tropism_storage::{Snapshot, TermId};

use crate::derived::pattern::GraphScope;
use crate::error::Result;

/// A set of graphs. When a pattern reads several as one, a triple that is in more than one counts once.
#[derive(Clone)]
pub(crate) enum Scope {
    /// [`TermId::NONE`] is the store's default graph.
    One(TermId),
    Listed(HashSet<TermId>),
    AllNamed,
    All,
}

impl Scope {
    #[inline]
    pub(crate) fn contains(&self, graph: TermId) -> bool {
        match self {
            Self::One(one) => *one == graph,
            Self::Listed(graphs) => graphs.contains(&graph),
            Self::AllNamed => !graph.is_none(),
            Self::All => true,
        }
    }

    /// The same graphs, if a derived table could be over just those.
    pub(crate) fn as_graph_scope(&self) -> Option<GraphScope> {
        match self {
            Self::One(graph) => Some(GraphScope::One(*graph)),
            Self::All => Some(GraphScope::All),
            Self::Listed(_) | Self::AllNamed => None,
        }
    }

    /// The graphs among `names` that exist.
    pub(crate) fn of(snapshot: &Snapshot, names: &[NamedNode]) -> Result<Self> {
        let mut graphs = HashSet::default();
        for name in names {
            graphs.extend(snapshot.graph_named(&encode(name))?);
        }
        // One graph is tested by a comparison, and needs no merging of repeats.
        Ok(match graphs.iter().next() {
            Some(graph) if graphs.len() == 1 => Self::One(*graph),
            _ => Self::Listed(graphs),
        })
    }
}

/// The most quads for which the subjects of some graphs are listed in memory.
const MAX_LISTED: u64 = 1 << 22;

/// The pairs of predicate and subject in some named graphs, if listing them beats reading `otherwise` rows.
pub(crate) fn subjects_in(
    snapshot: &Snapshot,
    scope: &Scope,
    predicate: Option<TermId>,
    otherwise: u64,
) -> Result<Option<Vec<(TermId, TermId)>>> {
    let graphs: Vec<TermId> = match scope {
        // The directories know nothing of replicas.
        _ if predicate.is_some_and(|predicate| predicate.as_alias().is_some()) => return Ok(None),
        Scope::One(graph) if !graph.is_none() => vec![*graph],
        Scope::Listed(graphs) => graphs.iter().copied().collect(),
        _ => return Ok(None),
    };
    let mut quads = 0;
    for graph in &graphs {
        quads += snapshot.graph_size(*graph)?.unwrap_or(0);
    }
    if quads > MAX_LISTED.min(otherwise) {
        return Ok(None);
    }
    // The directory of graphs has a row of graph, predicate and subject, so its third column is the subject.
    let contents = snapshot.graph_contents();
    let mut pairs = Vec::new();
    for graph in graphs {
        let blocks = match predicate {
            Some(predicate) => contents.blocks_of_pair(graph, predicate),
            None => contents.blocks_of(graph),
        };
        for index in blocks {
            let block = contents.block(index)?;
            let rows = predicate.map_or_else(|| block.rows_of(graph), |predicate| block.rows_of_pair(graph, predicate));
            pairs.extend(rows.map(|row| (block.values()[row], block.graphs().at(row))));
        }
    }
    pairs.sort_unstable();
    pairs.dedup();
    Ok(Some(pairs))
}

/// How a pattern reads the graphs in its scope.
#[derive(Clone, Copy)]
pub(crate) enum GraphAccess<'s> {
    /// As one: a triple is found once, in whichever of them comes first.
    Merged(&'s Scope),
    /// Apart: a triple is found once for each graph that has it.
    Each(&'s Scope),
}

impl<'s> GraphAccess<'s> {
    pub(crate) fn scope(self) -> &'s Scope {
        let (Self::Merged(scope) | Self::Each(scope)) = self;
        scope
    }
}

/// A query's dataset, with its graphs as ids.
#[derive(Clone)]
pub(crate) struct DatasetScopes {
    /// The graphs that are merged into the default graph.
    pub default: Scope,
    /// The graphs that `GRAPH` ranges over.
    pub named: Scope,
}
