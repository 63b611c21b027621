//! Replays the bytes that the client of release 0.1 sent, and compares the replies with those that it got then.
//!
//! `fixtures/release-0.1/README.md` says how the recordings were made and how they are written. A reply may have gained
//! fields, because that client skips those that it does not know. Nothing here uses today's message types.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rmpv::Value as MessagePack;
use serde_json::{Value as Json, json};

use crate::support::{Nodes, Server};

const LONE_NODE: &str = include_str!("../../../fixtures/release-0.1/lone-node.jsonl");
const READER: &str = include_str!("../../../fixtures/release-0.1/reader.jsonl");
const CLUSTER: &str = include_str!("../../../fixtures/release-0.1/cluster.jsonl");

/// The methods of the released protocol, as they are spelled on the wire.
const METHODS: &str = "Greet Ready Query NextPage Close Explain Update Edit BeginLoad ContinueLoad Tables Status Table
    BuildTables PinTable DropTable Workload History Cluster RemoveNode Join Queries Kill Export Verify";

fn exchanges(recording: &str) -> impl Iterator<Item = Json> {
    recording.lines().map(|line| serde_json::from_str(line).unwrap())
}

fn unhex(text: &str) -> Vec<u8> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap()).collect()
}

fn to_json(value: &MessagePack) -> Json {
    match value {
        MessagePack::Nil => Json::Null,
        MessagePack::Boolean(value) => json!(value),
        MessagePack::Integer(number) => json!(number.as_u64().unwrap()),
        MessagePack::F64(number) => json!(number),
        MessagePack::String(text) => json!(text.as_str().unwrap()),
        MessagePack::Binary(bytes) => json!({"binary": String::from_utf8_lossy(bytes)}),
        MessagePack::Array(items) => items.iter().map(to_json).collect(),
        MessagePack::Map(fields) => {
            fields.iter().map(|(name, value)| (name.as_str().unwrap(), to_json(value))).collect()
        }
        other => panic!("no released reply has {other}"),
    }
}

/// Fails unless `actual` has all that `recorded` has. A recorded `<type>` stands for any value of that type.
fn assert_matches(recorded: &Json, actual: &Json, path: &str) {
    match (recorded, actual) {
        (Json::Object(fields), Json::Object(actual_fields)) => {
            for (name, field) in fields {
                let actual_field = actual_fields.get(name).unwrap_or_else(|| panic!("{path} lacks {name}: {actual}"));
                assert_matches(field, actual_field, &format!("{path}.{name}"));
            }
        }
        (Json::Array(items), Json::Array(actual_items)) if items.len() == actual_items.len() => {
            for (index, (item, actual_item)) in items.iter().zip(actual_items).enumerate() {
                assert_matches(item, actual_item, &format!("{path}[{index}]"));
            }
        }
        _ => {
            let fits = match recorded.as_str() {
                Some("<integer>") => actual.is_u64(),
                Some("<float>") => actual.is_f64(),
                Some("<float or null>") => actual.is_f64() || actual.is_null(),
                Some("<string>") => actual.is_string(),
                Some("<integers>") => actual.as_array().is_some_and(|items| items.iter().all(Json::is_u64)),
                _ => recorded == actual,
            };
            assert!(fits, "{path} was {recorded}, and is now {actual}");
        }
    }
}

struct ReplayedConnection(BufReader<TcpStream>);

impl ReplayedConnection {
    fn upgrade(url: &str, request: &str) -> Self {
        let mut stream = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(45))).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        let mut stream = BufReader::new(stream);
        let head: Vec<String> = (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        assert!(head[0].starts_with("HTTP/1.1 101 ") && head.contains(&"upgrade: tropism/1".into()), "{head:?}");
        Self(stream)
    }

    /// `frame` starts with its length, as the reply does.
    fn call(&mut self, frame: &[u8]) -> Json {
        self.0.get_mut().write_all(frame).unwrap();
        let mut length = [0; 4];
        self.0.read_exact(&mut length).unwrap_or_else(|error| panic!("the node did not answer the call: {error}"));
        let mut reply = vec![0; u32::from_be_bytes(length) as usize];
        self.0.read_exact(&mut reply).unwrap();
        to_json(&rmpv::decode::read_value(&mut &reply[..]).unwrap())
    }

    /// A client polls a load until it is committed, and how often that takes is a matter of timing. So `poll` is sent
    /// as often as is needed, and the lines that any report has rejected are gathered in the last.
    fn finish_load(&mut self, mut reply: Json, poll: &[u8]) -> Json {
        const PROGRESS: &str = "/message/Ok/ContinueLoad/Ok";
        let mut rejected = Vec::new();
        for _ in 0..450 {
            // Anything but a report is left for the comparison to describe.
            let Some(progress) = reply.pointer_mut(PROGRESS) else { break };
            rejected.append(progress["rejected"].as_array_mut().unwrap());
            if !progress["added"].is_null() {
                progress["rejected"] = rejected.into();
                break;
            }
            reply = self.call(poll);
        }
        reply
    }
}

fn replay(url: &str, recording: &str) {
    let mut exchanges = exchanges(recording);
    let mut connection = ReplayedConnection::upgrade(url, exchanges.next().unwrap()["upgrade"].as_str().unwrap());
    for (index, exchange) in exchanges.enumerate() {
        let mut reply = connection.call(&unhex(exchange["sent"].as_str().unwrap()));
        if let Some(poll) = exchange["poll"].as_str() {
            reply = connection.finish_load(reply, &unhex(poll));
        }
        assert_matches(&exchange["reply"], &reply, &format!("line {}: reply", index + 2));
    }
}

#[test]
fn the_recordings_call_every_released_method() {
    let recorded = [LONE_NODE, READER, CLUSTER].into_iter().flat_map(|recording| exchanges(recording).skip(1));
    let called: BTreeSet<String> = recorded.map(|exchange| exchange["call"].as_str().unwrap().to_owned()).collect();
    assert_eq!(called, METHODS.split_whitespace().map(str::to_owned).collect());
}

#[test]
fn a_lone_node_answers_the_released_client_as_it_did() {
    let server = Server::node(&[
        ("adapt-techniques", "summary"),
        ("admin-tokens", "the-token-of-an-admin"),
        ("read-tokens", "the-token-of-a-reader"),
    ]);
    replay(&server.url, LONE_NODE);
    replay(&server.url, READER);
}

#[test]
fn a_cluster_answers_the_released_client_as_it_did() {
    let nodes = Nodes::start(2, &["adapt-techniques=summary", "replicas=1"]);
    replay(&nodes.url(0), CLUSTER);
}
