//! SPARQL Update. Each operation runs on the transaction's own snapshot, and so sees the ones before it.

use foldhash::HashMap;
use oxiri::Iri;
use oxrdf::NamedNode;
use spargebra::GraphUpdateOperation as Operation;
use spargebra::algebra::{GraphPattern, GraphTarget, QueryDataset};
use spargebra::term::{
    GraphName, GraphNamePattern, GroundQuadPattern, GroundTermPattern, QuadPattern, TermPattern, TriplePattern,
};
use tropism_storage::term::{encode, encode_scoped};
use tropism_storage::{Changes, Document, LoadOptions, Quad, Store, TermId, Transaction, parse_format};

use crate::algebra::Lowering;
use crate::context::{Context, Scope};
use crate::exec::{self, BATCH_ROWS, Graphs, Matcher, settled};
use crate::plan::Planner;
use crate::results::template::Template;
use crate::syntax::{self, MARKER, Stack};
use crate::{Error, Options, Result, remote};

const RDF_TYPES: &str =
    "application/n-triples, text/turtle, application/rdf+xml;q=0.9, application/ld+json;q=0.8, */*;q=0.1";

/// A SPARQL update request: any number of operations, which take effect together or not at all.
pub struct Update {
    parts: Vec<spargebra::Update>,
    stack: Stack,
}

struct Updater<'a> {
    transaction: Transaction<'a>,
    options: &'a Options,
    /// Goes in front of the labels of the request's own blank nodes.
    scope: String,
}

impl Update {
    /// Parses an update, with `base` for its relative IRIs.
    pub fn parse(text: &str, base: Option<&str>) -> Result<Self> {
        syntax::parse_update(text, base).map(|(parts, stack)| Self { parts, stack })
    }

