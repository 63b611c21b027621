//! Turns each operation of an update into writes to its transaction.

use indexmap::IndexSet;
use oxiri::Iri;
use oxrdf::NamedNode;
use spargebra::GraphUpdateOperation as UpdateOp;
use spargebra::algebra::{GraphPattern, GraphTarget, QueryDataset};
use spargebra::term::{GraphName, GroundQuadPattern, QuadPattern};
use tropism_storage::term::encode;
use tropism_storage::{ChangeCounts, InputDocument, Operation as WriteOp, Quad, TermId, WriteTarget, parse_format};

use super::data::QuadData;
use super::modify::{QuadChanges, changed_quads};
use super::transact::Transact;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::options::Options;
use crate::syntax::edit::MARKER;

const RDF_TYPES: &str =
    "application/n-triples, text/turtle, application/rdf+xml;q=0.9, application/ld+json;q=0.8, */*;q=0.1";

pub(super) struct Updater<'a> {
    transaction: Box<dyn Transact + 'a>,
    options: &'a Options,
    /// Goes in front of the labels of the request's own blank nodes.
    scope: String,
}

fn fail_unless(silent: bool, problem: String) -> Result<()> {
    if silent { Ok(()) } else { Err(Error::Invalid(problem)) }
}

impl<'a> Updater<'a> {
    pub(super) fn new(transaction: Box<dyn Transact + 'a>, options: &'a Options) -> Self {
        Self { transaction, options, scope: format!("b{:016x}_", fastrand::u64(..)) }
    }

    pub(super) fn commit(self) -> Result<ChangeCounts> {
        Ok(self.transaction.commit()?)
    }

    /// Applies one operation. `ADD`, `COPY` and `MOVE` come as two, and take their second from `later`.
    pub(super) fn apply(
        &mut self,
        operation: &UpdateOp,
        later: &mut std::slice::Iter<'_, UpdateOp>,
        base: Option<&Iri<String>>,
    ) -> Result<()> {
        match operation {
            UpdateOp::InsertData { data } => self.insert_data(data),
            UpdateOp::DeleteData { data } => self.delete_data(data),
            UpdateOp::DeleteInsert { delete, insert, using, pattern } => {
                self.modify(delete, insert, using.as_ref(), pattern, base)
            }
            UpdateOp::Load { silent, source, destination } => {
                // The parser was given a transfer as `LOAD source INTO GRAPH <marker>; LOAD target`.
                if let GraphName::NamedNode(node) = destination
                    && let Some(verb) = node.as_str().strip_prefix(MARKER)
                    && let Some(UpdateOp::Load { source: target, .. }) = later.next()
                {
                    return self.transfer(verb, source, target, *silent);
                }
                self.load(source, destination, *silent)
            }
            UpdateOp::Create { silent, graph } => match self.existing(graph)? {
                Some(_) => fail_unless(*silent, format!("the graph {graph} already exists")),
                None => {
                    let graph = self.target().intern_one(&encode(graph))?;
                    self.write(WriteOp::Create(vec![graph]))
                }
            },
            UpdateOp::Clear { silent, graph } => self.clear(graph, *silent, false),
            UpdateOp::Drop { silent, graph } => self.clear(graph, *silent, true),
        }
    }

    fn insert_data(&mut self, quads: &[spargebra::term::Quad]) -> Result<()> {
        let mut data = QuadData::new(quads.len());
        for quad in quads {
            let triple = [quad.subject.as_ref().into(), quad.predicate.as_ref().into(), quad.object.as_ref()];
            data.push(triple, &quad.graph_name, &self.scope);
        }
        let ids = self.intern(&data.terms())?;
        self.write(WriteOp::Insert(data.resolve(|at| Some(ids[at]))))
    }

