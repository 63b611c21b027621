//! Writes the chosen way through a query graph as steps.

use tropism_storage::Side;

use super::chain::{ChainStep, LastStep};
use super::graph::{FringeEdge, QueryGraph, Traversal, VertexRole};
use super::order::VertexBinding;
use crate::plan::builder::PlanBuilder;
use crate::plan::join_order::DomainHint;
use crate::plan::physical::{Evidence, Op, Probe};

/// A leaf is bound early only if the rows then grow by more than this, since its column is carried through the rest.
const EARLY_LEAF_GROWTH: f64 = 4.0;

pub(super) struct StepWriter<'w, 'a> {
    pub builder: &'w mut PlanBuilder<'a>,
    /// The ids of the derived tables that the plan reads.
    pub used: &'w mut Vec<u64>,
}

impl<'a> StepWriter<'_, 'a> {
    pub(super) fn empty(&mut self, evidence: Evidence) {
        self.builder.rows = 0.0;
        self.push(Op::Empty(evidence));
    }

    /// Binds the searched vertices as `bindings` say, and then the leaves.
    pub(super) fn table_join(&mut self, graph: &QueryGraph, bindings: &[VertexBinding]) {
        let mut bound = graph.given();
        self.test_input(graph, &bound);
        let (mut counted, mut leaves): (Vec<_>, Vec<_>) =
            graph.fringe().into_iter().partition(|edge| graph.vertices[edge.vertex].role == VertexRole::Counted);
        for at in 0..=bindings.len() {
            // A pattern is counted where the rows are fewest, once its other end is bound.
            if bindings[at..].iter().all(|later| later.rows > self.builder.rows) {
                let is_ready = |edge: &mut FringeEdge| graph.start_of(edge.traversal).is_none_or(|start| bound[start]);
                for edge in counted.extract_if(.., is_ready) {
                    self.push(Op::Count(graph.probe(edge.traversal)));
                }
            }
            // So is a leaf that adds no rows looked up, if a later step multiplies them.
            let rows = self.builder.rows;
            if at < bindings.len() && bindings[at..].iter().all(|later| later.rows > EARLY_LEAF_GROWTH * rows) {
                let is_ready = |edge: &mut FringeEdge| {
                    edge.growth <= 1.0 && graph.start_of(edge.traversal).is_some_and(|start| bound[start])
                };
                for FringeEdge { vertex, .. } in Vec::from_iter(leaves.extract_if(.., is_ready)) {
                    self.bind_vertex(graph, VertexBinding { vertex, is_seed: false, rows }, &mut bound);
                }
            }
            if let Some(binding) = bindings.get(at) {
                self.bind_vertex(graph, *binding, &mut bound);
            }
        }
        for FringeEdge { vertex, traversal, .. } in leaves {
            let rows = self.builder.rows * graph.fanout(traversal);
            self.bind_vertex(graph, VertexBinding { vertex, is_seed: false, rows }, &mut bound);
        }
    }

    /// Drops rows before any are added: by the domains of the `given` vertices, and by the edges between them.
    fn test_input(&mut self, graph: &QueryGraph, given: &[bool]) {
        for (index, vertex) in graph.vertices.iter().enumerate().filter(|(index, _)| given[*index]) {
            let sets = graph.constraints(index, &[]);
            if !sets.is_empty() {
                self.push(Op::Member { var: vertex.var, sets });
            }
        }
        for (index, edge) in graph.edges.iter().enumerate() {
            if !edge.is_absorbed && edge.vertices.iter().flatten().all(|vertex| given[*vertex]) {
                // A key that stays the same for many rows keeps its block in the processor's cache.
                let is_object_steadier = edge.ends[1].var().is_some() && edge.ends[0].var() == self.builder.latest;
                let from = if is_object_steadier { Side::Object } else { Side::Subject };
                self.check(graph, Traversal { edge: index, from });
            }
        }
    }

    fn check(&mut self, graph: &QueryGraph, traversal: Traversal) {
        self.push(Op::Check { probe: graph.probe(traversal), value: graph.target_of(traversal) });
    }

    fn bind_vertex(&mut self, graph: &QueryGraph, binding: VertexBinding, bound: &mut [bool]) {
        let vertex = &graph.vertices[binding.vertex];
        // The narrowest edge goes first, and leaves the others the fewest values.
        let mut traversals: Vec<Traversal> = graph.traversals_to(binding.vertex, |other| bound[other]).collect();
        traversals.sort_by(|a, b| graph.fanout(*a).total_cmp(&graph.fanout(*b)));
        if binding.is_seed {
            self.builder.rows *= vertex.size;
            let sets = vertex.domain.iter().map(|set| set.constraint.clone()).collect();
            self.push(Op::Seed { var: vertex.var, sets });
            for traversal in traversals {
                self.builder.rows = binding.rows;
                self.check(graph, traversal);
            }
        } else {
            self.builder.rows = binding.rows;
            let probes = traversals.iter().map(|traversal| graph.probe(*traversal)).collect();
            self.push(Op::Expand { var: vertex.var, probes, sets: graph.constraints(binding.vertex, &traversals) });
        }
        bound[binding.vertex] = true;
        self.builder.bind([vertex.var]);
        self.builder.apply_cheap_filters();
    }

    pub(super) fn chain(&mut self, steps: Vec<ChainStep<'a>>) {
        for ChainStep { op, rows } in steps {
            self.chain_step(op, rows);
        }
    }

    pub(super) fn end_of_chain(&mut self, steps: Vec<LastStep<'a>>) {
        let before = self.builder.rows;
        for LastStep { op, growth } in steps {
            self.chain_step(op, before * growth);
        }
    }

    /// Tests the sets that stand in for a path, of which a chain knows nothing.
    pub(super) fn required_sets(&mut self, hints: &[DomainHint]) {
        for hint in hints.iter().filter(|hint| hint.is_required) {
            self.push(Op::Member { var: hint.var, sets: vec![hint.constraint.clone()] });
        }
    }

    /// Adds a step of a chain, and the filters that were waiting for its variables.
    fn chain_step(&mut self, op: Op<'a>, rows: f64) {
        self.builder.rows = rows;
        match &op {
            Op::Scan { read, .. } => self.builder.bind(read.key.var().into_iter().chain([read.centre])),
            Op::Cells { var, .. } | Op::Expand { var, .. } => self.builder.bind([*var]),
            _ => {}
        }
        self.push(op);
        self.builder.apply_cheap_filters();
    }

    /// Adds a step, and reports the derived tables that it reads.
    fn push(&mut self, op: Op<'a>) {
        let of_probe = |probe: &Probe| probe.access.derived_id();
        match &op {
            Op::Empty(evidence) => self.used.extend(evidence.derived_ids()),
            Op::Seed { sets, .. } | Op::Member { sets, .. } => {
                self.used.extend(sets.iter().flat_map(|set| set.evidence.derived_ids()))
            }
            Op::Expand { probes, sets, .. } => {
                self.used.extend(probes.iter().filter_map(of_probe));
                self.used.extend(sets.iter().flat_map(|set| set.evidence.derived_ids()));
            }
            Op::Check { probe, .. } | Op::Count(probe) => self.used.extend(of_probe(probe)),
            // Cells are read only after a scan of the same table.
            Op::Scan { read, .. } => self.used.push(read.table.id),
            _ => {}
        }
        self.builder.push(op);
    }
}
