//! The calls that read and write data.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use oxrdf::{GraphName, Quad};
use tarpc::client::RpcError;

use crate::error::{Error, ErrorKind};
use crate::load::Load;
use crate::messages::data::{Changes, Request, Status};
use crate::pool::connection::RemoteHandle;
use crate::pool::deadline::CallDeadline;
use crate::pool::failover::{Answered, CallPolicy, NodePool};
use crate::pool::identity::StoreIdentity;
use crate::pool::node::PooledNode;
use crate::results::{Response, Solutions, TSV, Triples};
use crate::rpc::{Edit, Handle, LoadKind, Page, ServiceClient, context};

/// Connections to a node, or to several nodes of one cluster. Clones share them, and calls run concurrently.
///
/// Queries and updates go to the nodes in turn, and all other calls to the first node that is up. A call that fails
/// because of one node goes to another. A query is sent again until its first results have come. A write whose answer
/// was lost is sent again only to a cluster, which applies it once; otherwise it fails as [`ErrorKind::InDoubt`].
#[derive(Clone)]
pub struct Client {
    pub(crate) pool: Arc<NodePool>,
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(&Vec::from_iter(self.pool.nodes.iter().flat_map(|node| &node.url))).finish()
    }
}

/// A graph as the protocol names it.
pub(crate) fn graph_name(graph: &GraphName) -> String {
    if graph.is_default_graph() { String::new() } else { graph.to_string() }
}

fn as_terms(quads: impl IntoIterator<Item = impl Borrow<Quad>>) -> Vec<[String; 4]> {
    let terms = |quad: &Quad| {
        [quad.subject.to_string(), quad.predicate.to_string(), quad.object.to_string(), graph_name(&quad.graph_name)]
    };
    quads.into_iter().map(|quad| terms(quad.borrow())).collect()
}

fn new_idempotency_key() -> String {
    uuid::Uuid::new_v4().to_string()
}

impl Client {
    #[doc(hidden)]
    pub fn over(service: ServiceClient) -> Self {
        let nodes = vec![PooledNode::local(service)];
        Self { pool: Arc::new(NodePool::new(nodes, StoreIdentity::default(), None, Duration::ZERO)) }
    }