    fn delete_data(&mut self, quads: &[spargebra::term::GroundQuad]) -> Result<()> {
        let mut data = QuadData::new(quads.len());
        for quad in quads {
            let object = oxrdf::Term::from(quad.object.clone());
            let triple = [quad.subject.as_ref().into(), quad.predicate.as_ref().into(), object.as_ref()];
            data.push(triple, &quad.graph_name, &self.scope);
        }
        // A quad with a term that the store lacks is not there to be deleted.
        let ids = self.target().snapshot()?.ids_of(&data.terms())?;
        self.write(WriteOp::Remove(data.resolve(|at| ids[at])))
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
        let QuadChanges { removed, mut added } = changed_quads(&context, delete, insert, pattern)?;
        self.store_local_terms(&mut added, &context)?;
        // SPARQL deletes first, so a quad that both templates make stays.
        self.write(WriteOp::Remove(removed))?;
        self.write(WriteOp::Insert(added))
    }

    /// Adds the terms that are local to `context` to the dictionary, and gives the quads the stored ids for them.
    fn store_local_terms(&mut self, quads: &mut [Quad], context: &Context<'_>) -> Result<()> {
        let local: Vec<&mut TermId> = quads
            .iter_mut()
            .flat_map(|quad| [&mut quad.subject, &mut quad.predicate, &mut quad.object, &mut quad.graph])
            .filter(|term| term.as_local().is_some())
            .collect();
        let distinct: IndexSet<TermId, foldhash::fast::RandomState> = local.iter().map(|term| **term).collect();
        let mut reader = context.reader();
        let terms = distinct.iter().map(|term| reader.get(*term).map(str::to_owned)).collect::<Result<Vec<_>>>()?;
        let ids = self.intern(&Vec::from_iter(terms.iter().map(String::as_str)))?;
        for term in local {
            if let Some(at) = distinct.get_index_of(term) {
                *term = ids[at];
            }
        }
        Ok(())
    }

    fn target(&mut self) -> &mut dyn WriteTarget {
        self.transaction.target()
    }

    /// The dictionary's ids for encoded terms, which it is given if it lacks them.
    fn intern(&mut self, terms: &[&str]) -> Result<Vec<TermId>> {
        terms.iter().try_for_each(|term| self.options.limits.check_term(term.len()))?;
        Ok(self.target().intern(terms)?)
    }

    fn write(&mut self, operation: WriteOp) -> Result<()> {
        Ok(self.target().apply(operation)?)
    }

    /// The id of a named graph, if the transaction has it by now.
    fn existing(&mut self, name: &NamedNode) -> Result<Option<TermId>> {
        Ok(self.target().snapshot()?.graph_named(&encode(name))?)
    }

    /// `CLEAR`, or `DROP`, which also forgets the graphs' names.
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
        self.write(if drop { WriteOp::Drop(graphs) } else { WriteOp::Clear(graphs) })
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
        if verb != "ADD" {
            self.write(WriteOp::Clear(vec![to]))?;
        }
        self.write(WriteOp::Copy(from, to))?;
        if verb == "MOVE" {
            self.write(WriteOp::Drop(vec![from]))?;
        }
        Ok(())
    }

    fn load(&mut self, source: &NamedNode, destination: &GraphName, silent: bool) -> Result<()> {
        let failed = |problem: String| Error::Remote { url: source.as_str().to_owned(), problem };
        let options = self.options;
        let attempt = |target: &mut dyn WriteTarget| {
            let mut fetched = options.fetch(source.as_str(), RDF_TYPES, None)?;
            // Servers send RDF files as text/plain or as bytes, and then the address tells the format.
            let format =
                if fetched.media_type.starts_with("text/plain") { None } else { parse_format(&fetched.media_type) };
            let graph = if let GraphName::NamedNode(node) = destination { Some(node.clone()) } else { None };
            let name = fetched.url.split(['?', '#']).next().unwrap_or_default().to_owned();
            let document =
                InputDocument { format, graph, base: Some(fetched.url), ..InputDocument::new(name, &mut fetched.body) };
            match tropism_storage::load(target, [Ok(document)].into_iter(), &options.for_load()) {
                Err(error) if error.is_about_input() => Err(failed(error.to_string())),
                outcome => Ok(outcome.map(drop)?),
            }
        };
        // A savepoint, so that a silent failure leaves no part of the document behind.
        self.write(WriteOp::Save)?;
        match attempt(self.target()) {
            Err(Error::Remote { .. }) if silent => self.write(WriteOp::Restore),
            outcome => outcome,
        }
    }
}
