//! Data out: dumps, backups and groups, and the check of what is on disk. The node's timeout is not for these.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use oxrdf::Term;
use oxrdfio::RdfFormat;
use tropism_adapt::GroupRow;
use tropism_client::rpc::Export;
use tropism_client::{Error, ErrorKind, Verification};
use tropism_query::{Cancellation, Format, Options, export};
use tropism_storage::term::encode;
use tropism_storage::{Snapshot, TermId, Verified};

use crate::access::Source;
use crate::engine::Engine;
use crate::errors::{from_adaptation, from_query, from_storage};
use crate::stream::Output;
use crate::{backup, negotiate};

pub(crate) const DATASET_FORMATS: [Format; 3] =
    [Format::Rdf(RdfFormat::NQuads), Format::Rdf(RdfFormat::TriG), Format::GRAPHS[3]];

fn invalid(problem: impl ToString) -> Error {
    Error::new(ErrorKind::Invalid, problem)
}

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
    /// Returns the media type too.
    pub(crate) async fn export(self: &Arc<Self>, what: Export) -> Result<(&'static str, Output), Error> {
        let formats = [&DATASET_FORMATS[..], &Format::GRAPHS].concat();
        let (kind, media_type, format) = match &what {
            Export::Dump { accept, .. } => {
                negotiate::choose(accept, &formats).map(|format| ("dump", format.media_type(), format))?
            }
            Export::Backup => ("backup", "application/zstd", formats[0]),
            Export::Group(_) => ("dump", "application/jsonl", Format::Json),
        };
        let engine = Arc::clone(self);
        let place = self.readers.take().await?;
        let source = self.source_of_export().await?;
        let mut options = Options { cancellation: Cancellation::default(), ..self.options() };
        let output = self.produce(options.cancellation.clone(), move |out| {
            let _held = (place, engine.activity.list(kind, "", &options.cancellation));
            let snapshot = source.open(&mut options)?;
            let out = out.start(format);
            match (what, format) {
                (Export::Dump { graph, .. }, Format::Rdf(format)) => {
                    dump(&snapshot, &options, graph.as_deref(), format, out)
                }
                (Export::Group(id), _) => engine.write_group(id, out),
                _ => backup::write(&snapshot, &options, out).map_err(from_query),
            }
        });
        Ok((media_type, output.await?))
    }

    /// A member that is stopped cannot ask the others, and gives what its own folder has.
    async fn source_of_export(self: &Arc<Self>) -> Result<Source, Error> {
        let stopped = self.blocking(Cancellation::default(), |engine| {
            engine.seat.read_stopped_member(engine.allows_partial_export.load(Relaxed)).map_err(from_storage)
        });
        match stopped.await? {
            Some(snapshot) => Ok(Source::Alone(Arc::new(snapshot))),
            None => self.fresh().await,
        }
    }

    fn write_group(&self, id: u64, out: &mut dyn Write) -> Result<(), Error> {
        let sample = self.table(id)?;
        if sample.table.kind != "group" {
            return Err(invalid(format!("table {id} is not a group")));
        }
        let mut written = writeln!(out, "{}", serde_json::Value::from(sample.columns));
        let write = |GroupRow { terms, cells, matches }| {
            let cells = cells.into_iter().map(|(values, _)| values.into());
            let row: serde_json::Value =
                terms.into_iter().map(serde_json::Value::from).chain(cells).chain([matches.into()]).collect();
            if written.is_ok() {
                written = writeln!(out, "{row}");
            }
            written.is_ok()
        };
        self.adaptation.each_group_row(id, write).map_err(from_adaptation)?;
        written.map_err(|error| from_query(error.into()))
    }

    pub(crate) async fn verify(self: &Arc<Self>) -> Result<Vec<Verification>, Error> {
        let describe = |node, Verified { quads, terms, bytes, problems, .. }| {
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
            let _listed = engine.activity.list("verify", "", &cancellation);
            let unchecked =
                |error| Verified { problems: vec![format!("it was not checked: {error}")], ..Verified::default() };
            // A member's store can be checked while its node is stopped, too.
            Ok(match engine.cluster().ok().flatten() {
                Some(cluster) => cluster
                    .verify(&cancellation)
                    .into_iter()
                    .map(|(node, found)| describe(Some(node), found.unwrap_or_else(unchecked)))
                    .collect(),
                None => vec![describe(None, engine.store.verify(&|| cancellation.check().is_err()))],
            })
        })
        .await
    }
}
