//! Answers another node's [direct calls](crate::transport::direct). Each connection has a thread, which sleeps on it.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::oneshot;
use tropism_client::rpc::{BlockingStream, UpgradedStream};
use tropism_query::{Cancellation, Options, Task};
use tropism_storage::{Snapshot, Version};

use crate::error::{PeerError, PeerResult};
use crate::node::server::PeerServer;
use crate::read::coordinator::ClusterRead;
use crate::transport::message_stream::MessageStream;
use crate::transport::messages::{DirectAnswer, DirectReply, DirectRequest};

/// Work is given up after this long, which is shortly before its caller stops waiting.
const WORK_TIME: Duration = Duration::from_millis(15);
/// A reply is sent whole, so a task that has more to send is not small.
const MAX_REPLY_BYTES: usize = 4 << 20;

/// Wakes the thread that sleeps on a socket.
struct ShutDownOnDrop(TcpStream);

impl Drop for ShutDownOnDrop {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

/// Serves one connection until it ends or this node stops. If it cannot, the caller's query takes the usual path.
pub(crate) async fn serve_direct_connection(server: Arc<PeerServer>, stream: UpgradedStream) -> io::Result<()> {
    let stream = BlockingStream::detach(stream)?;
    let _shut_down = ShutDownOnDrop(stream.socket().try_clone()?);
    let (running, ended) = oneshot::channel::<()>();
    // A thread that sleeps must not keep the store open.
    let weak = Arc::downgrade(&server);
    std::thread::Builder::new().name("direct-calls".into()).spawn(move || {
        let _running = running;
        serve_calls(&weak, MessageStream::new(stream))
    })?;
    server.stopping.run_until_cancelled(ended).await;
    Ok(())
}

fn serve_calls(server: &Weak<PeerServer>, mut messages: MessageStream) -> io::Result<()> {
    loop {
        let request = messages.receive(None)?;
        let Some(reply) = server.upgrade().map(|server| reply_to(&server, request)) else { return Ok(()) };
        messages.queue(&reply)?;
        messages.flush(None)?;
    }
}

fn reply_to(server: &PeerServer, request: DirectRequest) -> DirectReply {
    let last_logged = server.local.fence.check_open().ok().map(|()| server.local.last_logged());
    DirectReply { last_logged, answer: answer(server, request) }
}

fn answer(server: &PeerServer, request: DirectRequest) -> PeerResult<DirectAnswer> {
    let mut answer = DirectAnswer::default();
    match request {
        DirectRequest::LastLogged => {}
        DirectRequest::Ping(ping) => server.links.receive_ping(&ping)?,
        DirectRequest::Task { version, task } => {
            let task = Task::from_wire(&task)?;
            let read = read_at(server, version)?;
            let cancellation = Cancellation::after(WORK_TIME);
            let mut options = Options { cancellation, remote: None, ..server.services.options() };
            let snapshot = if task.may_call_peers() { read.open(&mut options)? } else { read.open_own(&mut options) };
            let mut bytes = 0;
            let emit = &mut |packet: Vec<u8>| {
                bytes += packet.len();
                answer.packets.push(packet.into());
                let too_large = || PeerError::Limit("the answer is too large for a direct call".into()).into();
                if bytes <= MAX_REPLY_BYTES { Ok(()) } else { Err(too_large()) }
            };
            server.services.observe(task.serve(&snapshot, &options, &server.plans, emit)?);
        }
        DirectRequest::FindTerms { version, terms } => {
            answer.ids = look_up(server, version, &terms, |own, term| Ok(own.id_of(term)?.unwrap_or_default()))?;
        }
        DirectRequest::TermPages { version, ids } => {
            answer.packets = look_up(server, version, &ids, |own, id| Ok(own.term_page(*id)?.into()))?;
        }
    }
    Ok(answer)
}

fn read_at(server: &PeerServer, version: Version) -> PeerResult<ClusterRead> {
    let retained = server.stopping.run_until_cancelled(server.versions.wait_for_own_shards(version));
    // The caller is gone by then, and its next query takes another thread.
    let retained = server.links.runtime.block_on(async { tokio::time::timeout(WORK_TIME, retained).await });
    let retained = retained.map_err(|_| PeerError::unavailable("the node has not applied that version yet"))?;
    let retained = retained.ok_or_else(|| PeerError::unavailable("the node is stopping"))?;
    Ok(server.reads.read_at(retained?))
}

/// Looks up some items in this node's dictionary, each of which may take a read from disk.
fn look_up<I, T>(
    server: &PeerServer,
    version: Version,
    items: &[I],
    find: impl Fn(&Snapshot, &I) -> PeerResult<T>,
) -> PeerResult<Vec<T>> {
    let own = read_at(server, version)?.open_own(&mut Options::default());
    let deadline = Cancellation::after(WORK_TIME);
    items.iter().map(|item| deadline.check().map_err(PeerError::from).and_then(|()| find(&own, item))).collect()
}
