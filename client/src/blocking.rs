//! The same calls, for a program that is not async.
//!
//! ```
//! # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/support/node.rs"));
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (url, _folder) = start_node()?;
//! let client = tropism_client::blocking::Client::connect(&url)?;
//! client.update("INSERT DATA { <urn:ada> <urn:knows> <urn:charles> }")?;
//! for solution in client.select("SELECT ?who { <urn:ada> <urn:knows> ?who }")? {
//!     assert_eq!(solution?["who"].to_string(), "<urn:charles>");
//! }
//! # Ok(())
//! # }
//! ```

use std::borrow::Borrow;
use std::io::{self, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use oxrdf::{GraphName, Quad, Triple, Variable};
use sparesults::QuerySolution;

use crate::builder::Builder;
use crate::error::{Error, ErrorKind};
use crate::messages::adaptation::{BuildReport, BuildRequest, Decision, QueryTemplate, Shape, Table, TableSample};
use crate::messages::cluster::ClusterStatus;
use crate::messages::data::{Changes, Document, LoadProgress, Request, Status};
use crate::messages::operation::{Running, Verification};
use crate::{client, load, results};

/// A thread that serves the connections, also between calls.
struct BackgroundRuntime(Option<tokio::runtime::Runtime>);

impl BackgroundRuntime {
    /// Unlike Tokio's own `block_on`, this does not panic on a thread of another runtime.
    fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        let _inside = self.0.as_ref().map(tokio::runtime::Runtime::enter);
        // This thread never yields to Tokio, so its task's budget would never be renewed.
        futures::executor::block_on(tokio::task::coop::unconstrained(work))
    }
}

impl Drop for BackgroundRuntime {
    fn drop(&mut self) {
        // A plain drop would wait for the runtime's threads, which panics inside another runtime.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

/// Defines methods that wait for those of the same name in `self.inner`.
macro_rules! wait_for {
    ($owner:ident: $(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty $(, as $wrapper:ident)?;)*) => {$(
        #[doc = concat!("As [`crate::", stringify!($owner), "::", stringify!($name), "`].")]
        pub fn $name(&self, $($argument: $type),*) -> Result<$result, Error> {
            let outcome = self.runtime.wait(self.inner.$name($($argument),*));
            $(let outcome = outcome.map(|inner| $wrapper::new(inner, Arc::clone(&self.runtime)));)?
            outcome
        }
    )*};
}

/// Defines a type that holds the async one of the same name.
macro_rules! wrapper {
    ($module:ident::$name:ident, $more:literal $(, $field:ident: $type:ty)?) => {
        #[doc = concat!("As [`crate::", stringify!($name), "`]. ", $more)]
        pub struct $name {
            inner: $module::$name,
            runtime: Arc<BackgroundRuntime>,
            $($field: $type,)?
        }

        impl $name {
            fn new(inner: $module::$name, runtime: Arc<BackgroundRuntime>) -> Self {
                Self { inner, runtime, $($field: <$type>::default())? }
            }
        }
    };
}

wrapper!(client::Client, "[`Builder::connect_blocking`] makes one with other settings.");
wrapper!(results::Response, "It is read as a file is.", rest: Bytes);
wrapper!(results::Solutions, "It is an iterator, which ends after an error.", has_failed: bool);
wrapper!(results::Triples, "It is an iterator, which ends after an error.", has_failed: bool);
wrapper!(load::Load, "");

impl Clone for Client {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), Arc::clone(&self.runtime))
    }
}

impl Builder {
    /// As [`Self::connect`], for a program that is not async.
    pub fn connect_blocking(self) -> Result<Client, Error> {
        Client::start(self)
    }
}

impl Client {
    /// As [`crate::Client::connect`].
    pub fn connect(url: &str) -> Result<Self, Error> {
        Self::start(client::Client::builder([url]))
    }

