//! The node's side of the client library.

mod handles;
mod load;
mod permit;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use handles::Handles;
use load::Upload;

use tarpc::context::Context;
use tarpc::server::{BaseChannel, Channel, Serve};
use tarpc::{ClientMessage, Response, Transport};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tropism_client::rpc::{
    Admission, Applicant, Edit, Export, Greeting, Handle, LoadInput, LoadKind, Page, Service, ServiceRequest,
    ServiceResponse, refusal,
};
use tropism_client::{
    BuildReport, BuildRequest, Changes, ClusterStatus, Decision, Error, ErrorKind, LoadProgress, Request, Running,
    Shape, Status, Table, TableSample, Verification,
};

use crate::engine::Engine;
use crate::errors::{crashed, from_adaptation, from_storage};
use crate::roles::Caller;

/// A draining connection is closed once it has been found idle twice, so that its last answers have been written.
const IDLE_CHECK: Duration = Duration::from_millis(50);

/// How a port's connections end when it stops serving.
#[derive(Clone, Default)]
pub(crate) struct Drain {
    /// From then on, results and loads that have begun go on, and other calls are told to go elsewhere.
    pub begun: CancellationToken,
    pub connections: TaskTracker,
}

/// Answers one connection's calls. When it ends, the connection's queries and loads are abandoned.
pub(crate) async fn serve(
    engine: Arc<Engine>,
    caller: Caller,
    drain: Drain,
    transport: impl Transport<Response<ServiceResponse>, ClientMessage<ServiceRequest>> + Send + 'static,
) {
    let closed = engine.closed();
    let state = Arc::new(State { engine, handles: Handles::default() });
    let connection = Connection(Arc::clone(&state));
    let begun = drain.begun.clone();
    let answer = tarpc::server::serve(move |context, call: ServiceRequest| async move {
        use ServiceRequest::{Close, ContinueLoad, Greet, NextPage};
        permit::permit(caller, &call)
            .inspect_err(|_| metrics::counter!("tropism_refusals_total").increment(1))
            .map_err(refusal)?;
        if begun.is_cancelled() && !matches!(call, Greet {} | NextPage { .. } | ContinueLoad { .. } | Close { .. }) {
            return Err(refusal(Error::new(ErrorKind::Unavailable, "the node is stopping")));
        }
        AssertUnwindSafe(connection.serve().serve(context, call))
            .catch_unwind()
            .await
            .unwrap_or_else(|_| Err(refusal(crashed())))
    });
    let mut calls = JoinSet::new();
    let running = TaskTracker::new();
    let accepted = BaseChannel::with_defaults(transport).execute(answer).take_until(closed).for_each(|call| {
        while calls.try_join_next().is_some() {}
        calls.spawn(running.track_future(call));
        async {}
    });
    let drained = async {
        drain.begun.cancelled().await;
        let mut idle = 0;
        while idle < 2 {
            tokio::time::sleep(IDLE_CHECK).await;
            idle = if running.is_empty() && state.handles.is_empty() { idle + 1 } else { 0 };
        }
    };
    tokio::select! {
        () = accepted => {}
        () = drained => {}
    }
}

#[derive(Clone)]
struct Connection(Arc<State>);

struct State {
    engine: Arc<Engine>,
    handles: Handles,
}

impl Connection {
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Engine) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.0.engine.blocking(Default::default(), work).await
    }
}

impl Service for Connection {
    async fn greet(self, _: Context) -> Greeting {
        Greeting { instance: Some(self.0.engine.instance.clone()), ..self.0.engine.seat.greeting() }
    }

    async fn ready(self, _: Context) -> Result<(), Error> {
        self.0.engine.check_ready().await
    }

    async fn query(
        self,
        _: Context,
        handle: Handle,
        request: Request,
        accept: String,
    ) -> Result<(String, Page), Error> {
        let claim = self.0.handles.claim(handle);
        // An embedding program shares its threads with this, so none of them is held up.
        let output = self.0.engine.query(request.into(), accept, false).await?;
        Ok((output.format.media_type().to_owned(), claim.page(output.first, output.rest)))
    }

