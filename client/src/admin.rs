//! The calls that look after a store: its derived tables, its cluster, its running requests and its backups.

use oxrdf::GraphName;

use crate::client::{Client, graph_name};
use crate::error::Error;
use crate::load::Load;
use crate::messages::adaptation::{BuildReport, BuildRequest, Decision, QueryTemplate, Shape, Table, TableSample};
use crate::messages::cluster::ClusterStatus;
use crate::messages::data::Document;
use crate::messages::operation::{Running, Verification};
use crate::pool::deadline::CallDeadline;
use crate::pool::failover::CallPolicy;
use crate::results::Response;
use crate::rpc::{Admission, Applicant, Export, LoadKind, context};

impl Client {
    /// The derived tables.
    pub async fn tables(&self) -> Result<Vec<Table>, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.tables(context(), None).await }).await
    }

    /// The derived tables of all nodes of the cluster. One that several nodes have is listed once, with its
    /// [`Table::copies`].
    pub async fn cluster_tables(&self) -> Result<Vec<Table>, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.tables(context(), Some(true)).await }).await
    }

    /// One derived table, with some of its rows.
    pub async fn table(&self, id: u64) -> Result<TableSample, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.table(context(), id).await }).await
    }

    /// Builds derived tables now, within the budget.
    pub async fn build_tables(&self, request: BuildRequest) -> Result<BuildReport, Error> {
        let request = &request;
        self.call(CallPolicy::Steer, |node| async move { node.build_tables(context(), request.clone()).await }).await
    }

    /// Makes the advisor keep a derived table, or leaves it to the advisor again.
    pub async fn pin_table(&self, id: u64, pinned: bool) -> Result<(), Error> {
        self.call(CallPolicy::Steer, |node| async move { node.pin_table(context(), id, pinned).await }).await
    }

    /// Drops a derived table. The advisor will not build it again for an hour, or until the node restarts.
    pub async fn drop_table(&self, id: u64) -> Result<(), Error> {
        self.call(CallPolicy::Steer, |node| async move { node.drop_table(context(), id).await }).await
    }

    /// The shapes that have repeated, those that took the most time first.
    pub async fn workload(&self) -> Result<Vec<Shape>, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.workload(context()).await }).await
    }

    /// The templates that have repeated on any node, those that took the most time first.
    pub async fn templates(&self) -> Result<Vec<QueryTemplate>, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.templates(context()).await }).await
    }

    /// The last thousand decisions about derived tables, oldest first.
    pub async fn history(&self) -> Result<Vec<Decision>, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.history(context()).await }).await
    }

    /// The node's cluster, unless it stands alone.
    pub async fn cluster(&self) -> Result<Option<ClusterStatus>, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.cluster(context()).await }).await
    }

    /// Starts to remove the node with this id or URL, and returns its id. It stays among the members until its shards
    /// have been copied to the others.
    pub async fn remove_node(&self, node: &str) -> Result<u64, Error> {
        self.call(CallPolicy::Steer, |service| async move { service.remove_node(context(), node.to_owned()).await })
            .await
    }

    #[doc(hidden)]
    pub async fn join(&self, applicant: Applicant) -> Result<Admission, Error> {
        let applicant = &applicant;
        self.call(CallPolicy::Inspect, |node| async move { node.join(context(), applicant.clone()).await }).await
    }

    /// The requests that the node is working on, oldest first.
    pub async fn queries(&self) -> Result<Vec<Running>, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.queries(context()).await }).await
    }

    /// Cancels one of [`Self::queries`]. A write that has not begun to commit leaves the store as it was.
    pub async fn kill(&self, id: u64) -> Result<(), Error> {
        self.call(CallPolicy::Steer, |node| async move { node.kill(context(), id).await }).await
    }

    async fn export(&self, export: &Export) -> Result<Response, Error> {
        self.stream(CallPolicy::Inspect, CallDeadline::default(), |node, handle| async move {
            node.export(context(), handle, export.clone()).await
        })
        .await
    }

    /// One version of a graph, or with `None` of all graphs, in the best RDF syntax of `accept`, an HTTP `Accept`
    /// header.
    pub async fn dump(&self, graph: Option<GraphName>, accept: &str) -> Result<Response, Error> {
        self.export(&Export::Dump { graph: graph.as_ref().map(graph_name), accept: accept.to_owned() }).await
    }

    /// The node's rows of a group, as lines of JSON. The first line has the names of the columns. Each later one has
    /// the centre, the key if there is one, an array for each cell, and the number of matches. Terms are as in
    /// N-Triples.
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

    /// Checks the store's checksums and indexes, on every node.
    pub async fn verify(&self) -> Result<Vec<Verification>, Error> {
        self.call(CallPolicy::Inspect, |node| async move { node.verify(context()).await }).await
    }
}
