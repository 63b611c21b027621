//! Backups, dumps and the check of a store.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tropism_client::blocking::{Client, Response};
use tropism_client::{Error, ErrorKind};

use crate::support::{Nodes, Server};

const ODD: &str = r#"CREATE GRAPH <urn:empty> ; INSERT DATA {
    _:a <urn:p> "07"^^<http://www.w3.org/2001/XMLSchema#integer>, "a\n# end of 0 quads\r"@en--rtl, <<( _:a <urn:p> _:b )>> .
    GRAPH <urn:g> { _:a <urn:p> "ill"^^<http://www.w3.org/1999/02/22-rdf-syntax-ns#langString> } }"#;

fn bytes(mut response: Response) -> Vec<u8> {
    let mut bytes = Vec::new();
    response.read_to_end(&mut bytes).map(|_| bytes).unwrap()
}

/// Every quad, with its blank nodes' own labels, and every graph.
fn content(client: &Client) -> BTreeSet<String> {
    let quads = bytes(client.dump(None, "application/n-quads").unwrap());
    let graphs = bytes(client.query("SELECT ?g { GRAPH ?g {} }", "text/csv").unwrap());
    String::from_utf8([quads, graphs].concat()).unwrap().lines().map(str::to_owned).collect()
}

fn restore(client: &Client, backup: &[u8]) -> Result<u64, Error> {
    let mut load = client.restore()?;
    load.write(backup.to_vec())?;
    load.commit(drop)
}

fn assert_sound(client: &Client, nodes: usize) {
    let found = client.verify().unwrap();
    assert!(found.len() == nodes && found.iter().all(|node| node.problems.is_empty() && node.quads > 0), "{found:?}");
}

/// Each version has all of 2,000 subjects at one step, and a mark for each step so far.
fn back_up_under_writes(client: &Client) -> Vec<Vec<u8>> {
    let subjects: String = (0..2000).map(|n| format!("<urn:s{n}> <urn:at> 0 . ")).collect();
    client.update(format!("{ODD} ; INSERT DATA {{ {subjects} }}")).unwrap();
    let step = |n: u32| {
        format!(
            "DELETE {{ ?s <urn:at> ?o }} INSERT {{ ?s <urn:at> {n} . <urn:m{n}> <urn:marks> {n} }} WHERE {{ ?s <urn:at> ?o }}"
        )
    };
    let is_done = AtomicBool::new(false);
    let (stepped, steps) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for n in (1..1000).take_while(|_| !is_done.load(SeqCst)) {
                stepped.send(client.update(step(n)).unwrap()).unwrap();
            }
        });
        // Each backup starts just after a write has ended, and so runs beside the next.
        let backups: Vec<_> = steps.iter().take(3).map(|_| bytes(client.backup().unwrap())).collect();
        let checked = client.verify().unwrap();
        is_done.store(true, SeqCst);
        assert!(backups.len() == 3 && !checked.is_empty());
        for node in checked {
            assert_eq!(node.problems, [""; 0]);
        }
        backups
    })
}

fn assert_one_version(client: &Client) {
    let query = "SELECT ?step (COUNT(*) AS ?n) ?marks { ?s <urn:at> ?step { SELECT (COUNT(*) AS ?marks) { ?m <urn:marks> ?o } } } GROUP BY ?step ?marks";
    let rows = String::from_utf8(bytes(client.query(query, "text/csv").unwrap())).unwrap();
    let cells: Vec<&str> = rows.lines().skip(1).flat_map(|row| row.split(',')).collect();
    assert_eq!(cells, [cells[0], "2000", cells[0]]);
}

