//! Answers the calls of one connection.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use tarpc::context::Context;
use tarpc::server::{BaseChannel, Channel, Serve};
use tarpc::{ClientMessage, Response, Transport};
use tokio::task::JoinSet;
use tokio_util::task::TaskTracker;
use tropism_client::rpc::{
    Admission, Applicant, Edit, Export, Greeting, Handle, LoadInput, LoadKind, Page, Service, ServiceRequest,
    ServiceResponse, refusal,
};
use tropism_client::{
    BuildReport, BuildRequest, Changes, ClusterStatus, Decision, Error, ErrorKind, LoadProgress, QueryTemplate,
    Request, Running, Shape, Status, Table, TableSample, Verification,
};

use super::authorize::authorize;
use super::drain::Drain;
use super::handles::Handles;
use super::load::Upload;
use crate::adaptation::service::AdaptationService;
use crate::auth::caller::Caller;
use crate::engine::query::{Delivery, InPlace};
use crate::engine::state::Engine;
use crate::errors::{crashed, from_storage};

/// A draining connection is closed once it has been found idle twice, so that its last answers have been written.
const IDLE_CHECK: Duration = Duration::from_millis(50);

/// Answers one connection's calls. When it ends, the connection's queries and loads are abandoned.
pub(crate) async fn serve(
    engine: Arc<Engine>,
    caller: Caller,
    drain: Drain,
    transport: impl Transport<Response<ServiceResponse>, ClientMessage<ServiceRequest>> + Send + 'static,
) {
    let closed = engine.requests.closed();
    let session = ClientSession { engine, handles: Arc::default() };
    let handles = Arc::clone(&session.handles);
    let begun = drain.begun.clone();
    let answer = tarpc::server::serve(move |context, call: ServiceRequest| async move {
        use ServiceRequest::{Close, ContinueLoad, Greet, NextPage};
        authorize(caller, &call)
            .inspect_err(|_| metrics::counter!("tropism_refusals_total").increment(1))
            .map_err(refusal)?;
        // While the node drains, only the calls that finish earlier work are answered.
        if begun.is_cancelled() && !matches!(call, Greet {} | NextPage { .. } | ContinueLoad { .. } | Close { .. }) {
            return Err(refusal(Error::new(ErrorKind::Unavailable, "the node is stopping")));
        }
        // A panic fails its own call, and the connection goes on.
        AssertUnwindSafe(session.serve().serve(context, call))
            .catch_unwind()
            .await
            .unwrap_or_else(|_| Err(refusal(crashed())))
    });
    // Each call is a task of its own, and dropping the set aborts those that still run.
    let mut calls = JoinSet::new();
    let running = TaskTracker::new();
    let accepted = BaseChannel::with_defaults(transport).execute(answer).take_until(closed).for_each(|call| {
        // This frees the tasks that have ended.
        while calls.try_join_next().is_some() {}
        calls.spawn(running.track_future(call));
        async {}
    });
    let drained = async {
        drain.begun.cancelled().await;
        let mut idle = 0;
        while idle < 2 {
            tokio::time::sleep(IDLE_CHECK).await;
            idle = if running.is_empty() && handles.is_empty() { idle + 1 } else { 0 };
        }
    };
    tokio::select! {
        () = accepted => {}
        () = drained => {}
    }
}

/// Each call gets a clone.
#[derive(Clone)]
struct ClientSession {
    engine: Arc<Engine>,
    handles: Arc<Handles>,
}

impl ClientSession {
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Engine) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.engine.blocking(Default::default(), work).await
    }
}

impl Service for ClientSession {
    async fn greet(self, _: Context) -> Greeting {
        Greeting { instance: Some(self.engine.instance.clone()), ..self.engine.database.membership.greeting() }
    }

    async fn ready(self, _: Context) -> Result<(), Error> {
        self.engine.database.check_ready().await
    }

    async fn query(
        self,
        _: Context,
        handle: Handle,
        request: Request,
        accept: String,
    ) -> Result<(String, Page), Error> {
        let claim = self.handles.claim(handle);
        // An embedding program shares its threads with this, so none of them is held up.
        let stream =
            self.engine.query(request.into(), Delivery { accept, in_place: InPlace::Never, known_tags: None }).await?;
        Ok((stream.format.media_type().to_owned(), claim.page(stream.first, stream.rest)))
    }

