//! The connection to a node.

use crate::error::broken;
use crate::rpc::{self, Open, ServiceClient, context};
use crate::{Changes, Error, ErrorKind, Load, Request, Response, Solutions, Status, connect};

pub(crate) const TSV: &str = "text/tab-separated-values";

/// A connection to a node. Clones share it, and calls on it run concurrently.
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) service: ServiceClient,
}

impl Client {
    /// Connects to the node at a URL such as `http://127.0.0.1:7171`.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        let transport = rpc::transport(connect::upgraded(url, rpc::PROTOCOL, &[]).await?);
        Ok(Self::over(ServiceClient::new(tarpc::client::Config::default(), transport).spawn()))
    }

    #[doc(hidden)]
    pub fn over(service: ServiceClient) -> Self {
        Self { service }
    }

    /// Runs a query of any form, and streams its result in the best format of `accept`, an HTTP `Accept` header.
    pub async fn query(&self, query: impl Into<Request>, accept: &str) -> Result<Response, Error> {
        let (media_type, page) =
            self.service.query(context(), query.into(), accept.to_owned()).await.map_err(broken)??;
        Ok(Response::new(media_type, page.bytes, Open { service: self.service.clone(), handle: page.rest }))
    }

    /// Runs a `SELECT` query.
    pub async fn select(&self, query: impl Into<Request>) -> Result<Solutions, Error> {
        self.query(query, TSV).await?.into_solutions().await
    }

    /// Runs an `ASK` query.
    pub async fn ask(&self, query: impl Into<Request>) -> Result<bool, Error> {
        match self.query(query, TSV).await?.chunk().await?.as_deref() {
            Some(b"true\n") => Ok(true),
            Some(b"false\n") => Ok(false),
            _ => Err(Error::new(ErrorKind::Invalid, "this is not an ASK query")),
        }
    }

    /// Runs an update as one transaction. It is durable when this returns.
    pub async fn update(&self, update: impl Into<Request>) -> Result<Changes, Error> {
        self.service.update(context(), update.into()).await.map_err(broken)?
    }

    /// Starts a bulk load. If `lenient`, bad lines of N-Triples and N-Quads are skipped and reported.
    pub async fn load(&self, lenient: bool) -> Result<Load, Error> {
        let handle = self.service.begin_load(context(), lenient).await.map_err(broken)?;
        Ok(Load::new(self.service.clone(), handle))
    }

    /// A query's plan as text. With `analyze` the query is run, and each step shows the rows that it really made.
    pub async fn explain(&self, query: impl Into<Request>, analyze: bool) -> Result<String, Error> {
        self.service.explain(context(), query.into(), analyze).await.map_err(broken)?
    }

    /// The store's sizes.
    pub async fn status(&self) -> Result<Status, Error> {
        self.service.status(context()).await.map_err(broken)
    }
}
