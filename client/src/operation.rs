//! The calls that keep a store running: what it is doing, and its data out, in and checked.

use oxrdf::GraphName;
use serde::{Deserialize, Serialize};

use crate::client::graph_name;
use crate::pool::{Call, Deadline};
use crate::rpc::{Export, LoadKind, context};
use crate::{Client, Document, Error, Load, Response};

/// A request that a node is working on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Running {
    /// Its number on that node.
    pub id: u64,
    /// `query`, `explain`, `update`, `load`, `dump`, `backup` or `verify`.
    pub kind: String,
    /// The start of its text.
    pub text: String,
    /// How long it has run.
    pub seconds: f64,
}

/// What checking one node's store found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Verification {
    /// The node's id, in a cluster.
    pub node: Option<u64>,
    /// The quads that it holds.
    pub quads: u64,
    /// The terms that it holds.
    pub terms: u64,
    /// The bytes whose checksums were checked.
    pub bytes: u64,
    /// What is wrong. A sound store has none.
    pub problems: Vec<String>,
}

impl Client {
    /// The requests that the node is working on, oldest first.
    pub async fn queries(&self) -> Result<Vec<Running>, Error> {
        self.call(Call::Inspect, |node| async move { node.queries(context()).await }).await
    }

    /// Cancels one of [`Self::queries`]. A write that has not begun to commit leaves the store as it was.
    pub async fn kill(&self, id: u64) -> Result<(), Error> {
        self.call(Call::Steer, |node| async move { node.kill(context(), id).await }).await
    }

    async fn export(&self, export: &Export) -> Result<Response, Error> {
        self.stream(Call::Inspect, Deadline::default(), |node, handle| async move {
            node.export(context(), handle, export.clone()).await
        })
        .await
    }

    /// One version of a graph, or with `None` of all graphs, in the best RDF syntax of `accept`, an HTTP `Accept` header.
    pub async fn dump(&self, graph: Option<GraphName>, accept: &str) -> Result<Response, Error> {
        self.export(&Export::Dump { graph: graph.as_ref().map(graph_name), accept: accept.to_owned() }).await
    }

    /// The node's rows of a group, as lines of JSON. The first line has the names of the columns. Each later one has the
    /// centre, the key if there is one, an array for each cell, and the number of matches. Terms are as in N-Triples.
    pub async fn dump_group(&self, id: u64) -> Result<Response, Error> {
        self.export(&Export::Group(id)).await
    }

    /// One version of the whole store, as bytes for [`Self::restore`]. Writes go on meanwhile.
    pub async fn backup(&self) -> Result<Response, Error> {
        self.export(&Export::Backup).await
    }

    /// Starts to restore a backup into an empty store or cluster. Write its bytes to the load, and commit that.
    pub async fn restore(&self) -> Result<Load, Error> {
        let mut load = self.begin_load(LoadKind::Restore).await?;
        load.document(Document::named("the backup")).await.map(|_| load)
    }

    /// Checks every checksum and index, on every node.
    pub async fn verify(&self) -> Result<Vec<Verification>, Error> {
        self.call(Call::Inspect, |node| async move { node.verify(context()).await }).await
    }
}
