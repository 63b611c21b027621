//! The calls that read and write data.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use oxrdf::{GraphName, Quad};
use tarpc::client::RpcError;

use crate::connection::Open;
use crate::pool::{Call, Deadline, Node, Pool};
use crate::rpc::{Edit, Handle, LoadKind, Page, ServiceClient, context};
use crate::{Builder, Changes, Error, ErrorKind, Load, Request, Response, Solutions, Status, Triples};

pub(crate) const TSV: &str = "text/tab-separated-values";

/// Connections to a node, or to several nodes of one cluster. Clones share them, and calls run concurrently.
///
/// Queries and updates go to the nodes in turn, and all other calls to the first node that is up. A call that fails
/// because of one node goes to another. A query is sent again until its first results have come. A write whose answer
/// was lost is sent again only to a cluster, which applies it once; otherwise it fails as [`ErrorKind::InDoubt`].
#[derive(Clone)]
pub struct Client {
    pub(crate) pool: Arc<Pool>,
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(&Vec::from_iter(self.pool.nodes.iter().flat_map(|node| &node.url))).finish()
    }
}

pub(crate) fn graph_name(graph: &GraphName) -> String {
    if graph.is_default_graph() { String::new() } else { graph.to_string() }
}

fn spelled(quads: impl IntoIterator<Item = impl Borrow<Quad>>) -> Vec<[String; 4]> {
    let terms = |quad: &Quad| {
        [quad.subject.to_string(), quad.predicate.to_string(), quad.object.to_string(), graph_name(&quad.graph_name)]
    };
    quads.into_iter().map(|quad| terms(quad.borrow())).collect()
}

fn new_key() -> String {
    uuid::Uuid::new_v4().to_string()
}

impl Client {
    /// Connects to the node at a URL such as `http://127.0.0.1:7171`, with no token.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::builder([url]).connect().await
    }

    /// Starts the settings of a client of the nodes at these URLs.
    pub fn builder(urls: impl IntoIterator<Item = impl Into<String>>) -> Builder {
        Builder::new(urls.into_iter().map(Into::into).collect())
    }

    #[doc(hidden)]
    pub fn over(service: ServiceClient) -> Self {
        Self {
            pool: Arc::new(Pool {
                identity: Default::default(),
                nodes: vec![Node::local(service)],
                turn: 0.into(),
                timeout: None,
                patience: Duration::ZERO,
            }),
        }
    }

    pub(crate) async fn call<T, F>(&self, call: Call, send: impl Fn(ServiceClient) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Result<T, Error>, RpcError>>,
    {
        Ok(self.pool.call(call, Deadline::default(), send).await?.0)
    }

    pub(crate) async fn stream<F>(
        &self,
        call: Call,
        deadline: Deadline,
        send: impl Fn(ServiceClient, Handle) -> F,
    ) -> Result<Response, Error>
    where
        F: Future<Output = Result<Result<(String, Page), Error>, RpcError>>,
    {
        let send = &send;
        let ((first, open), connection) = self.pool.call(call, deadline, |node| Open::by(node, send)).await?;
        Ok(Response::new(first, open, connection, deadline))
    }

    /// The deadline of a request that starts now, and the request for each try.
    fn timed(&self, request: Request) -> (Deadline, impl Fn() -> Request) {
        let deadline = Deadline::after(request.timeout.or(self.pool.timeout));
        (deadline, move || Request { timeout: deadline.remaining(), ..request.clone() })
    }

    /// Runs a query of any form, and streams its result in the best format of `accept`, an HTTP `Accept` header.
    pub async fn query(&self, query: impl Into<Request>, accept: &str) -> Result<Response, Error> {
        let (deadline, request) = &self.timed(query.into());
        self.stream(Call::Read, *deadline, |node, handle| async move {
            node.query(context(), handle, request(), accept.into()).await
        })
        .await
    }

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
        update.idempotency_key.get_or_insert_with(new_key);
        let (deadline, request) = &self.timed(update);
        Ok(self
            .pool
            .call(Call::Write, *deadline, |node| async move { node.update(context(), request()).await })
            .await?
            .0)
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
        let deadline = Deadline::after(self.pool.timeout);
        let edit = &Edit { remove: spelled(remove), insert: spelled(insert), key: new_key(), timeout: None };
        let send = |node: ServiceClient| async move {
            node.edit(context(), Edit { timeout: deadline.remaining(), ..edit.clone() }).await
        };
        Ok(self.pool.call(Call::Write, deadline, send).await?.0)
    }

    /// Starts a bulk load. If `lenient`, bad lines of N-Triples and N-Quads are skipped and reported.
    pub async fn load(&self, lenient: bool) -> Result<Load, Error> {
        self.begin_load(if lenient { LoadKind::Lenient } else { LoadKind::Strict }).await
    }

    pub(crate) async fn begin_load(&self, kind: LoadKind) -> Result<Load, Error> {
        let begin = move |node: ServiceClient, handle| async move { node.begin_load(context(), handle, kind).await };
        let (((), open), connection) =
            self.pool.call(Call::Inspect, Deadline::default(), |node| Open::by(node, begin)).await?;
        Ok(Load::new(open, connection))
    }

    /// A query's plan as text. With `analyze` the query is run, and each step shows the rows that it really made.
    pub async fn explain(&self, query: impl Into<Request>, analyze: bool) -> Result<String, Error> {
        let (deadline, request) = &self.timed(query.into());
        let send = |node: ServiceClient| async move { node.explain(context(), request(), analyze).await };
        Ok(self.pool.call(Call::Inspect, *deadline, send).await?.0)
    }

    /// The store's sizes.
    pub async fn status(&self) -> Result<Status, Error> {
        self.call(Call::Inspect, |node| async move { node.status(context()).await }).await
    }
}
