//! The Graph Store Protocol, for one graph or for the whole dataset.

use std::io::Seek;
use std::sync::Arc;
use std::time::Instant;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{ALLOW, CONTENT_TYPE, LOCATION};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::IntoResponse;
use oxrdf::NamedNode;
use oxrdfio::RdfFormat;
use tropism_client::Error;
use tropism_query::{Cancellation, Format, Options, export};
use tropism_storage::term::encode;
use tropism_storage::{Document, ErrorKind, Operation, Snapshot, TermId, load, parse_format};

use super::description::as_rdf;
use super::request::{Parameters, accept, content_type, header, idempotency_key, own_url};
use super::spool::{Spooled, spool};
use super::{Answer, Refusal, respond};
use crate::access::request_id;
use crate::engine::Engine;
use crate::errors::{from_query, from_storage};
use crate::export::DATASET_FORMATS;
use crate::roles::{Caller, Role};
use crate::{negotiate, telemetry};

/// Each file of a form may keep a temporary file open.
const MOST_FILES: usize = 1000;

#[derive(Clone)]
enum Target {
    Dataset,
    Default,
    Named(NamedNode),
}

/// A document that has arrived whole, and can be read again if its write is tried again.
struct Received {
    name: String,
    format: Option<RdfFormat>,
    encoding: Option<String>,
    content: Spooled,
}

impl Received {
    fn is_graph(&self) -> bool {
        let format = self.format.or_else(|| self.name.split('.').skip(1).filter_map(parse_format).last());
        format.is_none_or(|format| !format.supports_datasets())
    }

    /// `base` is for a document that goes to no named graph.
    fn open(&mut self, target: &Target, base: &NamedNode) -> tropism_storage::Result<Document<'_>> {
        let unreadable = |cause| ErrorKind::Io { action: "read the upload".into(), cause };
        self.content.file.rewind().map_err(unreadable)?;
        let graph = if let Target::Named(name) = target { Some(name) } else { None };
        Ok(Document {
            format: self.format,
            encoding: self.encoding.clone(),
            base: Some(graph.unwrap_or(base).as_str().to_owned()),
            graph: graph.cloned(),
            triples_only: !matches!(target, Target::Dataset),
            ..Document::new(&self.name, &mut self.content.file)
        })
    }
}

impl Target {
    fn of(engine: &Engine, parts: &Parts) -> Result<Self, Refusal> {
        let mut parameters = Parameters::of_url(parts)?;
        match (parameters.take_one("graph")?, parameters.take_one("default")?) {
            (Some(_), Some(_)) => Err(Refusal::bad("a request cannot have both `graph` and `default`")),
            (Some(iri), None) => NamedNode::new(&iri)
                .map(Self::Named)
                .map_err(|error| Refusal::bad(format!("the graph <{iri}> is not an IRI: {error}"))),
            (None, Some(_)) => Ok(Self::Default),
            (None, None) if parts.uri.path().trim_end_matches('/') != "/store" => {
                Ok(Self::Named(own_url(engine, parts)))
            }
            // A misspelled `graph` must not replace or delete everything.
            (None, None) => match parameters.first_name().filter(|_| !parts.method.is_safe()) {
                Some(name) => Err(Refusal::bad(format!(
                    "`{name}` names no graph; give `graph=IRI`, `default`, or nothing for the whole dataset"
                ))),
                None => Ok(Self::Dataset),
            },
        }
    }

    /// The graphs that it stands for. There are none just when it names a graph that does not exist.
    fn graphs(&self, snapshot: &Snapshot) -> tropism_storage::Result<Vec<TermId>> {
        match self {
            Self::Dataset => Ok([vec![TermId::NONE], snapshot.graph_names()?].concat()),
            Self::Default => Ok(vec![TermId::NONE]),
            Self::Named(name) => Ok(Vec::from_iter(snapshot.graph_named(&encode(name))?)),
        }
    }
}

