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
use tropism_storage::{ErrorKind, InputDocument, Operation, Snapshot, TermId, load, parse_format};

use super::error::{HttpError, HttpResult};
use super::request::{ContentType, Parameters, accept, header, idempotency_key, own_url};
use super::response::respond;
use super::spool::{Spooled, spool};
use crate::auth::caller::{AccessRole, Caller};
use crate::database::access::Committed;
use crate::database::idempotency::request_id;
use crate::engine::state::Engine;
use crate::errors::{from_query, from_storage};
use crate::formats::negotiate::{self, DATASET_FORMATS, as_rdf};
use crate::telemetry::prometheus;

/// Each file of a form may keep a temporary file open.
const MAX_FILES: usize = 1000;

#[derive(Clone)]
enum GraphTarget {
    Dataset,
    Default,
    Named(NamedNode),
}

/// A document that has arrived whole, and can be read again if its write is tried again.
struct UploadedDocument {
    name: String,
    format: Option<RdfFormat>,
    encoding: Option<String>,
    content: Spooled,
}

impl UploadedDocument {
    /// Whether it can hold only triples, as far as its format or its name tells.
    fn is_graph(&self) -> bool {
        let format = self.format.or_else(|| self.name.split('.').skip(1).filter_map(parse_format).last());
        format.is_none_or(|format| !format.supports_datasets())
    }

    /// `base` is for a document that goes to no named graph.
    fn open(&mut self, target: &GraphTarget, base: &NamedNode) -> tropism_storage::Result<InputDocument<'_>> {
        let unreadable = |cause| ErrorKind::Io { action: "read the upload".into(), cause };
        self.content.file.rewind().map_err(unreadable)?;
        let graph = if let GraphTarget::Named(name) = target { Some(name) } else { None };
        Ok(InputDocument {
            format: self.format,
            encoding: self.encoding.clone(),
            base: Some(graph.unwrap_or(base).as_str().to_owned()),
            graph: graph.cloned(),
            triples_only: !matches!(target, GraphTarget::Dataset),
            ..InputDocument::new(&self.name, &mut self.content.file)
        })
    }
}

