//! A node, or a mock of another host, on a loopback port.

use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tropism_client::{Client, Error, blocking};
use tropism_daemon::{Config, Node};
use ureq::http::{HeaderMap, Request};

use super::QueryAnswer;

pub(crate) struct Server {
    /// With no slash at the end.
    pub url: String,
    pub runtime: Runtime,
    _folder: Option<tempfile::TempDir>,
}

pub(crate) struct HttpReply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl HttpReply {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub(crate) fn answer(&self) -> QueryAnswer {
        QueryAnswer::parse(self.header("content-type"), &self.body)
    }
}

impl Server {
    fn listen() -> (Self, TcpListener) {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        (Self { url: format!("http://{}", listener.local_addr().unwrap()), runtime, _folder: None }, listener)
    }

    pub(crate) fn node(settings: &[(&str, &str)]) -> Self {
        let (server, listener) = Self::listen();
        let folder = tempfile::tempdir().unwrap();
        let mut config = Config::default();
        for (key, value) in settings {
            config.set(key, value).unwrap();
        }
        let node = Node::create_or_open(folder.path(), config).unwrap();
        server.runtime.spawn(async move { node.serve(listener, std::future::pending()).await });
        Self { _folder: Some(folder), ..server }
    }

    pub(crate) fn mock(router: axum::Router) -> Self {
        let (server, listener) = Self::listen();
        server.runtime.spawn(axum::serve(listener, router).into_future());
        server
    }

    /// An empty token is none.
    pub(crate) fn client(&self, token: &str) -> Result<blocking::Client, Error> {
        let builder = Client::builder([&self.url]);
        if token.is_empty() { builder } else { builder.token(token) }.connect_blocking()
    }

    /// As the `allow-hosts` setting names it.
    pub(crate) fn host(&self) -> &str {
        self.url.trim_start_matches("http://")
    }

    pub(crate) fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<HttpReply, ureq::Error> {
        let agent: ureq::Agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        let request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let response = if body.is_empty() { agent.run(request.body(())?) } else { agent.run(request.body(body)?) }?;
        let (parts, mut body) = response.into_parts();
        Ok(HttpReply { status: parts.status.as_u16(), headers: parts.headers, body: body.with_config().read_to_vec()? })
    }

    pub(crate) fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> HttpReply {
        self.try_send(method, path, headers, body).unwrap()
    }

    /// The answer is in CSV, or for a graph in Turtle.
    pub(crate) fn query(&self, text: &str) -> HttpReply {
        let headers = [("content-type", "application/sparql-query"), ("accept", "text/csv, text/turtle")];
        self.send("POST", "/sparql", &headers, format!("{}{text}", super::PREFIXES).as_bytes())
    }

    pub(crate) fn try_update(&self, text: &str) -> HttpReply {
        self.send(
            "POST",
            "/sparql",
            &[("content-type", "application/sparql-update")],
            format!("{}{text}", super::PREFIXES).as_bytes(),
        )
    }

    pub(crate) fn update(&self, text: &str) {
        let reply = self.try_update(text);
        assert_eq!(reply.status, 204, "{}", reply.text());
    }
}