    /// Runs the request as one transaction. It is durable when this returns.
    pub fn run(&self, store: &Store, options: &Options) -> Result<Changes> {
        let mut operations = self.parts.iter().flat_map(|part| &part.operations);
        if options.dataset.is_some()
            && operations.any(|operation| matches!(operation, Operation::DeleteInsert { using: Some(_), .. }))
        {
            return Err(Error::Invalid("a request with USING or WITH cannot also be given a dataset".into()));
        }
        // Derived tables follow committed versions, and a transaction's may never become one.
        let options = &Options { derived: None, ..options.clone() };
        self.stack.run(|| {
            let transaction = store.begin_unless(|| options.cancellation.check())?;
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
                let quads = data.iter().map(|quad| {
                    let terms = [quad.subject.as_ref().into(), quad.predicate.as_ref().into(), quad.object.as_ref()];
                    let [subject, predicate, object] = terms.map(|term| {
                        let mut encoded = String::new();
                        encode_scoped(term, &self.scope, &mut encoded);
                        self.transaction.intern(&encoded)
                    });
                    Ok(Quad {
                        subject: subject?,
                        predicate: predicate?,
                        object: object?,
                        graph: self.intern_graph(&quad.graph_name)?,
                    })
                });
                let quads = quads.collect::<Result<_>>()?;
                Ok(self.transaction.insert(quads)?)
            }
            Operation::DeleteData { data } => {
                let (snapshot, mut quads) = (self.transaction.snapshot()?, Vec::new());
                for quad in data {
                    let graph = match &quad.graph_name {
                        GraphName::NamedNode(node) => snapshot.id_of(&encode(node))?,
                        GraphName::DefaultGraph => Some(TermId::NONE),
                    };
                    let terms = [
                        encode(&quad.subject),
                        encode(&quad.predicate),
                        encode(&oxrdf::Term::from(quad.object.clone())),
                    ];
                    let [subject, predicate, object] = terms.map(|term| snapshot.id_of(&term));
                    if let (Some(subject), Some(predicate), Some(object), Some(graph)) =
                        (subject?, predicate?, object?, graph)
                    {
                        quads.push(Quad { predicate, subject, object, graph });
                    }
                }
                Ok(self.transaction.remove(quads)?)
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
                    let graph = self.transaction.intern(&encode(graph))?;
                    Ok(self.transaction.create_graph(graph)?)
                }
            },
            Operation::Clear { silent, graph } => self.clear(graph, *silent, false),
            Operation::Drop { silent, graph } => self.clear(graph, *silent, true),
        }
    }

    fn intern_graph(&mut self, name: &GraphName) -> Result<TermId> {
        match name {
            GraphName::NamedNode(node) => Ok(self.transaction.intern(&encode(node))?),
            GraphName::DefaultGraph => Ok(TermId::NONE),
        }
    }

    fn existing(&mut self, name: &NamedNode) -> Result<Option<TermId>> {
        Ok(self.transaction.snapshot()?.graph_named(&encode(name))?)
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
            graphs = self.transaction.snapshot()?.graph_names()?;
        }
        if matches!(target, GraphTarget::DefaultGraph | GraphTarget::AllGraphs) {
            graphs.push(TermId::NONE);
        }
        Ok(if drop { self.transaction.drop_graphs(&graphs) } else { self.transaction.clear_graphs(&graphs) }?)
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
        let to = if is_default(target) { TermId::NONE } else { self.transaction.intern(&encode(target))? };
        if verb != "ADD" {
            self.transaction.clear_graphs(&[to])?;
        }
        self.transaction.create_graph(to)?;
        let snapshot = self.transaction.snapshot()?.clone();
        let (context, mut quads) = (Context::new(&snapshot, self.options, None, None)?, Vec::new());
        settled(Matcher::new(&context).each(
            [TermId::NONE; 2],
            TermId::NONE,
            Graphs::Each(&Scope::One(from)),
            &mut |quad| {
                quads.push(Quad { graph: to, ..quad });
                if quads.len() < 32 * BATCH_ROWS {
                    Ok(())
                } else {
                    Ok(self.transaction.insert(std::mem::take(&mut quads))?)
                }
            },
        ))?;
        self.transaction.insert(quads)?;
        if verb == "MOVE" { Ok(self.transaction.drop_graphs(&[from])?) } else { Ok(()) }
    }

    fn load(&mut self, source: &NamedNode, destination: &GraphName, silent: bool) -> Result<()> {
        let failed = |problem: String| Error::Remote { url: source.as_str().to_owned(), problem };
        let load = |transaction: &mut Transaction<'_>| {
            let mut fetched = remote::fetch(self.options, source.as_str(), RDF_TYPES, None)?;
            // Servers send RDF files as text/plain or as bytes, and then the address tells the format.
            let format = parse_format(&fetched.media_type).filter(|_| !fetched.media_type.starts_with("text/plain"));
            let graph = if let GraphName::NamedNode(node) = destination { Some(node.clone()) } else { None };
            let name = fetched.url.split(['?', '#']).next().unwrap_or_default().to_owned();
            let document =
                Document { format, graph, base: Some(fetched.url), ..Document::new(name, &mut fetched.body) };
            let options =
                LoadOptions { contexts: Some(remote::context_loader(self.options)), ..LoadOptions::default() };
            match transaction.load([Ok(document)].into_iter(), &options) {
                Err(error) if error.is_about_input() => Err(failed(error.to_string())),
                outcome => Ok(outcome.map(drop)?),
            }
        };
        match self.transaction.attempt(load) {
            Err(Error::Remote { .. }) if silent => Ok(()),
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
        let snapshot = self.transaction.snapshot()?.clone();
        // Derived tables describe committed versions, and this snapshot is not one.
        let options = Options { derived: None, ..self.options.clone() };
        let context = Context::new(&snapshot, &options, using, base)?;
        let mut lowering = Lowering::new(&context);
        let templates = [
            Template::new(delete.iter().map(widen), &mut lowering)?,
            Template::new(insert.iter().cloned(), &mut lowering)?,
        ];
        let node = lowering.pattern(pattern)?;
        let wanted = &templates[0].vars | &templates[1].vars;
        let plan = Planner::new(&context, lowering.variables).plan(&node, wanted, !templates[1].has_blanks)?;

        let (mut lists, mut reader) = ([Vec::new(), Vec::new()], context.reader());
        exec::run(&plan, &context, &[], &mut |batch| {
            for (template, list) in templates.iter().zip(&mut lists) {
                template.instantiate(&batch, &context, &mut reader, &mut |quad| {
                    list.push(quad);
                    context.charge(size_of::<Quad>())
                })?;
            }
            Ok(())
        })?;
        let [removed, mut added] = lists;
        let mut stored = HashMap::<TermId, TermId>::default();
        let terms = added
            .iter_mut()
            .flat_map(|quad| [&mut quad.subject, &mut quad.predicate, &mut quad.object, &mut quad.graph]);
        for term in terms.filter(|term| term.as_local().is_some()) {
            *term = match stored.get(term) {
                Some(id) => *id,
                None => *stored.entry(*term).or_insert(self.transaction.intern(reader.get(*term)?)?),
            };
        }
        self.transaction.remove(removed)?;
        Ok(self.transaction.insert(added)?)
    }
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
