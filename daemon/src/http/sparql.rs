//! The SPARQL Protocol.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{CONTENT_ENCODING, CONTENT_TYPE, IF_NONE_MATCH};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::IntoResponse;
use futures::StreamExt;
use oxrdf::NamedNode;
use tropism_query::Dataset;

use super::description;
use super::error::{HttpError, HttpResult};
use super::request::{ContentType, Parameters, accept, header, idempotency_key, own_url};
use super::response::respond;
use crate::auth::caller::{AccessRole, Caller};
use crate::config::values::switch;
use crate::engine::query::{Delivery, InPlace};
use crate::engine::state::{Engine, SparqlRequest};

pub(super) async fn serve(
    State(engine): State<Arc<Engine>>,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> HttpResult {
    let (parts, body) = request.into_parts();
    let mut parameters = Parameters::of_url(&parts)?;
    if parts.method == Method::POST {
        read_body(&engine, &parts, body, &mut parameters).await?;
    }
    match (parameters.take_one("query")?, parameters.take_one("update")?) {
        (Some(_), Some(_)) => Err(HttpError::bad_request("a request cannot be both a query and an update")),
        (Some(query), None) => {
            let dataset = take_dataset(&mut parameters, "default-graph-uri", "named-graph-uri")?;
            let request = SparqlRequest { request: client_request(&engine, query, &parts, parameters)?, dataset };
            let known_tags = parts.headers.get_all(IF_NONE_MATCH).iter().filter_map(|value| value.to_str().ok());
            let known_tags = Some(Vec::from_iter(known_tags).join(","));
            let delivery = Delivery { accept: accept(&parts.headers), in_place: InPlace::IfSmall, known_tags };
            Ok(respond(engine.query(request, delivery).await?))
        }
        (None, Some(update)) if parts.method == Method::POST => {
            caller.require(AccessRole::Write)?;
            let dataset = take_dataset(&mut parameters, "using-graph-uri", "using-named-graph-uri")?;
            let request = SparqlRequest { request: client_request(&engine, update, &parts, parameters)?, dataset };
            engine.update(request).await?;
            Ok(StatusCode::NO_CONTENT.into_response())
        }
        (None, Some(_)) => Err(HttpError::bad_request("an update must be sent with POST")),
        (None, None) if parts.method == Method::POST => {
            Err(HttpError::bad_request("the request has neither `query` nor `update`"))
        }
        // A plain GET of the endpoint asks what it can do.
        (None, None) => description::describe(&engine.config, &own_url(&engine, &parts), &accept(&parts.headers)),
    }
}

/// Adds what a POST carries to `parameters`: the fields of a form, or the whole body as `query` or `update`.
async fn read_body(engine: &Engine, parts: &Parts, body: Body, parameters: &mut Parameters) -> Result<(), HttpError> {
    let ContentType { media_type, charset } = ContentType::parse(header(&parts.headers, CONTENT_TYPE));
    if !["", "identity"].contains(&header(&parts.headers, CONTENT_ENCODING)) {
        return Err(HttpError::unsupported_media_type("SPARQL must be sent with no Content-Encoding"));
    }
    let mut chunks = body.into_data_stream();
    let mut bytes = Vec::new();
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|error| HttpError::bad_request(format!("the request's body is broken: {error}")))?;
        bytes.extend_from_slice(&chunk);
        if bytes.len() as u64 > engine.config.max_request_size {
            return Err(HttpError::new(StatusCode::PAYLOAD_TOO_LARGE, engine.too_large()));
        }
    }
    let name = match media_type.as_str() {
        "application/x-www-form-urlencoded" => return parameters.read(&bytes),
        "application/sparql-query" => "query",
        "application/sparql-update" => "update",
        _ if bytes.is_empty() => return Ok(()),
        _ => {
            let known = "application/sparql-query, application/sparql-update or application/x-www-form-urlencoded";
            return Err(HttpError::unsupported_media_type(format!(
                "the Content-Type is {media_type:?}, and must be {known}"
            )));
        }
    };
    if let Some(charset) = charset.filter(|charset| !["utf-8", "utf8", "us-ascii"].contains(&charset.as_str())) {
        return Err(HttpError::unsupported_media_type(format!(
            "the charset is {charset}, and SPARQL must be sent as UTF-8"
        )));
    }
    parameters
        .add(name, String::from_utf8(bytes).map_err(|_| HttpError::bad_request("the request's body is not UTF-8"))?);
    Ok(())
}

/// The dataset that two parameters name, if they name any graph.
fn take_dataset(parameters: &mut Parameters, default: &str, named: &str) -> Result<Option<Dataset>, HttpError> {
    let default = take_graphs(parameters, default)?;
    let named = take_graphs(parameters, named)?;
    Ok(if default.is_empty() && named.is_empty() { None } else { Some(Dataset { default, named }) })
}

fn take_graphs(parameters: &mut Parameters, name: &str) -> Result<Vec<NamedNode>, HttpError> {
    let parse = |iri: String| {
        NamedNode::new(&iri)
            .map_err(|error| HttpError::bad_request(format!("the {name} <{iri}> is not an IRI: {error}")))
    };
    // Forms send their empty fields too.
    parameters.take_all(name).into_iter().filter(|iri| !iri.is_empty()).map(parse).collect()
}

/// The request as the client library would have sent it.
fn client_request(
    engine: &Engine,
    text: String,
    parts: &Parts,
    mut parameters: Parameters,
) -> Result<tropism_client::Request, HttpError> {
    let mut request = tropism_client::Request::default();
    if let Some(value) = parameters.take_one("union-default-graph")? {
        // The name alone, with no value, turns it on.
        let is_on = if value.is_empty() { Ok(true) } else { switch(&value) };
        let is_on =
            is_on.map_err(|wanted| HttpError::bad_request(format!("`union-default-graph` must be {wanted}")))?;
        request.union_default_graph = Some(is_on);
    }
    request.text = text;
    request.base = Some(own_url(engine, parts).into_string());
    request.idempotency_key = idempotency_key(parts).map(str::to_owned);
    Ok(request)
}
