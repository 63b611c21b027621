//! A web service that keeps its notes in Tropism, and outlives the loss of a node.
//!
//! ```sh
//! cargo run -p tropism-client --example service -- http://127.0.0.1:7171 http://127.0.0.1:7172
//! curl -d 'Call Charles' http://127.0.0.1:8080/notes/ada
//! curl http://127.0.0.1:8080/notes/ada
//! ```

use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use tropism_client::oxrdf::{Literal, Term};
use tropism_client::{Client, Error, ErrorKind, Request};

const ADD: &str = "INSERT { [] <urn:notes:by> $author ; <urn:notes:text> $text ; <urn:notes:at> ?now }
    WHERE { BIND(NOW() AS ?now) }";
const LIST: &str =
    "SELECT ?text { [] <urn:notes:by> $author ; <urn:notes:text> ?text ; <urn:notes:at> ?at } ORDER BY ?at";

type Answer<T> = Result<T, (StatusCode, String)>;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut builder = Client::builder(std::env::args().skip(1)).timeout(Duration::from_secs(15));
    if let Ok(token) = std::env::var("TROPISM_TOKEN") {
        builder = builder.token(token);
    }
    let routes = Router::new().route("/notes/{author}", get(list).post(add)).with_state(builder.connect().await?);
    Ok(axum::serve(tokio::net::TcpListener::bind("127.0.0.1:8080").await?, routes).await?)
}

async fn add(State(client): State<Client>, Path(author): Path<String>, text: String) -> Answer<StatusCode> {
    let request = Request::from(ADD).bind("author", Literal::from(author)).bind("text", Literal::from(text));
    client.update(request).await.map(|_| StatusCode::CREATED).map_err(refusal)
}

async fn list(State(client): State<Client>, Path(author): Path<String>) -> Answer<String> {
    let mut notes = client.select(Request::from(LIST).bind("author", Literal::from(author))).await.map_err(refusal)?;
    let mut page = String::new();
    while let Some(note) = notes.next().await.map_err(refusal)? {
        if let Some(Term::Literal(text)) = note.get("text") {
            page.extend([text.value(), "\n"]);
        }
    }
    Ok(page)
}

fn refusal(error: Error) -> (StatusCode, String) {
    match error.kind() {
        ErrorKind::Unavailable | ErrorKind::Connection => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
    }
}
