//! SPARQL Update. Each operation runs on the transaction's own snapshot, and so sees the ones before it.

use std::sync::Arc;

use indexmap::IndexSet;
use oxiri::Iri;
use oxrdf::{NamedNode, TermRef};
use spargebra::GraphUpdateOperation as Operation;
use spargebra::algebra::{GraphPattern, GraphTarget, QueryDataset};
use spargebra::term::{
    GraphName, GraphNamePattern, GroundQuadPattern, GroundTermPattern, QuadPattern, TermPattern, TriplePattern,
};
use tropism_storage::term::{encode, encode_scoped};
use tropism_storage::{
    Changes, Document, Operation as Step, Quad, Store, Target, TermId, Transaction, load, parse_format,
};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec;
use crate::limits::Limits;
use crate::lower::Lowering;
use crate::options::Options;
use crate::peers::Peers;
use crate::plan::Planner;
use crate::results::template::QuadTemplate;
use crate::syntax;
use crate::syntax::edit::MARKER;
use crate::syntax::stack::Stack;

const RDF_TYPES: &str =
    "application/n-triples, text/turtle, application/rdf+xml;q=0.9, application/ld+json;q=0.8, */*;q=0.1";

/// A SPARQL update request: any number of operations, which take effect together or not at all.
pub struct Update {
    parts: Vec<spargebra::Update>,
    stack: Stack,
}

/// An open write, to one store or to a cluster.
pub trait Transact {
    /// What its steps are applied to.
    fn target(&mut self) -> &mut dyn Target;

    /// The way to the shards that the target's latest snapshot lacks, if it lacks any.
    fn peers(&self) -> Option<Arc<dyn Peers>>;

    /// Makes the changes durable, then visible.
    fn commit(self: Box<Self>) -> tropism_storage::Result<Changes>;
}

impl Transact for Transaction<'_> {
    fn target(&mut self) -> &mut dyn Target {
        &mut self.draft
    }

    fn peers(&self) -> Option<Arc<dyn Peers>> {
        None
    }

    fn commit(self: Box<Self>) -> tropism_storage::Result<Changes> {
        Transaction::commit(*self)
    }
}

/// Distinct encoded terms, each known by its position.
type Terms = IndexSet<String, foldhash::fast::RandomState>;

struct Updater<'a> {
    transaction: Box<dyn Transact + 'a>,
    options: &'a Options,
    /// Goes in front of the labels of the request's own blank nodes.
    scope: String,
}

impl Update {
    /// Parses an update, with `base` for its relative IRIs.
    pub fn parse(text: &str, base: Option<&str>) -> Result<Self> {
        Self::parse_within(text, base, &Limits::default())
    }

    /// As [`Self::parse`], with other limits than the usual ones.
    pub fn parse_within(text: &str, base: Option<&str>, limits: &Limits) -> Result<Self> {
        syntax::parse_update(text, base, limits).map(|(parts, stack)| Self { parts, stack })
    }

    /// Runs the request as one transaction. It is durable when this returns.
    pub fn run(&self, store: &Store, options: &Options) -> Result<Changes> {
        self.run_in(Box::new(store.begin_unless(|| options.cancellation.check())?), options)
    }

    /// Runs the request in a transaction, and commits that.
    pub fn run_in(&self, transaction: Box<dyn Transact + '_>, options: &Options) -> Result<Changes> {
        let mut operations = self.parts.iter().flat_map(|part| &part.operations);
        if options.dataset.is_some()
            && operations.any(|operation| matches!(operation, Operation::DeleteInsert { using: Some(_), .. }))
        {
            return Err(Error::Invalid("a request with USING or WITH cannot also be given a dataset".into()));
        }
        // Derived tables follow committed versions, and a transaction's may never become one.
        let options = &Options { derived: None, ..options.clone() };
        self.stack.run(|| {
            let mut updater = Updater { transaction, options, scope: format!("b{:016x}_", fastrand::u64(..)) };
            for part in &self.parts {
                let mut operations = part.operations.iter();
                while let Some(operation) = operations.next() {
                    options.cancellation.check()?;
                    updater.apply(operation, &mut operations, part.base_iri.as_ref())?;
                }
            }
            options.cancellation.check()?;
            Ok(updater.transaction.commit()?)
        })
    }
}

/// Dropping the algebra recurses as deep as building it did.
impl Drop for Update {
    fn drop(&mut self) {
        self.stack.run(|| self.parts.clear());
    }
}

type Numbered = ([usize; 3], Option<usize>);

fn resolve(([subject, predicate, object], graph): Numbered, id: impl Fn(usize) -> Option<TermId>) -> Option<Quad> {
    Some(Quad {
        predicate: id(predicate)?,
        subject: id(subject)?,
        object: id(object)?,
        graph: graph.map_or(Some(TermId::NONE), id)?,
    })
}

fn fail_unless(silent: bool, problem: String) -> Result<()> {
    if silent { Ok(()) } else { Err(Error::Invalid(problem)) }
}

