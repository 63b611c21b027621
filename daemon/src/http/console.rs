//! The console's files, and the routes that only it uses.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use serde_json::json;
use tropism_client::{Decision, Error, QueryTemplate, Request, Shape, Table};

use super::error::HttpResult;
use crate::engine::state::Engine;
use crate::telemetry::timeline;

/// No script but these files can run, whatever the data holds.
const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";
const MAX_TEMPLATES: usize = 24;
const MAX_SHAPES: usize = 12;
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// A file that is compiled into the binary.
struct StaticFile {
    path: &'static str,
    media_type: &'static str,
    text: &'static str,
}

macro_rules! file {
    ($name:literal, $media_type:expr) => {
        StaticFile {
            path: concat!("/console/", $name),
            media_type: $media_type,
            text: include_str!(concat!("../../console/", $name)),
        }
    };
}

const FILES: [StaticFile; 10] = [
    StaticFile { path: "/", ..file!("index.html", "text/html; charset=utf-8") },
    file!("console.css", "text/css; charset=utf-8"),
    file!("dom.js", SCRIPT),
    file!("editor.js", SCRIPT),
    file!("listings.js", SCRIPT),
    file!("main.js", SCRIPT),
    file!("shapes.js", SCRIPT),
    file!("sparql.js", SCRIPT),
    file!("templates.js", SCRIPT),
    file!("timeline.js", SCRIPT),
];

pub(super) fn routes() -> Router<Arc<Engine>> {
    let mut routes = Router::new().route("/console/state", get(state)).route("/console/plan", post(plan));
    for StaticFile { path, media_type, text } in FILES {
        let headers = [(CONTENT_TYPE, media_type), (CONTENT_SECURITY_POLICY, POLICY), (CACHE_CONTROL, "no-cache")];
        routes = routes.route(path, get((headers, text)));
    }
    routes
}

#[derive(Default)]
struct AdaptationOverview {
    tables: Vec<Table>,
    templates: Vec<QueryTemplate>,
    shapes: Vec<Shape>,
    history: Vec<Decision>,
}

impl AdaptationOverview {
    fn of(Engine { adaptation, .. }: &Engine) -> Result<Self, Error> {
        let tables = adaptation.cluster_tables()?;
        let mut shapes = adaptation.workload()?;
        shapes.truncate(MAX_SHAPES);
        let mut templates = adaptation.templates();
        templates.truncate(MAX_TEMPLATES);
        Ok(Self { tables, templates, shapes, history: adaptation.history()? })
    }
}

async fn state(State(engine): State<Arc<Engine>>) -> HttpResult {
    let state = engine.blocking(Default::default(), |engine| {
        // The nodes matter most when the cluster is too broken to describe its tables.
        let overview = AdaptationOverview::of(engine);
        let problem = overview.as_ref().err().map(Error::to_string);
        let AdaptationOverview { tables, templates, shapes, history } = overview.unwrap_or_default();
        let now = timeline::now();
        // There is a point for each second of an hour, so each is a short array.
        let points = engine.recorder.timeline.points().into_iter();
        let timeline: Vec<_> = points
            .map(|point| json!([point.second, point.queries, point.total_seconds, point.longest_seconds]))
            .collect();
        Ok(json!({
            "status": engine.status(),
            "cluster": engine.database.cluster_status()?,
            "tables": tables,
            "templates": templates,
            "shapes": shapes,
            "history": history,
            "timeline": timeline,
            "now": now,
            "problem": problem,
        }))
    });
    Ok(([(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")], state.await?.to_string()).into_response())
}

async fn plan(State(engine): State<Arc<Engine>>, text: String) -> HttpResult {
    Ok(engine.explain(Request::from(text).into(), true).await?.into_response())
}