fn not_found() -> Refusal {
    Refusal(StatusCode::NOT_FOUND, "there is no such graph".into())
}

pub(super) async fn serve(
    State(engine): State<Arc<Engine>>,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> Answer {
    let (parts, body) = request.into_parts();
    if !parts.method.is_safe() {
        caller.needs(Role::Write)?;
    }
    let target = Target::of(&engine, &parts)?;
    match parts.method {
        Method::GET | Method::HEAD => read(&engine, target, &parts).await,
        Method::PUT | Method::POST => upload(&engine, target, &parts, body).await,
        Method::DELETE => {
            let existed = write(&engine, &parts, &[], move |transaction, _| {
                let graphs = target.graphs(&transaction.snapshot()?)?;
                let existed = !graphs.is_empty();
                transaction.apply(Operation::Drop(graphs)).map(|()| existed)
            });
            existed.await?.unwrap_or(true).then(|| StatusCode::NO_CONTENT.into_response()).ok_or_else(not_found)
        }
        _ => Ok(([(ALLOW, "GET, HEAD, PUT, POST, DELETE")], Refusal::method()).into_response()),
    }
}

async fn read(engine: &Arc<Engine>, target: Target, parts: &Parts) -> Answer {
    let source = engine.fresh().await?;
    let mut options = engine.options();
    let formats = if let Target::Dataset = target { &DATASET_FORMATS[..] } else { &Format::GRAPHS };
    let found = engine.blocking(Cancellation::default(), move |_| {
        let snapshot = source.open(&mut options)?;
        let graph = if let Target::Dataset = target {
            Some(None)
        } else {
            target.graphs(&snapshot).map_err(from_storage)?.pop().map(Some)
        };
        Ok(graph.map(|graph| (snapshot, options, graph)))
    });
    let (snapshot, options, graph) = found.await?.ok_or_else(not_found)?;
    let format = negotiate::choose(&accept(&parts.headers), formats)?;
    let held =
        (engine.readers.take().await?, engine.activity.list("dump", &parts.uri.to_string(), &options.cancellation));
    let output = engine.produce(options.cancellation.clone(), move |out| {
        let _held = held;
        export(&snapshot, &options, graph, as_rdf(format).unwrap_or(RdfFormat::NQuads), out.start(format))
            .map_err(from_query)
    });
    Ok(respond(output.await?))
}

/// Runs `change` in a transaction, and commits unless the client has gone. The node's timeout is not for uploads.
/// It returns `None` for a request that has been committed before. `hashes` are those of its documents.
async fn write<T: Send + 'static>(
    engine: &Arc<Engine>,
    parts: &Parts,
    hashes: &[u64],
    mut change: impl FnMut(&mut dyn tropism_storage::Target, &Options) -> tropism_storage::Result<T> + Send + 'static,
) -> Result<Option<T>, Error> {
    let options = Options { cancellation: Cancellation::default(), ..engine.options() };
    let started = Instant::now();
    let text = format!("{} {}", parts.method, parts.uri);
    let request = request_id(idempotency_key(parts), |body| {
        body.add(parts.method.as_str());
        body.add(parts.uri.path_and_query().map_or("", |target| target.as_str()));
        hashes.iter().for_each(|hash| body.add(hash.to_le_bytes()));
    });
    let place = engine.writers.take().await?;
    let outcome = engine.blocking(options.cancellation.clone(), move |engine| {
        let _held = (place, engine.activity.list("load", &text, &options.cancellation));
        engine.transact_with_retries(request, &options.cancellation, |mut transaction| {
            let result = change(transaction.target(), &options).map_err(from_storage)?;
            options.cancellation.check().map_err(from_query)?;
            transaction.commit().map(|_| result).map_err(from_storage)
        })
    });
    telemetry::measure("store", started, outcome.await).map(Result::ok)
}