impl Updater<'_> {
    fn apply(
        &mut self,
        operation: &Operation,
        later: &mut std::slice::Iter<'_, Operation>,
        base: Option<&Iri<String>>,
    ) -> Result<()> {
        match operation {
            Operation::InsertData { data } => {
                let mut terms = Terms::default();
                let quads = data.iter().map(|quad| {
                    let triple = [quad.subject.as_ref().into(), quad.predicate.as_ref().into(), quad.object.as_ref()];
                    self.number(triple, &quad.graph_name, &mut terms)
                });
                let quads: Vec<_> = quads.collect();
                let ids = self.intern(terms.iter())?;
                self.step(Step::Insert(
                    quads.into_iter().filter_map(|quad| resolve(quad, |at| Some(ids[at]))).collect(),
                ))
            }
            Operation::DeleteData { data } => {
                let mut terms = Terms::default();
                let quads = data.iter().map(|quad| {
                    let object = oxrdf::Term::from(quad.object.clone());
                    self.number(
                        [quad.subject.as_ref().into(), quad.predicate.as_ref().into(), object.as_ref()],
                        &quad.graph_name,
                        &mut terms,
                    )
                });
                let quads: Vec<_> = quads.collect();
                let ids = self.target().snapshot()?.ids_of(&Vec::from_iter(terms.iter().map(String::as_str)))?;
                self.step(Step::Remove(quads.into_iter().filter_map(|quad| resolve(quad, |at| ids[at])).collect()))
            }
            Operation::DeleteInsert { delete, insert, using, pattern } => {
                self.modify(delete, insert, using.as_ref(), pattern, base)
            }
            Operation::Load { silent, source, destination } => {
                let verb = if let GraphName::NamedNode(node) = destination {
                    node.as_str().strip_prefix(MARKER)
                } else {
                    None
                };
                match verb.map(|verb| (verb, later.next())) {
                    Some((verb, Some(Operation::Load { source: target, .. }))) => {
                        self.transfer(verb, source, target, *silent)
                    }
                    _ => self.load(source, destination, *silent),
                }
            }
            Operation::Create { silent, graph } => match self.existing(graph)? {
                Some(_) => fail_unless(*silent, format!("the graph {graph} already exists")),
                None => {
                    let graph = self.target().intern_one(&encode(graph))?;
                    self.step(Step::Create(vec![graph]))
                }
            },
            Operation::Clear { silent, graph } => self.clear(graph, *silent, false),
            Operation::Drop { silent, graph } => self.clear(graph, *silent, true),
        }
    }

    fn target(&mut self) -> &mut dyn Target {
        self.transaction.target()
    }

    fn intern<'t>(&mut self, terms: impl Iterator<Item = &'t String>) -> Result<Vec<TermId>> {
        let terms = terms.map(|term| self.options.limits.check_term(term.len()).map(|()| term.as_str()));
        let terms = terms.collect::<Result<Vec<_>>>()?;
        Ok(self.target().intern(&terms)?)
    }

    fn step(&mut self, step: Step) -> Result<()> {
        Ok(self.target().apply(step)?)
    }

    /// The positions in `terms` of a quad's subject, predicate and object, and of its graph if that is named.
    fn number(&self, triple: [TermRef<'_>; 3], graph: &GraphName, terms: &mut Terms) -> Numbered {
        let mut position = |term: TermRef<'_>| {
            let mut encoded = String::new();
            encode_scoped(term, &self.scope, &mut encoded);
            terms.insert_full(encoded).0
        };
        (
            triple.map(&mut position),
            if let GraphName::NamedNode(node) = graph { Some(position(node.into())) } else { None },
        )
    }

    fn existing(&mut self, name: &NamedNode) -> Result<Option<TermId>> {
        Ok(self.target().snapshot()?.graph_named(&encode(name))?)
    }

    fn clear(&mut self, target: &GraphTarget, silent: bool, drop: bool) -> Result<()> {
        let mut graphs = Vec::new();
        if let GraphTarget::NamedNode(name) = target {
            let Some(graph) = self.existing(name)? else {
                return fail_unless(silent, format!("the graph {name} does not exist"));
            };
            graphs.push(graph);
        }
        if matches!(target, GraphTarget::NamedGraphs | GraphTarget::AllGraphs) {
            graphs = self.target().snapshot()?.graph_names()?;
        }
        if matches!(target, GraphTarget::DefaultGraph | GraphTarget::AllGraphs) {
            graphs.push(TermId::NONE);
        }
        self.step(if drop { Step::Drop(graphs) } else { Step::Clear(graphs) })
    }

    /// `ADD`, `COPY` or `MOVE`.
    fn transfer(&mut self, verb: &str, source: &NamedNode, target: &NamedNode, silent: bool) -> Result<()> {
        let is_default = |name: &NamedNode| name.as_str().strip_prefix(MARKER) == Some("DEFAULT");
        let Some(from) = (if is_default(source) { Some(TermId::NONE) } else { self.existing(source)? }) else {
            return fail_unless(silent, format!("the graph {source} does not exist"));
        };
        if source == target {
            return Ok(());
        }
        let to = if is_default(target) { TermId::NONE } else { self.target().intern_one(&encode(target))? };
        let steps = [
            (verb != "ADD").then(|| Step::Clear(vec![to])),
            Some(Step::Copy(from, to)),
            (verb == "MOVE").then(|| Step::Drop(vec![from])),
        ];
        steps.into_iter().flatten().try_for_each(|step| self.step(step))
    }

    fn load(&mut self, source: &NamedNode, destination: &GraphName, silent: bool) -> Result<()> {
        let failed = |problem: String| Error::Remote { url: source.as_str().to_owned(), problem };
        let options = self.options;
        let attempt = |target: &mut dyn Target| {
            let mut fetched = options.fetch(source.as_str(), RDF_TYPES, None)?;
            // Servers send RDF files as text/plain or as bytes, and then the address tells the format.
            let format = parse_format(&fetched.media_type).filter(|_| !fetched.media_type.starts_with("text/plain"));
            let graph = if let GraphName::NamedNode(node) = destination { Some(node.clone()) } else { None };
            let name = fetched.url.split(['?', '#']).next().unwrap_or_default().to_owned();
            let document =
                Document { format, graph, base: Some(fetched.url), ..Document::new(name, &mut fetched.body) };
            match load(target, [Ok(document)].into_iter(), &options.for_load()) {
                Err(error) if error.is_about_input() => Err(failed(error.to_string())),
                outcome => Ok(outcome.map(drop)?),
            }
        };
        self.step(Step::Save)?;
        match attempt(self.target()) {
            Err(Error::Remote { .. }) if silent => self.step(Step::Restore),
            outcome => outcome,
        }
    }

    fn modify(
        &mut self,
        delete: &[GroundQuadPattern],
        insert: &[QuadPattern],
        using: Option<&QueryDataset>,
        pattern: &GraphPattern,
        base: Option<&Iri<String>>,
    ) -> Result<()> {
        let snapshot = self.target().snapshot()?;
        let options = Options { peers: self.transaction.peers(), ..self.options.clone() };
        let context = Context::new(&snapshot, &options, using, base)?;
        let mut lowering = Lowering::new(&context);
        let templates = [
            QuadTemplate::new(delete.iter().map(widen), &mut lowering)?,
            QuadTemplate::new(insert.iter().cloned(), &mut lowering)?,
        ];
        let node = lowering.pattern(pattern)?;
        let wanted = &templates[0].vars | &templates[1].vars;
        let mut planner = Planner::new(&context, lowering.variables);
        planner.is_all_wanted = true;
        let plan = planner.plan(&node, wanted, !templates[1].has_blanks)?;

        let mut lists = [Vec::new(), Vec::new()];
        let mut reader = context.reader();
        exec::run_all(&plan, &context, &mut |batch| {
            for (template, list) in templates.iter().zip(&mut lists) {
                let mut quads = Vec::new();
                template.instantiate(&batch, &context, &mut reader, &mut |quad| {
                    quads.push(quad);
                    context.memory.charge(size_of::<Quad>())
                })?;
                list.push(quads);
            }
            Ok(())
        })?;
        let [removed, added] = lists.map(|list| concatenate(list, &context));
        let removed = removed?;
        let mut added = added?;
        let mut new: Vec<&mut TermId> = added
            .iter_mut()
            .flat_map(|quad| [&mut quad.subject, &mut quad.predicate, &mut quad.object, &mut quad.graph])
            .filter(|term| term.as_local().is_some())
            .collect();
        let distinct: IndexSet<TermId, foldhash::fast::RandomState> = new.iter().map(|term| **term).collect();
        let terms = distinct.iter().map(|term| reader.get(*term).map(str::to_owned)).collect::<Result<Vec<_>>>()?;
        let ids = self.intern(terms.iter())?;
        new.iter_mut().for_each(|term| **term = distinct.get_index_of(*term).map_or(**term, |at| ids[at]));
        self.step(Step::Remove(removed))?;
        self.step(Step::Insert(added))
    }
}

/// One list that grew as the quads came would be copied whole now and then, and nothing could stop that.
fn concatenate(lists: Vec<Vec<Quad>>, context: &Context<'_>) -> Result<Vec<Quad>> {
    let mut all = Vec::with_capacity(lists.iter().map(Vec::len).sum());
    lists.into_iter().try_for_each(|list| context.check().map(|()| all.extend(list)))?;
    Ok(all)
}

fn widen(quad: &GroundQuadPattern) -> QuadPattern {
    fn term(pattern: &GroundTermPattern) -> TermPattern {
        match pattern {
            GroundTermPattern::NamedNode(node) => node.clone().into(),
            GroundTermPattern::Literal(literal) => literal.clone().into(),
            GroundTermPattern::Variable(variable) => variable.clone().into(),
            GroundTermPattern::Triple(triple) => TriplePattern {
                subject: term(&triple.subject),
                predicate: triple.predicate.clone(),
                object: term(&triple.object),
            }
            .into(),
        }
    }
    let graph_name: GraphNamePattern = quad.graph_name.clone();
    QuadPattern {
        subject: term(&quad.subject),
        predicate: quad.predicate.clone(),
        object: term(&quad.object),
        graph_name,
    }
}
