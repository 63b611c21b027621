//! The client library, over the network.

use tropism_client::{Client, Document, ErrorKind};

use crate::support::Server;

fn with_client(test: impl AsyncFnOnce(Client)) {
    let server = Server::node(&[]);
    server.runtime.block_on(async { test(Client::connect(&server.url).await.unwrap()).await });
}

async fn load_numbers(client: &Client, count: usize) -> tropism_client::Load {
    let mut load = client.load(false).await.unwrap();
    load.document(Document::named("numbers.nt")).await.unwrap();
    load.write((0..count).map(|n| format!("<urn:s> <urn:p> \"number {n}\" .\n")).collect::<String>()).await.unwrap();
    load
}

#[test]
fn a_load_and_a_result_of_many_pages_arrive_whole() {
    with_client(async |client| {
        assert_eq!(load_numbers(&client, 50_000).await.commit(drop).await.unwrap(), 50_000);
        let mut solutions = client.select("SELECT ?none ?o { ?s ?p ?o }").await.unwrap();
        let mut seen = std::collections::HashSet::new();
        while let Some(solution) = solutions.next().await.unwrap() {
            assert!(solution.get("none").is_none() && seen.insert(solution["o"].clone()));
        }
        assert_eq!(seen.len(), 50_000);
    });
}

#[test]
fn solutions_with_nothing_bound_still_count() {
    with_client(async |client| {
        for query in ["SELECT * { {} UNION {} }", "SELECT ?x { {} UNION {} }"] {
            let (mut solutions, mut count) = (client.select(query).await.unwrap(), 0);
            while solutions.next().await.unwrap().is_some() {
                count += 1;
            }
            assert_eq!(count, 2, "{query}");
        }
    });
}

#[test]
fn a_dropped_load_changes_nothing_and_lets_the_next_writer_in() {
    with_client(async |client| {
        drop(load_numbers(&client, 50_000).await);
        assert_eq!(client.update("INSERT DATA { <urn:a> <urn:b> <urn:c> }").await.unwrap().added, 1);
        assert_eq!(client.status().await.unwrap().quads, 1);
    });
}

#[test]
fn errors_keep_their_kind() {
    with_client(async |client| {
        assert_eq!(client.ask("ASK {").await.unwrap_err().kind(), ErrorKind::Syntax);
        assert_eq!(client.ask("SELECT * {}").await.unwrap_err().kind(), ErrorKind::Invalid);
        assert_eq!(client.select("ASK {}").await.err().unwrap().kind(), ErrorKind::Invalid);
        assert_eq!(client.update("LOAD <http://127.0.0.1:1/>").await.unwrap_err().kind(), ErrorKind::Remote);
        assert_eq!(Client::connect("localhost:7171").await.unwrap_err().kind(), ErrorKind::Invalid);
    });
    let other = Server::mock(axum::Router::new());
    let refusal = other.runtime.block_on(Client::connect(&other.url)).unwrap_err();
    assert!(refusal.kind() == ErrorKind::Connection && refusal.to_string().contains("404"));
}
