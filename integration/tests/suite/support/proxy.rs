//! A node's fixed address, behind which it can restart or be cut off from the others.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// The ids of the nodes whose traffic with all others is held up.
pub(crate) type Isolated = Arc<Mutex<Vec<u64>>>;

pub(crate) async fn serve(listener: TcpListener, upstream: Arc<Mutex<String>>, isolated: Isolated) {
    while let Ok((stream, _)) = listener.accept().await {
        tokio::spawn(forward(stream, upstream.lock().unwrap().clone(), Arc::clone(&isolated)));
    }
}

async fn forward(mut near: TcpStream, upstream: String, isolated: Isolated) -> std::io::Result<()> {
    let (mut far, mut head) = (TcpStream::connect(upstream).await?, [0; 1024]);
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    let length = near.peek(&mut head).await?;
    let lines = String::from_utf8_lossy(&head[..length]).into_owned();
    let ends = lines
        .lines()
        .filter_map(|line| line.strip_prefix("tropism-node: ").or(line.strip_prefix("user-agent: tropism node ")));
    let ends: Vec<u64> = ends.filter_map(|id| id.parse().ok()).collect();
    let is_cut = || isolated.lock().unwrap().iter().any(|node| ends.contains(node));
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    tokio::select! {
        outcome = copy(from_near, to_far, is_cut) => outcome,
        outcome = copy(from_far, to_near, is_cut) => outcome,
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    is_cut: impl Fn() -> bool,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let length = from.read(&mut buffer).await?;
        while is_cut() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        if length == 0 {
            return Ok(());
        }
        to.write_all(&buffer[..length]).await?;
    }
}
