//! A node's fixed address, behind which it can restart or be cut off from the others.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// What is wrong with the network between the nodes.
#[derive(Default)]
pub(crate) struct NetworkFaults {
    /// The ids of the nodes whose traffic with all others is held up.
    pub isolated: Vec<u64>,
    /// The id of a node whose calls arrive, and whose answers are held up.
    pub replies_held_for: Option<u64>,
    /// How long a byte takes on each connection between two nodes.
    pub byte_time: Duration,
}

pub(crate) async fn serve(listener: TcpListener, upstream: Arc<Mutex<String>>, network: Arc<Mutex<NetworkFaults>>) {
    while let Ok((stream, _)) = listener.accept().await {
        tokio::spawn(forward(stream, upstream.lock().unwrap().clone(), Arc::clone(&network)));
    }
}

async fn forward(mut caller: TcpStream, upstream: String, network: Arc<Mutex<NetworkFaults>>) -> std::io::Result<()> {
    let mut callee = TcpStream::connect(upstream).await?;
    let mut head = [0; 1024];
    caller.set_nodelay(true).and(callee.set_nodelay(true))?;
    // A node that calls another names both in its upgrade request. A client names none, and so is never held up.
    let length = caller.peek(&mut head).await?;
    let lines = String::from_utf8_lossy(&head[..length]).into_owned();
    let ends = lines
        .lines()
        .filter_map(|line| line.strip_prefix("tropism-node: ").or(line.strip_prefix("user-agent: tropism node ")));
    let ends: Vec<u64> = ends.filter_map(|id| id.parse().ok()).collect();
    let is_cut = || network.lock().unwrap().isolated.iter().any(|node| ends.contains(node));
    let is_reply_held =
        || network.lock().unwrap().replies_held_for.is_some_and(|node| lines.contains(&format!("tropism node {node}")));
    let byte_time = || if ends.is_empty() { Duration::ZERO } else { network.lock().unwrap().byte_time };
    let (from_caller, to_caller) = caller.split();
    let (from_callee, to_callee) = callee.split();
    tokio::select! {
        outcome = copy(from_caller, to_callee, is_cut, byte_time) => outcome,
        outcome = copy(from_callee, to_caller, || is_cut() || is_reply_held(), byte_time) => outcome,
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    is_cut: impl Fn() -> bool,
    byte_time: impl Fn() -> Duration,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let length = from.read(&mut buffer).await?;
        // Bytes are held back and not dropped, as TCP would deliver them once the network heals.
        while is_cut() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        if length == 0 {
            return Ok(());
        }
        if !byte_time().is_zero() {
            tokio::time::sleep(byte_time() * length as u32).await;
        }
        to.write_all(&buffer[..length]).await?;
    }
}
