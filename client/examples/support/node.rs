/// Serves a new store on a free loopback port, for the examples in the documentation.
fn start_node() -> Result<(String, tempfile::TempDir), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let node = tropism_daemon::Node::create_or_open(folder.path(), Default::default())?;
    let url = format!("http://{}", listener.local_addr()?);
    let runtime = tokio::runtime::Runtime::new()?;
    listener.set_nonblocking(true)?;
    let serve = async move { node.serve(listener.try_into()?, std::future::pending()).await };
    std::thread::spawn(move || runtime.block_on(serve));
    Ok((url, folder))
}