    pub(crate) async fn call<T, F>(&self, policy: CallPolicy, send: impl Fn(ServiceClient) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Result<T, Error>, RpcError>>,
    {
        Ok(self.pool.call(policy, CallDeadline::default(), send).await?.answer)
    }

    pub(crate) async fn stream<F>(
        &self,
        policy: CallPolicy,
        deadline: CallDeadline,
        send: impl Fn(ServiceClient, Handle) -> F,
    ) -> Result<Response, Error>
    where
        F: Future<Output = Result<Result<(String, Page), Error>, RpcError>>,
    {
        let send = &send;
        let Answered { answer, connection } =
            self.pool.call(policy, deadline, |node| RemoteHandle::open(node, send)).await?;
        let ((media_type, first), remote) = answer;
        Ok(Response::new(media_type, first, remote, connection, deadline))
    }

    /// The deadline of a request that starts now, and the request for each try.
    fn with_deadline(&self, request: Request) -> (CallDeadline, impl Fn() -> Request) {
        let deadline = CallDeadline::after(request.timeout.or(self.pool.timeout));
        (deadline, move || Request { timeout: deadline.remaining(), ..request.clone() })
    }

    /// Runs a query of any form, and streams its result in the best format of `accept`, an HTTP `Accept` header.
    pub async fn query(&self, query: impl Into<Request>, accept: &str) -> Result<Response, Error> {
        let (deadline, request) = &self.with_deadline(query.into());
        self.stream(CallPolicy::Read, *deadline, |node, handle| async move {
            node.query(context(), handle, request(), accept.into()).await
        })
        .await
    }

    /// Only some forms of query can be written as `accept`, so a refusal of the format means another form.
    async fn query_as(&self, query: Request, accept: &str, forms: &str) -> Result<Response, Error> {
        self.query(query, accept).await.map_err(|error| match error.kind() {
            ErrorKind::NotAcceptable => Error::new(ErrorKind::Invalid, format!("this is not {forms} query")),
            _ => error,
        })
    }

    /// Runs a `SELECT` query.
    pub async fn select(&self, query: impl Into<Request>) -> Result<Solutions, Error> {
        self.query_as(query.into(), TSV, "a SELECT").await?.into_solutions().await
    }

    /// Runs an `ASK` query.
    pub async fn ask(&self, query: impl Into<Request>) -> Result<bool, Error> {
        match self.query_as(query.into(), TSV, "an ASK").await?.chunk().await?.as_deref() {
            Some(b"true\n") => Ok(true),
            Some(b"false\n") => Ok(false),
            _ => Err(Error::new(ErrorKind::Invalid, "this is not an ASK query")),
        }
    }

    /// Runs a `CONSTRUCT` or `DESCRIBE` query.
    pub async fn construct(&self, query: impl Into<Request>) -> Result<Triples, Error> {
        self.query_as(query.into(), "application/n-triples", "a CONSTRUCT or DESCRIBE").await.map(Triples::new)
    }

    /// Runs an update as one transaction. It is durable when this returns.
    pub async fn update(&self, update: impl Into<Request>) -> Result<Changes, Error> {
        let mut update = update.into();
        // Every attempt carries the same key, by which a cluster knows a repeat.
        update.idempotency_key.get_or_insert_with(new_idempotency_key);
        let (deadline, request) = &self.with_deadline(update);
        let send = |node: ServiceClient| async move { node.update(context(), request()).await };
        Ok(self.pool.call(CallPolicy::Write, *deadline, send).await?.answer)
    }

    /// Adds quads, as one transaction. A blank node keeps its label, so one from a result is that same node.
    pub async fn insert(&self, quads: impl IntoIterator<Item = impl Borrow<Quad>>) -> Result<Changes, Error> {
        self.replace(std::iter::empty::<Quad>(), quads).await
    }

    /// Removes quads, as one transaction.
    pub async fn remove(&self, quads: impl IntoIterator<Item = impl Borrow<Quad>>) -> Result<Changes, Error> {
        self.replace(quads, std::iter::empty::<Quad>()).await
    }

    /// Removes some quads and then adds others, as one transaction.
    pub async fn replace(
        &self,
        remove: impl IntoIterator<Item = impl Borrow<Quad>>,
        insert: impl IntoIterator<Item = impl Borrow<Quad>>,
    ) -> Result<Changes, Error> {
        let deadline = CallDeadline::after(self.pool.timeout);
        let edit =
            &Edit { remove: as_terms(remove), insert: as_terms(insert), key: new_idempotency_key(), timeout: None };
        let send = |node: ServiceClient| async move {
            node.edit(context(), Edit { timeout: deadline.remaining(), ..edit.clone() }).await
        };
        Ok(self.pool.call(CallPolicy::Write, deadline, send).await?.answer)
    }

    /// Starts a bulk load. If `lenient`, bad lines of N-Triples and N-Quads are skipped and reported.
    pub async fn load(&self, lenient: bool) -> Result<Load, Error> {
        self.begin_load(if lenient { LoadKind::Lenient } else { LoadKind::Strict }).await
    }

    pub(crate) async fn begin_load(&self, kind: LoadKind) -> Result<Load, Error> {
        let begin = move |node: ServiceClient, handle| async move { node.begin_load(context(), handle, kind).await };
        // A load changes nothing until it is committed, so beginning one may be repeated.
        let open = |node| RemoteHandle::open(node, begin);
        let Answered { answer: ((), remote), connection } =
            self.pool.call(CallPolicy::Inspect, CallDeadline::default(), open).await?;
        Ok(Load::new(remote, connection))
    }

    /// A query's plan as text. With `analyze` the query is run, and each step shows the rows that it really made.
    pub async fn explain(&self, query: impl Into<Request>, analyze: bool) -> Result<String, Error> {
        let (deadline, request) = &self.with_deadline(query.into());
        let send = |node: ServiceClient| async move { node.explain(context(), request(), analyze).await };
        Ok(self.pool.call(CallPolicy::Inspect, *deadline, send).await?.answer)
    }

    /// The store's sizes.
    pub async fn status(&self) -> Result<Status, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.status(context()).await }).await
    }
}
