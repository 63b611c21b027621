//! Data out: dumps, backups and groups, and the check of what is on disk. The node's timeout is not for these.

use std::io::Write;
use std::sync::Arc;

use oxrdf::Term;
use oxrdfio::RdfFormat;
use tropism_client::rpc::Export;
use tropism_client::{Error, ErrorKind, Verification};
use tropism_query::{Cancellation, Format, Options, export};
use tropism_storage::term::encode;
use tropism_storage::{Snapshot, TermId, VerifyReport};

use super::state::Engine;
use crate::database::access::ReadVersion;
use crate::errors::{from_query, from_storage};
use crate::formats::backup;
use crate::formats::negotiate::{self, DATASET_FORMATS};
use crate::requests::stream::ResultStream;

fn invalid(problem: impl ToString) -> Error {
    Error::new(ErrorKind::Invalid, problem)
}

/// `graph` is a term as N-Triples writes it, the empty string for the default graph, or `None` for all graphs.
fn dump(
    snapshot: &Snapshot,
    options: &Options,
    graph: Option<&str>,
    format: RdfFormat,
    out: &mut dyn Write,
) -> Result<(), Error> {
    let graph = match graph {
        None if !format.supports_datasets() && snapshot.named_graphs().rows() > 0 => {
            return Err(invalid(format!(
                "{} cannot hold the store's named graphs; name one graph, or use N-Quads, TriG or JSON-LD",
                format.name()
            )));
        }
        None => None,
        Some("") => Some(TermId::NONE),
        Some(name) => {
            let found = snapshot.graph_named(&encode(&name.parse::<Term>().map_err(invalid)?)).map_err(from_storage)?;
            Some(found.ok_or_else(|| invalid(format!("there is no graph {name}")))?)
        }
    };
    export(snapshot, options, graph, format, out).map_err(from_query)
}

impl Engine {
    /// Starts an export, and returns its media type and its bytes.
    pub(crate) async fn export(self: &Arc<Self>, what: Export) -> Result<(&'static str, ResultStream), Error> {
        let formats = [&DATASET_FORMATS[..], &Format::GRAPHS].concat();
        // A backup and a group have no `Format` of their own, and the one that their stream carries is never read.
        let (media_type, format) = match &what {
            Export::Dump { accept, .. } => {
                let format = negotiate::choose(accept, &formats)?;
                (format.media_type(), format)
            }
            Export::Backup => ("application/zstd", formats[0]),
            Export::Group(_) => ("application/jsonl", Format::Json),
        };
        let operation = if matches!(what, Export::Backup) { "backup" } else { "dump" };
        let engine = Arc::clone(self);
        let permit = self.requests.reads.acquire().await?;
        let version = self.version_to_export().await?;
        let mut options = Options { cancellation: Cancellation::default(), ..self.options() };
        let stream = self.requests.stream(options.cancellation.clone(), move |out| {
            let _held = (permit, engine.requests.running.register(operation, "", &options.cancellation));
            let snapshot = version.open(&mut options)?;
            let out = out.start(format);
            match (what, format) {
                (Export::Dump { graph, .. }, Format::Rdf(format)) => {
                    dump(&snapshot, &options, graph.as_deref(), format, out)
                }
                (Export::Group(id), _) => engine.adaptation.write_group(id, out),
                _ => backup::write(&snapshot, &options, out).map_err(from_query),
            }
        });
        Ok((media_type, stream.await?))
    }

    /// A member that is stopped cannot ask the others, and gives what its own folder has.
    async fn version_to_export(self: &Arc<Self>) -> Result<ReadVersion, Error> {
        match self.blocking(Cancellation::default(), |engine| engine.database.stopped_member_read()).await? {
            Some(version) => Ok(version),
            None => self.database.linearizable_read().await,
        }
    }

    /// Checks the stored data of every node.
    pub(crate) async fn verify(self: &Arc<Self>) -> Result<Vec<Verification>, Error> {
        let describe = |node, VerifyReport { quads, terms, bytes, problems, .. }| {
            let mut found = Verification::default();
            found.node = node;
            found.quads = quads;
            found.terms = terms;
            found.bytes = bytes;
            found.problems = problems;
            found
        };
        let cancellation = Cancellation::default();
        self.blocking(cancellation.clone(), move |engine| {
            let _listed = engine.requests.running.register("verify", "", &cancellation);
            let unchecked = |error| VerifyReport {
                problems: vec![format!("it was not checked: {error}")],
                ..VerifyReport::default()
            };
            // A member's store can be checked while its node is stopped, too.
            Ok(match engine.database.running_cluster() {
                Some(cluster) => cluster
                    .verify(&cancellation)
                    .into_iter()
                    .map(|(node, found)| describe(Some(node), found.unwrap_or_else(unchecked)))
                    .collect(),
                None => vec![describe(None, engine.database.store.verify(&|| cancellation.check().is_err()))],
            })
        })
        .await
    }
}
