//! Answers another node's [direct calls](crate::transport::direct), each on the thread that has read it.

use std::sync::Arc;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tropism_client::rpc::transport;
use tropism_query::{Cancellation, Options, Task};
use tropism_storage::Version;

use crate::error::{PeerError, PeerResult};
use crate::node::server::PeerServer;
use crate::read::coordinator::ClusterRead;
use crate::transport::direct::can_block_in_place;
use crate::transport::messages::{DirectAnswer, DirectReply, DirectRequest};

/// Work that holds up the runtime's other tasks is given up after this long, as a small query on one node is.
const IN_PLACE_TIME: Duration = Duration::from_millis(5);
/// Other work is given up after this long, which is shortly before its caller stops waiting.
const BLOCKING_TIME: Duration = Duration::from_millis(15);
/// So many terms or pages of the dictionary are looked up in place.
const MAX_IN_PLACE_ITEMS: usize = 16;
/// A reply is sent whole, so a task that has more to send is not small.
const MAX_REPLY_BYTES: usize = 4 << 20;

/// Serves one connection until it ends.
pub(crate) async fn serve_direct_connection(server: Arc<PeerServer>, stream: impl AsyncRead + AsyncWrite) {
    let mut messages = std::pin::pin!(transport(stream));
    let serve = async {
        while let Some(Ok(request)) = messages.next().await {
            let local = &server.local;
            let last_logged = local.fence.check_open().ok().map(|()| local.last_logged());
            let answer = answer(&server, request).await;
            if messages.send(DirectReply { last_logged, answer }).await.is_err() {
                break;
            }
        }
    };
    server.stopping.run_until_cancelled(serve).await;
}

async fn answer(server: &PeerServer, request: DirectRequest) -> PeerResult<DirectAnswer> {
    let mut answer = DirectAnswer::default();
    match request {
        DirectRequest::LastLogged => {}
        DirectRequest::Task { version, task } => {
            let task = Task::from_wire(&task)?;
            let mut options = Options { remote: None, ..server.services.options() };
            let read = read_at(server, version).await?;
            let may_block = task.may_call_peers();
            let serve = |cancellation| {
                let snapshot = if may_block { read.open(&mut options)? } else { read.open_own(&mut options) };
                let mut bytes = 0;
                let emit = &mut |packet: Vec<u8>| {
                    bytes += packet.len();
                    answer.packets.push(packet.into());
                    let too_large = || PeerError::Limit("the answer is too large for a direct call".into()).into();
                    if bytes <= MAX_REPLY_BYTES { Ok(()) } else { Err(too_large()) }
                };
                Ok(task.serve(&snapshot, &Options { cancellation, ..options }, &server.plans, emit)?)
            };
            server.services.observe(run_briefly(may_block, serve)?);
        }
        DirectRequest::FindTerms { version, terms } => {
            let snapshot = read_at(server, version).await?.open_own(&mut Options::default());
            answer.ids = each_briefly(&terms, |term| Ok(snapshot.id_of(term)?.unwrap_or_default()))?;
        }
        DirectRequest::TermPages { version, ids } => {
            let snapshot = read_at(server, version).await?.open_own(&mut Options::default());
            answer.packets = each_briefly(&ids, |id| Ok(snapshot.term_page(*id)?.into()))?;
        }
    }
    Ok(answer)
}

async fn read_at(server: &PeerServer, version: Version) -> PeerResult<ClusterRead> {
    Ok(server.reads.read_at(server.versions.wait_for_own_shards(version).await?))
}

/// Runs `work` on this thread, with a deadline.
fn run_briefly<T>(may_block: bool, work: impl FnOnce(Cancellation) -> PeerResult<T>) -> PeerResult<T> {
    match may_block {
        false => work(Cancellation::after(IN_PLACE_TIME)),
        true if can_block_in_place() => tokio::task::block_in_place(|| work(Cancellation::after(BLOCKING_TIME))),
        true => Err(PeerError::unavailable("the node has no thread to spare for a direct call")),
    }
}

/// Looks up some items of the dictionary, each of which may take a read from disk.
fn each_briefly<I, T>(items: &[I], look_up: impl Fn(&I) -> PeerResult<T>) -> PeerResult<Vec<T>> {
    run_briefly(items.len() > MAX_IN_PLACE_ITEMS, |deadline| {
        items.iter().map(|item| deadline.check().map_err(PeerError::from).and_then(|()| look_up(item))).collect()
    })
}