    fn start(builder: Builder) -> Result<Self, Error> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let failed = |cause| Error::new(ErrorKind::Connection, format!("cannot start the client's thread: {cause}"));
        let runtime = Arc::new(BackgroundRuntime(Some(runtime.map_err(failed)?)));
        Ok(Self::new(runtime.wait(builder.connect())?, runtime))
    }

    wait_for! {
        Client:
        fn query(query: impl Into<Request>, accept: &str) -> Response, as Response;
        fn select(query: impl Into<Request>) -> Solutions, as Solutions;
        fn ask(query: impl Into<Request>) -> bool;
        fn construct(query: impl Into<Request>) -> Triples, as Triples;
        fn explain(query: impl Into<Request>, analyze: bool) -> String;
        fn update(update: impl Into<Request>) -> Changes;
        fn insert(quads: impl IntoIterator<Item = impl Borrow<Quad>>) -> Changes;
        fn remove(quads: impl IntoIterator<Item = impl Borrow<Quad>>) -> Changes;
        fn replace(remove: impl IntoIterator<Item = impl Borrow<Quad>>, insert: impl IntoIterator<Item = impl Borrow<Quad>>) -> Changes;
        fn load(lenient: bool) -> Load, as Load;
        fn status() -> Status;
        fn tables() -> Vec<Table>;
        fn cluster_tables() -> Vec<Table>;
        fn table(id: u64) -> TableSample;
        fn build_tables(request: BuildRequest) -> BuildReport;
        fn pin_table(id: u64, pinned: bool) -> ();
        fn drop_table(id: u64) -> ();
        fn workload() -> Vec<Shape>;
        fn templates() -> Vec<QueryTemplate>;
        fn history() -> Vec<Decision>;
        fn cluster() -> Option<ClusterStatus>;
        fn remove_node(node: &str) -> u64;
        fn queries() -> Vec<Running>;
        fn kill(id: u64) -> ();
        fn dump(graph: Option<GraphName>, accept: &str) -> Response, as Response;
        fn dump_group(id: u64) -> Response, as Response;
        fn backup() -> Response, as Response;
        fn restore() -> Load, as Load;
        fn verify() -> Vec<Verification>;
    }
}

impl Response {
    /// The format of the bytes.
    pub fn media_type(&self) -> &str {
        self.inner.media_type()
    }
}

impl Read for Response {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.rest.is_empty()
            && let Some(chunk) = self.runtime.wait(self.inner.chunk()).map_err(io::Error::other)?
        {
            self.rest = chunk;
        }
        (&mut self.rest).reader().read(buffer)
    }
}

fn until_failure<T>(
    has_failed: &mut bool,
    next: impl FnOnce() -> Result<Option<T>, Error>,
) -> Option<Result<T, Error>> {
    if *has_failed {
        return None;
    }
    let item = next();
    *has_failed = item.is_err();
    item.transpose()
}

impl Solutions {
    /// The projected variables.
    pub fn variables(&self) -> &[Variable] {
        self.inner.variables()
    }
}

impl Iterator for Solutions {
    type Item = Result<QuerySolution, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        until_failure(&mut self.has_failed, || self.runtime.wait(self.inner.next()))
    }
}

impl Iterator for Triples {
    type Item = Result<Triple, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        until_failure(&mut self.has_failed, || self.runtime.wait(self.inner.next()))
    }
}

impl Load {
    /// As [`crate::Load::document`].
    pub fn document(&mut self, document: Document) -> Result<LoadProgress, Error> {
        self.runtime.wait(self.inner.document(document))
    }

    /// As [`crate::Load::write`].
    pub fn write(&mut self, data: impl Into<Bytes>) -> Result<LoadProgress, Error> {
        self.runtime.wait(self.inner.write(data))
    }

    /// As [`crate::Load::quads`].
    pub fn quads(&mut self, quads: impl IntoIterator<Item = impl Borrow<Quad>>) -> Result<LoadProgress, Error> {
        self.runtime.wait(self.inner.quads(quads))
    }

    /// As [`crate::Load::commit`].
    pub fn commit(self, watch: impl FnMut(LoadProgress)) -> Result<u64, Error> {
        self.runtime.wait(self.inner.commit(watch))
    }
}
