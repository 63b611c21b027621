//! Finds the one other node that can answer a query alone, if there is one.

use tropism_storage::Shards;

use crate::algebra::{LogicalNode, LogicalOp, VarOrTerm};
use crate::context::Context;
use crate::error::Result;

/// The shards whose quads a pattern can match, of `count` in all.
pub(crate) fn shards_read(pattern: &LogicalNode, count: usize) -> Shards {
    let of_node = |node: &LogicalNode| {
        let own = match &node.op {
            LogicalOp::Quad(quad) => match quad.ends[0] {
                VarOrTerm::Term(subject) if subject.is_in_dictionary() => Shards::one(subject.bits() as usize, count),
                // A term that is not in the dictionary is the subject of nothing.
                VarOrTerm::Term(_) => Shards::NONE,
                VarOrTerm::Var(_) => Shards::ALL,
            },
            LogicalOp::Path(_) => Shards::ALL,
            // Every holder of a shard knows all the named graphs.
            _ => Shards::NONE,
        };
        let tests = node.op.expressions().iter().flat_map(|expression| &expression.exists);
        own | tests.map(|test| shards_read(&test.node, count)).collect()
    };
    pattern.walk().map(of_node).collect()
}

/// A live node that holds all of `shards`, unless this one does.
pub(crate) fn sole_holder(shards: Shards, context: &Context<'_>) -> Result<Option<u64>> {
    let is_any_lacking = !(shards - context.snapshot.held()).is_empty();
    let Some(peers) = context.options.peers.as_ref().filter(|_| is_any_lacking) else { return Ok(None) };
    Ok(if let [(node, _)] = peers.cover(shards)?[..] { Some(node) } else { None })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::testing::people;
    use crate::testing::parsed;

    #[test]
    fn only_constant_subjects_confine_a_query_to_some_shards() {
        let store = people();
        let read = |pattern: &str| {
            let node = parsed(&format!("ASK {{ {pattern} }}")).lower(&store.context()).unwrap().node;
            shards_read(&node, store.snapshot.shards())
        };
        let both = read(":p1 :age ?n") | read(":p2 ?p ?o");
        assert_eq!(read(":p1 :age ?n").numbers(store.snapshot.shards()).count(), 1);
        assert_eq!(read(":p1 :age ?n OPTIONAL { :p2 :knows ?b } FILTER EXISTS { :nobody :age ?n }"), both);
        for anywhere in [":p1 :knows [ :age ?n ]", ":p1 :knows+ ?b", ":p1 :knows ?b BIND(EXISTS { ?b :age 1 } AS ?x)"] {
            assert_eq!(read(anywhere), Shards::ALL, "{anywhere}");
        }
    }
}