impl GraphTarget {
    fn of(engine: &Engine, parts: &Parts) -> Result<Self, HttpError> {
        let mut parameters = Parameters::of_url(parts)?;
        match (parameters.take_one("graph")?, parameters.take_one("default")?) {
            (Some(_), Some(_)) => Err(HttpError::bad_request("a request cannot have both `graph` and `default`")),
            (Some(iri), None) => NamedNode::new(&iri)
                .map(Self::Named)
                .map_err(|error| HttpError::bad_request(format!("the graph <{iri}> is not an IRI: {error}"))),
            (None, Some(_)) => Ok(Self::Default),
            // Below /store, the request's own URL is the graph's name.
            (None, None) if parts.uri.path().trim_end_matches('/') != "/store" => {
                Ok(Self::Named(own_url(engine, parts)))
            }
            // A misspelled `graph` must not replace or delete everything.
            (None, None) => match parameters.first_name() {
                Some(name) if !parts.method.is_safe() => Err(HttpError::bad_request(format!(
                    "`{name}` names no graph; give `graph=IRI`, `default`, or nothing for the whole dataset"
                ))),
                _ => Ok(Self::Dataset),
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

fn not_found() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, "there is no such graph")
}

pub(super) async fn serve(
    State(engine): State<Arc<Engine>>,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> HttpResult {
    let (parts, body) = request.into_parts();
    if !parts.method.is_safe() {
        caller.require(AccessRole::Write)?;
    }
    let target = GraphTarget::of(&engine, &parts)?;
    match parts.method {
        Method::GET | Method::HEAD => read(&engine, target, &parts).await,
        Method::PUT | Method::POST => upload(&engine, target, &parts, body).await,
        Method::DELETE => delete(&engine, target, &parts).await,
        _ => Ok(([(ALLOW, "GET, HEAD, PUT, POST, DELETE")], HttpError::method_not_allowed()).into_response()),
    }
}

async fn read(engine: &Arc<Engine>, target: GraphTarget, parts: &Parts) -> HttpResult {
    let version = engine.database.linearizable_read().await?;
    let mut options = engine.options();
    let formats = if let GraphTarget::Dataset = target { &DATASET_FORMATS[..] } else { &Format::GRAPHS };
    let found = engine.blocking(Cancellation::default(), move |_| {
        let snapshot = version.open(&mut options)?;
        // To `export`, no graph means the whole dataset.
        let graph = match target {
            GraphTarget::Dataset => None,
            _ => match target.graphs(&snapshot).map_err(from_storage)?.pop() {
                Some(graph) => Some(graph),
                None => return Ok(None),
            },
        };
        Ok(Some((snapshot, options, graph)))
    });
    let (snapshot, options, graph) = found.await?.ok_or_else(not_found)?;
    let format = negotiate::choose(&accept(&parts.headers), formats)?;
    let permit = engine.requests.reads.acquire().await?;
    let registration = engine.requests.running.register("dump", &parts.uri.to_string(), &options.cancellation);
    let output = engine.requests.stream(options.cancellation.clone(), move |out| {
        let _held = (permit, registration);
        export(&snapshot, &options, graph, as_rdf(format).unwrap_or(RdfFormat::NQuads), out.start(format))
            .map_err(from_query)
    });
    Ok(respond(output.await?))
}

async fn delete(engine: &Arc<Engine>, target: GraphTarget, parts: &Parts) -> HttpResult {
    let existed = write(engine, parts, &[], move |transaction, _| {
        let graphs = target.graphs(&transaction.snapshot()?)?;
        let existed = !graphs.is_empty();
        transaction.apply(Operation::Drop(graphs)).map(|()| existed)
    });
    match existed.await? {
        Committed::Now(false) => Err(not_found()),
        Committed::Now(true) | Committed::Earlier(_) => Ok(StatusCode::NO_CONTENT.into_response()),
    }
}

/// Runs `change` in a transaction, and commits unless the client has gone. The node's timeout is not for uploads.
/// `hashes` are those of the request's documents.
async fn write<T: Send + 'static>(
    engine: &Arc<Engine>,
    parts: &Parts,
    hashes: &[u64],
    mut change: impl FnMut(&mut dyn tropism_storage::WriteTarget, &Options) -> tropism_storage::Result<T> + Send + 'static,
) -> Result<Committed<T>, Error> {
    let options = Options { cancellation: Cancellation::default(), ..engine.options() };
    let started = Instant::now();
    let text = format!("{} {}", parts.method, parts.uri);
    let request = request_id(idempotency_key(parts), |body| {
        body.add(parts.method.as_str());
        body.add(parts.uri.path_and_query().map_or("", |target| target.as_str()));
        for hash in hashes {
            body.add(hash.to_le_bytes());
        }
    });
    let permit = engine.requests.writes.acquire().await?;
    let outcome = engine.blocking(options.cancellation.clone(), move |engine| {
        let _held = (permit, engine.requests.running.register("load", &text, &options.cancellation));
        engine.database.transact_with_retries(request, &options.cancellation, |mut transaction| {
            let result = change(transaction.target(), &options).map_err(from_storage)?;
            options.cancellation.check().map_err(from_query)?;
            transaction.commit().map(|_| result).map_err(from_storage)
        })
    });
    prometheus::measure("store", started, outcome.await)
}

async fn upload(engine: &Arc<Engine>, mut target: GraphTarget, parts: &Parts, body: Body) -> HttpResult {
    let mut documents = receive(engine, parts, body).await?;
    let replace = parts.method == Method::PUT;
    let base = own_url(engine, parts);
    // Triples that are posted to the store itself ask for a new graph.
    let mut location = None;
    if matches!(target, GraphTarget::Dataset) && !replace && documents.iter().all(UploadedDocument::is_graph) {
        let name = format!("{}/{}", base.as_str().trim_end_matches('/'), uuid::Uuid::new_v4());
        target = GraphTarget::Named(NamedNode::new_unchecked(&name));
        location = Some([(LOCATION, name)]);
    }
    let hashes: Vec<u64> = documents.iter().map(|document| document.content.hash).collect();
    let created = write(engine, parts, &hashes, move |transaction, options| {
        let graphs = target.graphs(&transaction.snapshot()?)?;
        if replace {
            transaction.apply(Operation::Drop(graphs.clone()))?;
        }
        // The graph exists afterwards even if the documents are empty.
        if let GraphTarget::Named(name) = &target {
            let graph = transaction.intern_one(&encode(name))?;
            transaction.apply(Operation::Create(vec![graph]))?;
        }
        let opened = documents.iter_mut().map(|document| document.open(&target, &base));
        load(transaction, opened, &options.for_load()).map(|_| graphs.is_empty())
    });
    Ok(match created.await? {
        Committed::Now(true) => (StatusCode::CREATED, location, ()).into_response(),
        Committed::Now(false) => (StatusCode::NO_CONTENT, location, ()).into_response(),
        // The earlier request made up a name of its own, which is not known here.
        Committed::Earlier(_) => StatusCode::NO_CONTENT.into_response(),
    })
}

/// The body as one document, or each part of a multipart form as one.
async fn receive(engine: &Engine, parts: &Parts, body: Body) -> Result<Vec<UploadedDocument>, HttpError> {
    let declared = header(&parts.headers, CONTENT_TYPE);
    let mut received = 0;
    let Ok(boundary) = multer::parse_boundary(declared) else {
        let ContentType { media_type, charset: encoding } = document_type(declared)?;
        let unknown = || {
            HttpError::unsupported_media_type(format!(
                "the Content-Type is {media_type:?}, and must be an RDF syntax such as text/turtle"
            ))
        };
        // Any JSON is JSON-LD with no triples, which would empty the graph.
        if media_type == "application/json" {
            return Err(unknown());
        }
        let format = Some(parse_format(&media_type).ok_or_else(unknown)?);
        let content = spool(body.into_data_stream(), engine, &mut received).await?;
        return Ok(vec![UploadedDocument { name: "the request".into(), format, encoding, content }]);
    };
    let mut form = multer::Multipart::new(body.into_data_stream(), boundary);
    let mut documents = Vec::new();
    while let Some(field) =
        form.next_field().await.map_err(|error| HttpError::bad_request(format!("the form is broken: {error}")))?
    {
        let ContentType { media_type, charset: encoding } = document_type(header(field.headers(), CONTENT_TYPE))?;
        // A browser calls any file that it does not know plain text or bytes, and then its name tells the format.
        let is_vague = ["text/plain", "application/json"].contains(&media_type.as_str());
        let format = if is_vague { None } else { parse_format(&media_type) };
        // A field that is no file, such as a button, holds no data.
        if format.is_none() && field.file_name().is_none() {
            continue;
        }
        if documents.len() == MAX_FILES {
            return Err(HttpError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the form has more than the limit of {MAX_FILES} files"),
            ));
        }
        let name = field.file_name().or(field.name()).unwrap_or("a part of the form").to_owned();
        documents.push(UploadedDocument {
            name,
            format,
            encoding,
            content: spool(field, engine, &mut received).await?,
        });
    }
    if documents.is_empty() { Err(HttpError::bad_request("the form has no file")) } else { Ok(documents) }
}

fn document_type(declared: &str) -> Result<ContentType, HttpError> {
    let content_type = ContentType::parse(declared);
    if let Some(charset) = &content_type.charset
        && encoding_rs::Encoding::for_label_no_replacement(charset.as_bytes()).is_none()
    {
        return Err(HttpError::unsupported_media_type(format!("the charset {charset:?} is unknown")));
    }
    Ok(content_type)
}
