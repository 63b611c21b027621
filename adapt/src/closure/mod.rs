//! Closures: what a repeated step leads to from each term, stored in both directions.
//!
//! It serves `p+` and `p*`, where `p` may have alternatives, inverses and sequences. The `table` has a row for each
//! pair, so the terms below a constant are one cached bitmap, and their number is known without reading them. A large
//! cycle would have a pair for every two of its terms, so those share one list. `patch` follows writes, by the same
//! `search` that builds it. In a cluster it is built on the `gathered` edges of all shards.

mod gathered;
mod patch;
mod search;
mod table;

use std::sync::Arc;

use gathered::GatheredEdges;
use patch::ClosurePatch;
use table::ClosureRuns;
use tropism_query::{
    End, GraphScope, JoinPattern, PlanPart, RepeatedStep, Rewrite, Search, StoredClosure, TermNamer, Usage,
};
use tropism_storage::{Derived, Result, Shards, Side, Snapshot, TermId, Version, WireFormat};

use crate::cluster::ReadView;
use crate::indexing::sorted_set;
use crate::kind::{
    Advance, Anchor, BuildError, Coverage, Delta, Describer, Effort, Estimate, Hotspot, Inputs, Kind, Outline, Patched,
    Proposal, RowVisitor, Tables,
};
use crate::options::Technique;

const CLOSURE: Technique = Technique("closure");

/// The transitive closure of a step. It is saved, so its layout must stay.
#[derive(PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Closure {
    step: RepeatedStep,
    /// Whether it is for a node that lacks some shards.
    is_gathered: bool,
}

pub(crate) struct ClosureTable {
    runs: ClosureRuns,
    is_fully_indexed: bool,
    gathered: Option<GatheredEdges>,
}

impl Closure {
    /// Whether none of the step's predicates has an inline literal.
    fn is_fully_indexed(&self, inputs: &Inputs) -> bool {
        let mut tables = self.predicates().into_iter().filter_map(|predicate| inputs.table(predicate));
        tables.all(|table| table.rows() == 0 || table.is_fully_indexed(Side::Object))
    }

    /// The path in SPARQL's syntax.
    fn path(&self, mut name: impl FnMut(TermId) -> String) -> String {
        let mut step = |end: &End| [if end.side == Side::Object { "^" } else { "" }, &name(end.predicate)].concat();
        let mut sequence = |ends: &Vec<End>| ends.iter().map(&mut step).collect::<Vec<_>>().join("/");
        let path = self.step.alternatives.iter().map(&mut sequence).collect::<Vec<_>>().join("|");
        let is_one_predicate = self.step.alternatives.iter().flatten().count() == 1;
        if is_one_predicate { format!("{path}+") } else { format!("({path})+") }
    }
}

impl Kind for Closure {
    const NAME: &'static str = "closure";
    const TECHNIQUES: &'static [Technique] = &[CLOSURE];

    type Table = ClosureTable;