#[test]
fn a_backup_under_writes_is_one_version_and_restores_into_any_number_of_nodes() {
    let alone = Server::node(&[]);
    let two = Nodes::start(2, &["replicas=1"]);
    let three = Nodes::start(3, &["replicas=2"]);
    let stores = [alone.url.clone(), two.url(1), three.url(2)].map(|url| Client::connect(&url).unwrap());
    for (from, to) in [(0, 1), (1, 2), (2, 0)] {
        stores[from].update("DROP ALL").unwrap();
        for backup in back_up_under_writes(&stores[from]) {
            stores[to].update("DROP ALL").unwrap();
            restore(&stores[to], &backup).unwrap();
            assert_one_version(&stores[to]);
        }
        let last = bytes(stores[from].backup().unwrap());
        assert!(restore(&stores[to], &last).unwrap_err().to_string().contains("only into an empty store"));
        stores[to].update("DROP ALL").unwrap();
        assert_eq!(restore(&stores[to], &last).unwrap(), stores[from].status().unwrap().quads);
        assert_eq!(content(&stores[to]), content(&stores[from]));
        assert!(content(&stores[to]).contains("urn:empty"));
        assert_sound(&stores[to], to + 1);
    }
    // A node that is down is reported, and not passed over in silence.
    three.kill(0);
    let problems: Vec<_> = stores[2].verify().unwrap().into_iter().flat_map(|node| node.problems).collect();
    assert!(matches!(&problems[..], [problem] if problem.contains("not checked")), "{problems:?}");
}

#[test]
fn a_backup_that_is_cut_changed_or_foreign_restores_nothing() {
    let from = Server::node(&[]);
    let to = Server::node(&[]);
    let from = from.client("").unwrap();
    let to = to.client("").unwrap();
    from.update(ODD).unwrap();
    let backup = bytes(from.backup().unwrap());
    let text = String::from_utf8(zstd::decode_all(&backup[..]).unwrap()).unwrap();
    let lines: Vec<&str> = text.split_inclusive('\n').collect();
    let packed = |text: String| zstd::encode_all(text.as_bytes(), 0).unwrap();
    let cut = (0..backup.len()).map(|end| backup[..end].to_vec());
    // The frame's header has bits that mean nothing to its content.
    let changed = (6..backup.len()).map(|at| [&backup[..at], &[!backup[at]], &backup[at + 1..]].concat());
    // These are sound archives that each lack one line.
    let shortened = (3..lines.len()).map(|at| packed([&lines[..at], &lines[at + 1..]].concat().concat()));
    for unfit in cut.chain(changed).chain(shortened).chain([text.clone().into(), packed(lines[4].into())]) {
        let error = restore(&to, &unfit).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Syntax), "{error}");
    }
    assert!(
        restore(&to, &packed(text.replace("backup 1", "backup 2"))).unwrap_err().to_string().contains("later release")
    );
    assert_eq!(to.status().unwrap().version, 0);
    assert_eq!(restore(&to, &backup).unwrap(), 4);
}

#[test]
fn a_backup_of_format_1_restores() {
    let text = "# tropism backup 1\n# version 9\n# graph <urn:empty>\n# quads\n_:b <urn:p> \"x\" <urn:g> .\n# end of 1 quads\n";
    let server = Server::node(&[]);
    let client = server.client("").unwrap();
    restore(&client, &zstd::encode_all(text.as_bytes(), 0).unwrap()).unwrap();
    assert_eq!(Vec::from_iter(content(&client)), ["_:b <urn:p> \"x\" <urn:g> .", "g", "urn:empty", "urn:g"]);
}

#[test]
fn a_syntax_of_triples_is_refused_where_it_would_lose_graphs() {
    let server = Server::node(&[]);
    let client = server.client("").unwrap();
    client.update("INSERT DATA { <urn:a> <urn:p> <urn:b> GRAPH <urn:g> { <urn:a> <urn:p> <urn:c> } }").unwrap();
    let dump = |graph| client.dump(graph, "application/n-triples").map(bytes);
    assert!(dump(None).unwrap_err().to_string().contains("named graphs"));
    assert_eq!(dump(Some(oxrdf::GraphName::DefaultGraph)).unwrap(), b"<urn:a> <urn:p> <urn:b> .\n");
    let named = |iri| Some(oxrdf::NamedNode::new_unchecked(iri).into());
    assert_eq!(dump(named("urn:g")).unwrap(), b"<urn:a> <urn:p> <urn:c> .\n");
    assert!(dump(named("urn:h")).unwrap_err().to_string().contains("no graph <urn:h>"));
}
