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

use crate::{
    BuildReport, BuildRequest, Builder, Changes, ClusterStatus, Decision, Document, Error, ErrorKind, LoadProgress,
    QuerySolution, Request, Running, Shape, Status, Table, TableSample, Verification,
};

/// A thread that serves the connections, also between calls.
struct Worker(Option<tokio::runtime::Runtime>);

impl Worker {
    /// Unlike Tokio's own `block_on`, this does not panic on a thread of another runtime.
    fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        let _inside = self.0.as_ref().map(tokio::runtime::Runtime::enter);
        futures::executor::block_on(tokio::task::coop::unconstrained(work))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    }
}

/// Defines methods that wait for those of the same name in `self.inner`.
macro_rules! wait_for {
    ($owner:ident: $(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty $(, as $wrapper:ident)?;)*) => {$(
        #[doc = concat!("As [`crate::", stringify!($owner), "::", stringify!($name), "`].")]
        pub fn $name(&self, $($argument: $type),*) -> Result<$result, Error> {
            let outcome = self.worker.wait(self.inner.$name($($argument),*));
            $(let outcome = outcome.map(|inner| $wrapper::new(inner, Arc::clone(&self.worker)));)?
            outcome
        }
    )*};
}

/// Defines a type that holds the async one of the same name.
macro_rules! wrapper {
    ($name:ident, $more:literal $(, $field:ident: $type:ty)?) => {
        #[doc = concat!("As [`crate::", stringify!($name), "`]. ", $more)]
        pub struct $name {
            inner: crate::$name,
            worker: Arc<Worker>,
            $($field: $type,)?
        }

        impl $name {
            fn new(inner: crate::$name, worker: Arc<Worker>) -> Self {
                Self { inner, worker, $($field: <$type>::default())? }
            }
        }
    };
}

wrapper!(Client, "[`Builder::connect_blocking`] makes one with other settings.");
wrapper!(Response, "It is read as a file is.", rest: Bytes);
wrapper!(Solutions, "It is an iterator, which ends after an error.", has_failed: bool);
wrapper!(Triples, "It is an iterator, which ends after an error.", has_failed: bool);
wrapper!(Load, "");

impl Clone for Client {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), Arc::clone(&self.worker))
    }
}

impl Client {
    /// As [`crate::Client::connect`].
    pub fn connect(url: &str) -> Result<Self, Error> {
        Self::start(crate::Client::builder([url]))
    }

    pub(crate) fn start(builder: Builder) -> Result<Self, Error> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let failed = |cause| Error::new(ErrorKind::Connection, format!("cannot start the client's thread: {cause}"));
        let worker = Arc::new(Worker(Some(runtime.map_err(failed)?)));
        Ok(Self::new(worker.wait(builder.connect())?, worker))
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
        fn table(id: u64) -> TableSample;
        fn build_tables(request: BuildRequest) -> BuildReport;
        fn pin_table(id: u64, pinned: bool) -> ();
        fn drop_table(id: u64) -> ();
        fn workload() -> Vec<Shape>;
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
            && let Some(chunk) = self.worker.wait(self.inner.chunk()).map_err(io::Error::other)?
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
    (!*has_failed).then(next)?.inspect_err(|_| *has_failed = true).transpose()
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
        until_failure(&mut self.has_failed, || self.worker.wait(self.inner.next()))
    }
}

impl Iterator for Triples {
    type Item = Result<Triple, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        until_failure(&mut self.has_failed, || self.worker.wait(self.inner.next()))
    }
}

impl Load {
    /// As [`crate::Load::document`].
    pub fn document(&mut self, document: Document) -> Result<LoadProgress, Error> {
        self.worker.wait(self.inner.document(document))
    }

    /// As [`crate::Load::write`].
    pub fn write(&mut self, data: impl Into<Bytes>) -> Result<LoadProgress, Error> {
        self.worker.wait(self.inner.write(data))
    }

    /// As [`crate::Load::quads`].
    pub fn quads(&mut self, quads: impl IntoIterator<Item = impl Borrow<Quad>>) -> Result<LoadProgress, Error> {
        self.worker.wait(self.inner.quads(quads))
    }

    /// As [`crate::Load::commit`].
    pub fn commit(self, watch: impl FnMut(LoadProgress)) -> Result<u64, Error> {
        self.worker.wait(self.inner.commit(watch))
    }
}