async fn upload(engine: &Arc<Engine>, mut target: Target, parts: &Parts, body: Body) -> Answer {
    let mut documents = receive(engine, parts, body).await?;
    let replace = parts.method == Method::PUT;
    // Triples that are posted to the store itself ask for a new graph.
    let minted =
        (matches!(target, Target::Dataset) && !replace && documents.iter().all(Received::is_graph)).then(|| {
            NamedNode::new_unchecked(format!(
                "{}/{}",
                own_url(engine, parts).as_str().trim_end_matches('/'),
                uuid::Uuid::new_v4()
            ))
        });
    target = minted.clone().map_or(target, Target::Named);
    let base = own_url(engine, parts);
    let hashes: Vec<u64> = documents.iter().map(|document| document.content.hash).collect();
    let created = write(engine, parts, &hashes, move |transaction, options| {
        let graphs = target.graphs(&transaction.snapshot()?)?;
        if replace {
            transaction.apply(Operation::Drop(graphs.clone()))?;
        }
        if let Target::Named(name) = &target {
            let graph = transaction.intern_one(&encode(name))?;
            transaction.apply(Operation::Create(vec![graph]))?;
        }
        let opened = documents.iter_mut().map(|document| document.open(&target, &base));
        load(transaction, opened, &options.for_load()).map(|_| graphs.is_empty())
    });
    let created = created.await?;
    let status = if created == Some(true) { StatusCode::CREATED } else { StatusCode::NO_CONTENT };
    Ok((status, minted.filter(|_| created.is_some()).map(|name| [(LOCATION, name.into_string())]), ()).into_response())
}

/// The body as one document, or each part of a multipart form as one.
async fn receive(engine: &Engine, parts: &Parts, body: Body) -> Result<Vec<Received>, Refusal> {
    let declared = header(&parts.headers, CONTENT_TYPE);
    let mut received = 0;
    let Ok(boundary) = multer::parse_boundary(declared) else {
        let (media_type, encoding) = document_type(declared)?;
        let unknown = || {
            Refusal::media_type(format!(
                "the Content-Type is {media_type:?}, and must be an RDF syntax such as text/turtle"
            ))
        };
        // Any JSON is JSON-LD with no triples, which would empty the graph.
        let format = Some(parse_format(&media_type).filter(|_| media_type != "application/json").ok_or_else(unknown)?);
        let content = spool(body.into_data_stream(), engine, &mut received).await?;
        return Ok(vec![Received { name: "the request".into(), format, encoding, content }]);
    };
    let mut form = multer::Multipart::new(body.into_data_stream(), boundary);
    let mut documents = Vec::new();
    while let Some(field) =
        form.next_field().await.map_err(|error| Refusal::bad(format!("the form is broken: {error}")))?
    {
        let (media_type, encoding) = document_type(header(field.headers(), CONTENT_TYPE))?;
        // A browser calls any file that it does not know plain text or bytes, and then its name tells the format.
        let format =
            parse_format(&media_type).filter(|_| !["text/plain", "application/json"].contains(&media_type.as_str()));
        if format.is_none() && field.file_name().is_none() {
            continue;
        } else if documents.len() == MOST_FILES {
            return Err(Refusal(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the form has more than the limit of {MOST_FILES} files"),
            ));
        }
        let name = field.file_name().or(field.name()).unwrap_or("a part of the form").to_owned();
        documents.push(Received { name, format, encoding, content: spool(field, engine, &mut received).await? });
    }
    if documents.is_empty() { Err(Refusal::bad("the form has no file")) } else { Ok(documents) }
}

fn document_type(declared: &str) -> Result<(String, Option<String>), Refusal> {
    match content_type(declared) {
        (_, Some(charset)) if encoding_rs::Encoding::for_label_no_replacement(charset.as_bytes()).is_none() => {
            Err(Refusal::media_type(format!("the charset {charset:?} is unknown")))
        }
        known => Ok(known),
    }
}
