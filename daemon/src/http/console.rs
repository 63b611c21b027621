//! The console's files, and the routes that only it uses.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use serde_json::json;
use tropism_client::Request;

use super::Answer;
use crate::engine::Engine;

/// No script but these files can run, whatever the data holds.
const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";
const MOST_SHAPES: usize = 12;
const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! file {
    ($name:literal, $media_type:expr) => {
        (concat!("/console/", $name), $media_type, include_str!(concat!("../../console/", $name)))
    };
}

const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("../../console/index.html")),
    file!("console.css", "text/css; charset=utf-8"),
    file!("dom.js", SCRIPT),
    file!("editor.js", SCRIPT),
    file!("listings.js", SCRIPT),
    file!("main.js", SCRIPT),
    file!("shapes.js", SCRIPT),
    file!("sparql.js", SCRIPT),
    file!("timeline.js", SCRIPT),
];

pub(super) fn routes() -> Router<Arc<Engine>> {
    let routes = Router::new().route("/console/state", get(state)).route("/console/plan", post(plan));
    FILES.into_iter().fold(routes, |routes, (path, media_type, text)| {
        routes.route(
            path,
            get(([(CONTENT_TYPE, media_type), (CONTENT_SECURITY_POLICY, POLICY), (CACHE_CONTROL, "no-cache")], text)),
        )
    })
}

async fn state(State(engine): State<Arc<Engine>>) -> Answer {
    let state = engine.blocking(Default::default(), |engine| {
        // The nodes matter most when the cluster is too broken to describe its tables.
        let learned = || Ok::<_, tropism_client::Error>((engine.tables()?, engine.workload()?, engine.history()?));
        let (problem, (tables, mut shapes, history)) =
            learned().map_or_else(|error| (Some(error.to_string()), Default::default()), |parts| (None, parts));
        shapes.truncate(MOST_SHAPES);
        let (now, timeline) = engine.timeline.recent();
        Ok(json!({
            "status": engine.status(),
            "cluster": engine.cluster()?.map(|cluster| cluster.status()),
            "tables": tables,
            "shapes": shapes,
            "history": history,
            "timeline": timeline,
            "now": now,
            "problem": problem,
        }))
    });
    Ok(([(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")], state.await?.to_string()).into_response())
}

async fn plan(State(engine): State<Arc<Engine>>, text: String) -> Answer {
    Ok(engine.explain(Request::from(text).into(), true).await?.into_response())
}