    async fn next_page(self, _: Context, handle: Handle) -> Result<Page, Error> {
        let (claim, rest) = self.handles.take_result(handle)?;
        let (bytes, rest) = rest.next().await?;
        Ok(claim.page(bytes, rest))
    }

    async fn close(self, _: Context, handle: Handle) {
        self.handles.close(handle);
    }

    async fn explain(self, _: Context, request: Request, analyze: bool) -> Result<String, Error> {
        self.engine.explain(request.into(), analyze).await
    }

    async fn update(self, _: Context, request: Request) -> Result<Changes, Error> {
        self.engine.update(request.into()).await
    }

    async fn edit(self, _: Context, edit: Edit) -> Result<Changes, Error> {
        self.engine.edit(edit).await
    }

    async fn begin_load(self, _: Context, handle: Handle, kind: LoadKind) -> Result<(), Error> {
        let claim = self.handles.claim(handle);
        // While it has sent nothing, the client can still turn to another node.
        self.engine.database.linearizable_read().await?;
        let permit = self.engine.requests.writes.acquire().await?;
        claim.load(Upload::start(Arc::clone(&self.engine), kind, permit));
        Ok(())
    }

    async fn continue_load(self, _: Context, handle: Handle, input: Option<LoadInput>) -> Result<LoadProgress, Error> {
        let upload = self.handles.load(handle)?;
        let progress = upload.advance(input).await;
        // The count of added quads is known only once the load has been committed.
        let is_running = progress.as_ref().is_ok_and(|progress| progress.added.is_none());
        if !is_running {
            self.handles.close(handle);
        }
        progress
    }

    async fn tables(self, _: Context, of_all_nodes: Option<bool>) -> Result<Vec<Table>, Error> {
        let list =
            if of_all_nodes == Some(true) { AdaptationService::cluster_tables } else { AdaptationService::tables };
        self.blocking(move |engine| list(&engine.adaptation)).await
    }

    async fn table(self, _: Context, id: u64) -> Result<TableSample, Error> {
        self.blocking(move |engine| engine.adaptation.table(id)).await
    }

    async fn build_tables(self, _: Context, request: BuildRequest) -> Result<BuildReport, Error> {
        self.engine.build_tables(request).await
    }

    async fn pin_table(self, _: Context, id: u64, pinned: bool) -> Result<(), Error> {
        self.blocking(move |engine| engine.adaptation.pin_table(id, pinned)).await
    }

    async fn drop_table(self, _: Context, id: u64) -> Result<(), Error> {
        self.blocking(move |engine| engine.adaptation.drop_table(id)).await
    }

    async fn workload(self, _: Context) -> Result<Vec<Shape>, Error> {
        self.blocking(|engine| engine.adaptation.workload()).await
    }

    async fn templates(self, _: Context) -> Result<Vec<QueryTemplate>, Error> {
        self.blocking(|engine| Ok(engine.adaptation.templates())).await
    }

    async fn history(self, _: Context) -> Result<Vec<Decision>, Error> {
        self.blocking(|engine| engine.adaptation.history()).await
    }

    async fn status(self, _: Context) -> Result<Status, Error> {
        self.engine.database.try_to_catch_up().await;
        Ok(self.engine.status())
    }

    async fn cluster(self, _: Context) -> Result<Option<ClusterStatus>, Error> {
        self.engine.database.try_to_catch_up().await;
        self.engine.database.cluster_status()
    }

    async fn remove_node(self, _: Context, node: String) -> Result<u64, Error> {
        let Some(cluster) = self.engine.database.cluster()? else {
            return Err(Error::new(ErrorKind::Invalid, "this node is not a member of a cluster"));
        };
        cluster.remove(&node).await.map_err(from_storage)
    }

    async fn queries(self, _: Context) -> Result<Vec<Running>, Error> {
        Ok(self.engine.requests.running.list())
    }

    async fn kill(self, _: Context, id: u64) -> Result<(), Error> {
        self.engine.requests.running.kill(id)
    }

    async fn export(self, _: Context, handle: Handle, export: Export) -> Result<(String, Page), Error> {
        let claim = self.handles.claim(handle);
        let (media_type, stream) = self.engine.export(export).await?;
        Ok((media_type.to_owned(), claim.page(stream.first, stream.rest)))
    }

    async fn verify(self, _: Context) -> Result<Vec<Verification>, Error> {
        self.engine.verify().await
    }

    async fn join(self, _: Context, applicant: Applicant) -> Result<Admission, Error> {
        self.engine.database.membership.admit(applicant).await.map_err(from_storage)
    }
}
