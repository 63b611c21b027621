//! The commands and the logs that an operator needs.

use std::io::Read;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::*;

const DATA: &str = "PREFIX : <http://example.org/> INSERT DATA { :a :p 'x\\n'@en, 1.50 . GRAPH :g { :a :p :b } }";

fn signal(process: &KillOnDrop, signal: Signal) {
    kill_process(Pid::from_child(&process.0), signal).unwrap();
}

fn load_people(folder: &Path) {
    std::fs::write(folder.join("people.nt"), succeed(folder, &["generate", "--people", "300"])).unwrap();
    succeed(folder, &["load", "--data", "db", "people.nt"]);
}

fn sorted_dump(folder: &Path, arguments: &[&str]) -> Vec<String> {
    let mut lines: Vec<_> = succeed(folder, &[&["dump"], arguments].concat()).lines().map(str::to_owned).collect();
    lines.sort();
    lines
}

#[test]
fn a_dump_in_each_syntax_and_a_backup_come_back_as_the_same_data() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    succeed(here, &["update", "--data", "db", DATA]);
    for (name, part) in [
        ("nq", ""),
        ("trig", ""),
        ("jsonld", ""),
        ("nt", "--default-graph"),
        ("ttl", "--default-graph"),
        ("rdf", "--default-graph"),
    ] {
        let file = format!("out.{name}");
        let from = &["--data", "db", part][..3 - usize::from(part.is_empty())];
        succeed(here, &[&["dump", "--output", &file], from].concat());
        succeed(here, &["load", "--data", name, &file]);
        assert_eq!(sorted_dump(here, &["--data", name]), sorted_dump(here, from));
    }
    succeed(here, &["backup", "--data", "db", "saved"]);
    assert!(run(here, &["backup", "--data", "db", "saved"]).2.contains("already exists"));
    assert_eq!(succeed(here, &["restore", "--data", "again", "saved"]), "Restored 3 quads\n");
    assert_eq!(sorted_dump(here, &["--data", "again"]), sorted_dump(here, &["--data", "db"]));
    let table = succeed(here, &["query", "--data", "db", "PREFIX ex: <http://example.org/> SELECT ?g { GRAPH ?g {} }"]);
    assert_eq!(table, "g\n----\nex:g\n");
}

#[test]
fn an_output_that_fails_leaves_no_file_and_a_closed_pipe_is_no_failure() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    load_people(here);
    for arguments in [&["dump"][..], &["query", "SELECT * { ?s ?p ?o }"]] {
        let mut child = command(here, &[arguments, &["--data", "db"]].concat())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
    }
    // RDF/XML cannot write this predicate, which comes after megabytes of others.
    succeed(here, &["update", "--data", "db", "INSERT DATA { <urn:a> <urn:p/> 1 }"]);
    assert_eq!(run(here, &["dump", "--data", "db", "--output", "out.rdf"]).0, 1);
    assert_eq!(std::fs::read_dir(here).unwrap().count(), 2);
}

#[test]
fn verify_names_the_damage_to_a_page_and_to_the_log() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    load_people(here);
    let (node, url) = serve(here, &[]);
    succeed(here, &["update", "--server", &url, DATA]);
    let found: Value = serde_json::from_str(&succeed(here, &["verify", "--json", "--server", &url])).unwrap();
    assert_eq!(found[0]["quads"], quads(here, ["--server", &url]));
    let log = std::fs::read_dir(here.join("db/log")).unwrap().map(|entry| entry.unwrap().path()).max().unwrap();
    let mut bytes = std::fs::read(&log).unwrap();
    bytes[40] ^= 1;
    std::fs::write(&log, bytes).unwrap();
    let (status, _, errors) = run(here, &["verify", "--server", &url]);
    assert!(status == 1 && errors.contains("the log: ") && errors.contains("commit 2"), "{errors}");
    drop(node);

    let volumes = std::fs::read_dir(here.join("db/pages")).unwrap().map(|entry| entry.unwrap().path());
    let file = volumes.filter(|path| path.is_dir()).max().unwrap().join("db");
    let mut bytes = std::fs::read(&file).unwrap();
    let used = bytes.iter().rposition(|byte| Some(byte) != bytes.last()).unwrap();
    bytes[..used / 2].iter_mut().skip(100).step_by(500).for_each(|byte| *byte ^= 1);
    std::fs::write(file, bytes).unwrap();
    let (status, _, errors) = run(here, &["verify", "--data", "db"]);
    assert!(status == 1 && errors.contains("damaged: page"), "{errors}");
}