    async fn next_page(self, _: Context, handle: Handle) -> Result<Page, Error> {
        let (claim, rest) = self.0.handles.take_result(handle)?;
        let (bytes, rest) = rest.next().await?;
        Ok(claim.page(bytes, rest))
    }

    async fn close(self, _: Context, handle: Handle) {
        self.0.handles.close(handle);
    }

    async fn explain(self, _: Context, request: Request, analyze: bool) -> Result<String, Error> {
        self.0.engine.explain(request.into(), analyze).await
    }

    async fn update(self, _: Context, request: Request) -> Result<Changes, Error> {
        self.0.engine.update(request.into()).await
    }

    async fn edit(self, _: Context, edit: Edit) -> Result<Changes, Error> {
        self.0.engine.edit(edit).await
    }

    async fn begin_load(self, _: Context, handle: Handle, kind: LoadKind) -> Result<(), Error> {
        let claim = self.0.handles.claim(handle);
        // While it has sent nothing, the client can still turn to another node.
        self.0.engine.fresh().await?;
        let place = self.0.engine.writers.take().await?;
        claim.load(Upload::start(Arc::clone(&self.0.engine), kind, place));
        Ok(())
    }

    async fn continue_load(self, _: Context, handle: Handle, input: Option<LoadInput>) -> Result<LoadProgress, Error> {
        let upload = self.0.handles.load(handle)?;
        let progress = upload.advance(input).await;
        if !progress.as_ref().is_ok_and(|progress| progress.added.is_none()) {
            self.0.handles.close(handle);
        }
        progress
    }

    async fn tables(self, _: Context) -> Result<Vec<Table>, Error> {
        self.blocking(Engine::tables).await
    }

    async fn table(self, _: Context, id: u64) -> Result<TableSample, Error> {
        self.blocking(move |engine| engine.table(id)).await
    }

    async fn build_tables(self, _: Context, request: BuildRequest) -> Result<BuildReport, Error> {
        let source = self.0.engine.fresh().await?;
        self.blocking(move |engine| engine.build_tables(request, &source)).await
    }

    async fn pin_table(self, _: Context, id: u64, pinned: bool) -> Result<(), Error> {
        self.blocking(move |engine| engine.adaptation.pin(id, pinned).map_err(from_adaptation)).await
    }

    async fn drop_table(self, _: Context, id: u64) -> Result<(), Error> {
        self.blocking(move |engine| engine.adaptation.drop_table(id).map_err(from_adaptation)).await
    }

    async fn workload(self, _: Context) -> Result<Vec<Shape>, Error> {
        self.blocking(Engine::workload).await
    }

    async fn history(self, _: Context) -> Result<Vec<Decision>, Error> {
        self.blocking(Engine::history).await
    }

    async fn status(self, _: Context) -> Result<Status, Error> {
        Ok(self.0.engine.caught_up().await.status())
    }

    async fn cluster(self, _: Context) -> Result<Option<ClusterStatus>, Error> {
        Ok(self.0.engine.caught_up().await.cluster()?.map(|cluster| cluster.status()))
    }

    async fn remove_node(self, _: Context, node: String) -> Result<u64, Error> {
        let cluster = self
            .0
            .engine
            .cluster()?
            .ok_or_else(|| Error::new(ErrorKind::Invalid, "this node is not a member of a cluster"))?;
        cluster.remove(&node).await.map_err(from_storage)
    }

    async fn queries(self, _: Context) -> Result<Vec<Running>, Error> {
        Ok(self.0.engine.activity.running())
    }

    async fn kill(self, _: Context, id: u64) -> Result<(), Error> {
        self.0.engine.activity.kill(id)
    }

    async fn export(self, _: Context, handle: Handle, export: Export) -> Result<(String, Page), Error> {
        let claim = self.0.handles.claim(handle);
        let (media_type, output) = self.0.engine.export(export).await?;
        Ok((media_type.to_owned(), claim.page(output.first, output.rest)))
    }

    async fn verify(self, _: Context) -> Result<Vec<Verification>, Error> {
        self.0.engine.verify().await
    }

    async fn join(self, _: Context, applicant: Applicant) -> Result<Admission, Error> {
        self.0.engine.seat.admit(applicant).await.map_err(from_storage)
    }
}