    fn reads_peers(&self) -> bool {
        self.is_gathered
    }

    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], snapshot: &Snapshot) -> Option<Proposal<Self>> {
        let Hotspot::Search(Search::Closure(step)) = hotspot else { return None };
        // A node with no shard has no rows to estimate a table from.
        if !allowed.contains(&CLOSURE) || snapshot.held().is_empty() {
            return None;
        }
        let definition = Self { step: step.clone(), is_gathered: snapshot.held() != Shards::ALL };
        Some(Proposal { definitions: vec![definition], parts: 1, coverage: Coverage::Whole })
    }

    fn estimate(&self, snapshot: &Snapshot, _: &Inputs, effort: &mut Effort) -> Result<Estimate, BuildError> {
        // This node's shards have their share of the starts, and cut most paths short.
        let scale = snapshot.held().share().max(f64::MIN_POSITIVE).powi(-2);
        ClosureRuns::estimate(&self.step, &Inputs::of(snapshot, self.predicates()), scale, effort)
    }

    fn predicates(&self) -> Vec<TermId> {
        sorted_set(self.step.alternatives.iter().flatten().map(|end| end.predicate))
    }

    fn inputs(&self) -> Vec<TermId> {
        if self.is_gathered { Vec::new() } else { self.predicates() }
    }

    fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<ClosureTable, BuildError> {
        let fetch = || GatheredEdges::fetch(self.predicates(), &view.snapshot, view.peers.as_ref(), effort);
        let gathered = self.is_gathered.then(fetch).transpose()?;
        let inputs = gathered.as_ref().map_or_else(|| inputs.clone(), GatheredEdges::inputs);
        let runs = ClosureRuns::build(&self.step, &view.snapshot, &inputs, effort)?;
        Ok(ClosureTable { runs, is_fully_indexed: self.is_fully_indexed(&inputs), gathered })
    }

    fn patch(
        &self,
        table: &ClosureTable,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<ClosureTable>, BuildError> {
        let old = table.gathered.as_ref().map(GatheredEdges::inputs);
        let gathered = table.gathered.as_ref().map(|edges| edges.patch(advance, effort)).transpose()?;
        let delta = match old.as_ref().zip(gathered.as_ref()) {
            Some((old, new)) => Delta::between(old, new.table.inputs(), advance.to, effort)?,
            None => advance.delta(effort)?,
        };
        let Patched { table: runs, changed_rows } =
            ClosurePatch::new(&table.runs, &self.step, &delta, effort).apply()?;
        Ok(Patched {
            changed_rows: changed_rows + gathered.as_ref().map_or(0, |edges| edges.changed_rows),
            table: ClosureTable {
                runs,
                is_fully_indexed: self.is_fully_indexed(&delta.new),
                gathered: gathered.map(|edges| edges.table),
            },
        })
    }

    fn is_right_for(table: &ClosureTable, version: Version, snapshot: &Snapshot) -> bool {
        table.gathered.as_ref().is_none_or(|edges| edges.are_right_for(version, snapshot))
    }

    fn anchor(&self) -> Option<Anchor> {
        Some(Anchor::of(&self.step))
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        let PlanPart::Closure { step, peers } = part else { return };
        // A closure of this node's own tables is whole only while the node holds every shard.
        let fits = |closure: &Self| closure.step == *step && closure.is_gathered == peers.is_some();
        for ready in tables.ready_with(peers, Anchor::of(step), fits) {
            let ClosureTable { runs, is_fully_indexed, .. } = ready.table();
            rewrites.push(Rewrite::Closure(StoredClosure {
                table: ready.reference(),
                reach: runs.reach.clone(),
                leaders: Arc::clone(&runs.leaders),
                is_fully_indexed: *is_fully_indexed,
            }));
        }
    }

    fn stored(table: &ClosureTable) -> Derived {
        let ClosureRuns { reach: [forward, backward], leaders, members } = table.runs.clone();
        let gathered = table.gathered.iter().flat_map(|edges| &edges.tables);
        Derived {
            description: table.is_fully_indexed.to_wire().unwrap_or_default(),
            runs: vec![forward, backward, leaders, members],
            tables: gathered.map(|(_, table)| Arc::clone(table)).collect(),
            ..Derived::default()
        }
    }

    /// One that is gathered is never saved.
    fn restore(&self, stored: Derived) -> Option<ClosureTable> {
        let [forward, backward, leaders, members] = stored.runs.try_into().ok()?;
        let runs = ClosureRuns { reach: [forward, backward], leaders, members };
        Some(ClosureTable { runs, is_fully_indexed: bool::from_wire(&stored.description).ok()?, gathered: None })
    }

    fn written(table: &ClosureTable, snapshot: &Snapshot) -> Result<ClosureTable> {
        let gathered = table.gathered.as_ref().map(|edges| edges.written(snapshot)).transpose()?;
        Ok(ClosureTable { runs: table.runs.written()?, is_fully_indexed: table.is_fully_indexed, gathered })
    }

    /// Just its two columns, since no triple pattern can say what a path does.
    fn pattern(&self) -> JoinPattern {
        JoinPattern { triples: Vec::new(), variables: vec![Usage::Read; 2], graphs: Some(self.step.graphs) }
    }

    fn sparql(&self, describer: &mut Describer<'_>) -> Result<String> {
        let mut names = foldhash::HashMap::default();
        for predicate in self.predicates() {
            names.insert(predicate, describer.term(predicate)?);
        }
        let path = self.path(|predicate| names.get(&predicate).cloned().unwrap_or_default());
        describer.select(&self.pattern(), &format!("  ?a {path} ?b .\n"))
    }

    fn outline(&self, table: &ClosureTable, _: &Snapshot) -> Outline {
        Outline { form: "pairs", rows: table.runs.reach[Side::Subject as usize].rows(), out_of: None }
    }

    fn visit_rows(&self, table: &ClosureTable, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        describer.visit_run(&table.runs.reach[Side::Subject as usize], |row| vec![row.key, row.value], visitor)
    }

    fn label(&self, id: u64, term: TermNamer<'_>) -> String {
        let graph = match self.step.graphs {
            GraphScope::One(graph) if !graph.is_none() => format!(" in {}", term(graph)),
            _ => String::new(),
        };
        format!("closure {id} ({}{graph})", self.path(term))
    }
}
