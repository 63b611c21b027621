//! Updates, and changes that come as quads.

use std::sync::Arc;
use std::time::Instant;

use oxrdf::{NamedOrBlankNode, Term, Triple};
use tropism_client::rpc::Edit;
use tropism_client::{Changes, Error, ErrorKind};
use tropism_query::{Cancellation, Transact, Update};
use tropism_storage::term::encode;
use tropism_storage::{Operation, Quad, RequestId, Target, TermId};

use crate::access::request_id;
use crate::engine::{Engine, Job};
use crate::errors::from_query;
use crate::telemetry;

/// A quad's encoded terms. One in the default graph has three.
type Encoded = Vec<String>;

fn parse([subject, predicate, object, graph]: &[String; 4]) -> Result<Encoded, Error> {
    let parsed = || -> Result<Encoded, Box<dyn std::error::Error>> {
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

/// The quads whose terms all have ids, which `ids` has in the order of the terms.
fn numbered(quads: &[Encoded], mut ids: impl Iterator<Item = Option<TermId>>) -> Vec<Quad> {
    let number = |terms: &Encoded| {
        let own: Vec<_> = ids.by_ref().take(terms.len()).collect();
        let id = |at: usize| own.get(at).copied().unwrap_or(Some(TermId::NONE));
        Some(Quad { subject: id(0)?, predicate: id(1)?, object: id(2)?, graph: id(3)? })
    };
    quads.iter().filter_map(number).collect()
}

fn apply(target: &mut dyn Target, remove: &[Encoded], insert: &[Encoded]) -> tropism_storage::Result<()> {
    let [old, new] = [remove, insert].map(|quads| Vec::from_iter(quads.iter().flatten().map(String::as_str)));
    if !old.is_empty() {
        let ids = target.snapshot()?.ids_of(&old)?;
        target.apply(Operation::Remove(numbered(remove, ids.into_iter())))?;
    }
    let ids = target.intern(&new)?;
    target.apply(Operation::Insert(numbered(insert, ids.into_iter().map(Some))))
}

impl Engine {
    pub(crate) async fn update(self: &Arc<Self>, job: Job) -> Result<Changes, Error> {
        let (request, options) = self.accept(job)?;
        let started = Instant::now();
        let place = self.writers.take().await?;
        let done = self.blocking(options.cancellation.clone(), move |engine| {
            let _held = (place, engine.activity.list("update", &request.text, &options.cancellation));
            let update =
                Update::parse_within(&request.text, request.base.as_deref(), &options.limits).map_err(from_query)?;
            // The base is left out, because over HTTP it is the address of whichever node was asked.
            let id = request_id(request.idempotency_key.as_deref(), |body| {
                body.add(&request.text);
                for graphs in options.dataset.iter().flat_map(|dataset| [&dataset.default, &dataset.named]) {
                    body.add(graphs.len().to_string());
                    graphs.iter().for_each(|graph| body.add(graph.as_str()));
                }
            });
            engine.commit(id, &options.cancellation, |transaction| update.run_in(transaction, &options))
        });
        telemetry::measure("update", started, done.await)
    }

    pub(crate) async fn edit(self: &Arc<Self>, Edit { remove, insert, key, timeout }: Edit) -> Result<Changes, Error> {
        if remove.iter().chain(&insert).flatten().map(|term| term.len() as u64).sum::<u64>()
            > self.config.max_request_size
        {
            return Err(self.too_large());
        }
        insert.iter().flatten().try_for_each(|term| self.config.limits.check_term(term.len())).map_err(from_query)?;
        let cancellation = self.deadline(timeout);
        let started = Instant::now();
        let place = self.writers.take().await?;
        let done = self.blocking(cancellation.clone(), move |engine| {
            let text = format!("{} quads to remove and {} to insert", remove.len(), insert.len());
            let _held = (place, engine.activity.list("update", &text, &cancellation));
            let id = request_id(Some(&key), |body| {
                body.add(remove.len().to_string());
                remove.iter().chain(&insert).flatten().for_each(|term| body.add(term));
            });
            let [remove, insert] = [remove, insert].map(|quads| quads.iter().map(parse).collect::<Result<Vec<_>, _>>());
            let remove = remove?;
            let insert = insert?;
            engine.commit(id, &cancellation, |mut transaction| {
                apply(transaction.target(), &remove, &insert)?;
                cancellation.check()?;
                Ok(transaction.commit()?)
            })
        });
        telemetry::measure("update", started, done.await)
    }

    /// Runs `write`, which commits, unless it has been committed before. Either way it returns what that did.
    fn commit(
        &self,
        id: RequestId,
        cancellation: &Cancellation,
        write: impl Fn(Box<dyn Transact + '_>) -> tropism_query::Result<tropism_storage::Changes>,
    ) -> Result<Changes, Error> {
        let outcome =
            self.transact_with_retries(id, cancellation, |transaction| write(transaction).map_err(from_query));
        let done = outcome?.unwrap_or_else(|earlier| earlier);
        let mut changes = Changes::default();
        changes.added = done.added;
        changes.removed = done.removed;
        Ok(changes)
    }
}
