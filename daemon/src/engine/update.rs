//! Updates, and changes that come as quads.

use std::sync::Arc;
use std::time::Instant;

use oxrdf::{NamedOrBlankNode, Term, Triple};
use tropism_client::rpc::Edit;
use tropism_client::{Changes, Error, ErrorKind};
use tropism_query::{Cancellation, Transact, Update};
use tropism_storage::term::encode;
use tropism_storage::{Operation, Quad, RequestId, TermId, WriteTarget};

use super::state::{Engine, SparqlRequest};
use crate::database::idempotency::request_id;
use crate::errors::from_query;
use crate::telemetry::prometheus;

/// A quad's encoded terms. One in the default graph has three.
type EncodedQuad = Vec<String>;

fn parse([subject, predicate, object, graph]: &[String; 4]) -> Result<EncodedQuad, Error> {
    let parsed = || -> Result<EncodedQuad, Box<dyn std::error::Error>> {
        let triple = Triple::from_terms(subject.parse::<Term>()?, predicate.parse::<Term>()?, object.parse::<Term>()?)?;
        let mut terms = vec![encode(&triple.subject), encode(&triple.predicate), encode(&triple.object)];
        if !graph.is_empty() {
            terms.push(encode(&NamedOrBlankNode::try_from(graph.parse::<Term>()?)?));
        }
        Ok(terms)
    };
    parsed().map_err(|error| {
        Error::new(ErrorKind::Invalid, format!("a quad of {subject} {predicate} is not valid: {error}"))
    })
}

fn parse_all(quads: Vec<[String; 4]>) -> Result<Vec<EncodedQuad>, Error> {
    quads.iter().map(parse).collect()
}

/// The quads whose terms all have ids, which `ids` has in the order of the terms.
fn with_ids(quads: &[EncodedQuad], mut ids: impl Iterator<Item = Option<TermId>>) -> Vec<Quad> {
    let number = |terms: &EncodedQuad| {
        let own: Vec<_> = ids.by_ref().take(terms.len()).collect();
        // A quad with no fourth term is in the default graph.
        let id = |at: usize| own.get(at).copied().unwrap_or(Some(TermId::NONE));
        Some(Quad { subject: id(0)?, predicate: id(1)?, object: id(2)?, graph: id(3)? })
    };
    quads.iter().filter_map(number).collect()
}

fn terms_of(quads: &[EncodedQuad]) -> Vec<&str> {
    quads.iter().flatten().map(String::as_str).collect()
}

fn apply(target: &mut dyn WriteTarget, remove: &[EncodedQuad], insert: &[EncodedQuad]) -> tropism_storage::Result<()> {
    let old = terms_of(remove);
    let new = terms_of(insert);
    // Terms to remove are only looked up: a quad with a term that the store lacks is not in it.
    if !old.is_empty() {
        let ids = target.snapshot()?.ids_of(&old)?;
        target.apply(Operation::Remove(with_ids(remove, ids.into_iter())))?;
    }
    let ids = target.intern(&new)?;
    target.apply(Operation::Insert(with_ids(insert, ids.into_iter().map(Some))))
}

impl Engine {
    pub(crate) async fn update(self: &Arc<Self>, request: SparqlRequest) -> Result<Changes, Error> {
        let (request, options) = self.prepare(request)?;
        let started = Instant::now();
        let permit = self.requests.writes.acquire().await?;
        let done = self.blocking(options.cancellation.clone(), move |engine| {
            let _held = (permit, engine.requests.running.register("update", &request.text, &options.cancellation));
            let update =
                Update::parse_within(&request.text, request.base.as_deref(), &options.limits).map_err(from_query)?;
            // The base is left out, because over HTTP it is the address of whichever node was asked.
            let id = request_id(request.idempotency_key.as_deref(), |body| {
                body.add(&request.text);
                for graphs in options.dataset.iter().flat_map(|dataset| [&dataset.default, &dataset.named]) {
                    body.add(graphs.len().to_string());
                    for graph in graphs {
                        body.add(graph.as_str());
                    }
                }
            });
            engine.commit(id, &options.cancellation, |transaction| update.run_in(transaction, &options))
        });
        prometheus::measure("update", started, done.await)
    }

    /// Removes some quads and then inserts others, as one transaction.
    pub(crate) async fn edit(self: &Arc<Self>, Edit { remove, insert, key, timeout }: Edit) -> Result<Changes, Error> {
        let bytes: u64 = remove.iter().chain(&insert).flatten().map(|term| term.len() as u64).sum();
        if bytes > self.config.max_request_size {
            return Err(self.too_large());
        }
        let limits = self.config.limits();
        for term in insert.iter().flatten() {
            limits.check_term(term.len()).map_err(from_query)?;
        }
        let cancellation = self.deadline(timeout);
        let started = Instant::now();
        let permit = self.requests.writes.acquire().await?;
        let done = self.blocking(cancellation.clone(), move |engine| {
            let text = format!("{} quads to remove and {} to insert", remove.len(), insert.len());
            let _held = (permit, engine.requests.running.register("update", &text, &cancellation));
            let id = request_id(Some(&key), |body| {
                // The count tells where the quads to remove end and those to insert begin.
                body.add(remove.len().to_string());
                for term in remove.iter().chain(&insert).flatten() {
                    body.add(term);
                }
            });
            let remove = parse_all(remove)?;
            let insert = parse_all(insert)?;
            engine.commit(id, &cancellation, |mut transaction| {
                apply(transaction.target(), &remove, &insert)?;
                cancellation.check()?;
                Ok(transaction.commit()?)
            })
        });
        prometheus::measure("update", started, done.await)
    }

    /// Runs `write`, which commits, unless it has been committed before. Either way it returns what that did.
    fn commit(
        &self,
        id: RequestId,
        cancellation: &Cancellation,
        write: impl Fn(Box<dyn Transact + '_>) -> tropism_query::Result<tropism_storage::ChangeCounts>,
    ) -> Result<Changes, Error> {
        let outcome =
            self.database.transact_with_retries(id, cancellation, |transaction| write(transaction).map_err(from_query));
        let done = outcome?.changes();
        let mut changes = Changes::default();
        changes.added = done.added;
        changes.removed = done.removed;
        Ok(changes)
    }
}
