//! The SPARQL Protocol.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::IntoResponse;
use futures::StreamExt;
use oxrdf::NamedNode;
use tropism_query::Dataset;

use super::request::{Parameters, accept, content_type, header, idempotency_key, own_url};
use super::{Answer, Refusal, description, respond};
use crate::engine::{Engine, Job};
use crate::roles::{Caller, Role};

pub(super) async fn serve(
    State(engine): State<Arc<Engine>>,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> Answer {
    let (parts, body) = request.into_parts();
    let mut parameters = Parameters::of_url(&parts)?;
    if parts.method == Method::POST {
        read_body(&engine, &parts, body, &mut parameters).await?;
    }
    match (parameters.take_one("query")?, parameters.take_one("update")?) {
        (Some(_), Some(_)) => Err(Refusal::bad("a request cannot be both a query and an update")),
        (Some(query), None) => {
            let job = job(&engine, query, &parts, parameters, ["default-graph-uri", "named-graph-uri"])?;
            Ok(respond(engine.query(job, accept(&parts.headers), true).await?))
        }
        (None, Some(update)) if parts.method == Method::POST => {
            caller.needs(Role::Write)?;
            engine
                .update(job(&engine, update, &parts, parameters, ["using-graph-uri", "using-named-graph-uri"])?)
                .await?;
            Ok(StatusCode::NO_CONTENT.into_response())
        }
        (None, Some(_)) => Err(Refusal::bad("an update must be sent with POST")),
        (None, None) if parts.method == Method::POST => {
            Err(Refusal::bad("the request has neither `query` nor `update`"))
        }
        (None, None) => description::describe(&engine.config, &own_url(&engine, &parts), &accept(&parts.headers)),
    }
}

async fn read_body(engine: &Engine, parts: &Parts, body: Body, parameters: &mut Parameters) -> Result<(), Refusal> {
    let (media_type, charset) = content_type(header(&parts.headers, CONTENT_TYPE));
    if !["", "identity"].contains(&header(&parts.headers, CONTENT_ENCODING)) {
        return Err(Refusal::media_type("SPARQL must be sent with no Content-Encoding"));
    }
    let mut chunks = body.into_data_stream();
    let mut bytes = Vec::new();
    while let Some(chunk) = chunks.next().await {
        bytes
            .extend_from_slice(&chunk.map_err(|error| Refusal::bad(format!("the request's body is broken: {error}")))?);
        if bytes.len() as u64 > engine.config.max_request_size {
            return Err(Refusal(StatusCode::PAYLOAD_TOO_LARGE, engine.too_large().to_string()));
        }
    }
    let name = match media_type.as_str() {
        "application/x-www-form-urlencoded" => return parameters.read(&bytes),
        "application/sparql-query" => "query",
        "application/sparql-update" => "update",
        _ if bytes.is_empty() => return Ok(()),
        _ => {
            let known = "application/sparql-query, application/sparql-update or application/x-www-form-urlencoded";
            return Err(Refusal::media_type(format!("the Content-Type is {media_type:?}, and must be {known}")));
        }
    };
    if let Some(charset) = charset.filter(|charset| !["utf-8", "utf8", "us-ascii"].contains(&charset.as_str())) {
        return Err(Refusal::media_type(format!("the charset is {charset}, and SPARQL must be sent as UTF-8")));
    }
    parameters.add(name, String::from_utf8(bytes).map_err(|_| Refusal::bad("the request's body is not UTF-8"))?);
    Ok(())
}

fn job(
    engine: &Engine,
    text: String,
    parts: &Parts,
    mut parameters: Parameters,
    dataset_names: [&str; 2],
) -> Result<Job, Refusal> {
    let [default, named] = dataset_names.map(|name| {
        // Forms send their empty fields too.
        let iris = parameters.take_all(name).into_iter().filter(|iri| !iri.is_empty());
        let parse = |iri: String| {
            NamedNode::new(&iri).map_err(|error| Refusal::bad(format!("the {name} <{iri}> is not an IRI: {error}")))
        };
        iris.map(parse).collect::<Result<Vec<_>, _>>()
    });
    let dataset = Some(Dataset { default: default?, named: named? })
        .filter(|dataset| dataset.default.len() + dataset.named.len() > 0);
    let union = |value: String| if value.is_empty() { Ok(true) } else { crate::config::switch(&value) };
    let union = parameters.take_one("union-default-graph")?.map(union).transpose();
    let mut request = tropism_client::Request::default();
    request.union_default_graph =
        union.map_err(|wanted| Refusal::bad(format!("`union-default-graph` must be {wanted}")))?;
    request.text = text;
    request.base = Some(own_url(engine, parts).into_string());
    request.idempotency_key = idempotency_key(parts).map(str::to_owned);
    Ok(Job { request, dataset })
}