#[test]
fn sigterm_lets_begun_results_end_and_the_node_exit_cleanly() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    load_people(here);
    let (mut node, url) = serve(here, &[]);
    let query = "SELECT * { ?s ?p ?o }";
    let mut by_rpc = KillOnDrop(
        command(here, &["query", "--format", "csv", "--server", &url, query]).stdout(Stdio::piped()).spawn().unwrap(),
    );
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let by_http =
        agent.post(&url).header("accept", "text/csv").send_form([("query", query)]).unwrap().into_body().into_reader();
    let mut readers = [Box::new(by_rpc.0.stdout.take().unwrap()) as Box<dyn Read>, Box::new(by_http)]
        .map(|reader| BufReader::new(reader).lines());
    readers.iter_mut().for_each(|lines| assert_eq!(lines.next().unwrap().unwrap(), "s,p,o"));
    let all = quads(here, ["--server", &url]);
    let running = succeed(here, &["queries", "--server", &url]);
    assert!(running.contains(query), "{running}");
    signal(&node, Signal::TERM);
    assert_eq!(readers.map(|lines| lines.map(|line| line.map(|_| 1).unwrap()).sum::<u64>()), [all; 2]);
    assert!(by_rpc.0.wait().unwrap().success() && node.0.wait().unwrap().success());
}

#[test]
fn the_logs_hold_the_queries_and_no_secret_and_bench_replays_them() {
    let folder = tempfile::tempdir().unwrap();
    let token = "a-token-of-an-admin";
    let here = folder.path();
    std::fs::write(
        here.join("node.toml"),
        format!("admin-tokens = ['{token}']\nanonymous = 'read'\nlog-format = 'json'\nlog-level = 'debug'"),
    )
    .unwrap();
    let (mut node, url) = serve(here, &["--config", "node.toml", "--query-log", "queries", "--slow-query", "1ns"]);
    let update =
        |token: &str| command(here, &["update", "--server", &url, DATA]).env("TROPISM_TOKEN", token).output().unwrap();
    assert!(
        String::from_utf8(update(&format!("{token}-not")).stderr).unwrap().contains("TROPISM_TOKEN")
            && update(token).status.success()
    );
    let queries = ["SELECT * { ?s ?p ?o }\n# \u{1b}", "ASK {}", "ASK {"];
    assert_eq!(queries.map(|query| run(here, &["query", "--server", &url, query]).0), [0, 0, 1]);
    signal(&node, Signal::TERM);
    let log: Vec<String> = BufReader::new(node.0.stderr.take().unwrap()).lines().map(Result::unwrap).collect();
    let events = log.iter().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let slow: Vec<_> =
        events.filter(|event| event["message"] == "slow query").map(|event| event["text"].clone()).collect();
    assert!(slow == queries && !log.concat().contains(token), "{log:?}");

    let empty = tempfile::tempdir().unwrap();
    let nodes = [here, empty.path()].map(|folder| serve(folder, &[]));
    let scores: Value = serde_json::from_str(&succeed(
        here,
        &["bench", "queries", "--json", "--rounds", "2", &nodes[0].1, &format!("empty={}", nodes[1].1)],
    ))
    .unwrap();
    let counts = [0, 1]
        .map(|endpoint| ["answered", "failed", "differing"].map(|count| scores[endpoint][count].as_u64().unwrap()));
    assert_eq!((counts, &scores[1]["name"]), ([[4, 2, 0], [4, 2, 2]], &"empty".into()));

    std::fs::write(here.join("named"), r#"{"name": "a<b", "query": "SELECT (COUNT(*) AS ?n) { ?s ?p ?o }"}"#).unwrap();
    let (_, _, errors) = run(here, &["bench", "named", "--plot", "plot.svg", &nodes[0].1, &nodes[1].1]);
    assert!(errors.contains("line 1: its 1 rows are not the first endpoint's 1"), "{errors}");
    let plot = std::fs::read_to_string(here.join("plot.svg")).unwrap();
    assert!(plot.contains(">a&lt;b<") && plot.matches("<circle").count() == 2, "{plot}");
    let loaded = succeed(here, &["bench", "named", "--json", "--clients", "3", "--duration", "300ms", &nodes[0].1]);
    assert!(serde_json::from_str::<Value>(&loaded).unwrap()[0]["queries_per_second"].as_f64() > Some(0.0));
}
