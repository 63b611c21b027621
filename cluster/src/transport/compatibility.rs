//! Tests that nodes of adjacent releases can read each other's messages.

use std::collections::BTreeSet;

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest, VoteResponse};
use openraft::testing::{log_id, membership_ent};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tropism_storage::{AttemptId, ChangeCounts, Operation, PackedQuads, Quad, Shards, TermId, Version, WireFormat};

use crate::error::PeerError;
use crate::health::Condition;
use crate::metadata::command::{CommitBody, CommitCommand, HandoffId, RaftCommand};
use crate::raft::types::{RaftEntry, RaftTypes, Vote};
use crate::transport::messages::{
    LeaseGrant, MoveAssignment, Ping, REVISION, ReadPoint, StepOutcome, StreamChunk, StreamJob,
};
use crate::transport::protocol::{PeerRequest, PeerResponse};

fn encode(message: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(message).unwrap()
}

fn steps() -> Vec<Operation> {
    let id = TermId::from_bits(70);
    let quad = Quad { predicate: id, subject: id, object: id, graph: TermId::NONE };
    vec![
        Operation::Intern(vec!["<urn:a".into()]),
        Operation::Insert(vec![quad]),
        Operation::BulkInsert(PackedQuads::of(&[[id; 4]])),
    ]
}

/// Among them is each of openraft's types that is sent, since an upgrade of openraft can change those.
fn requests() -> Vec<PeerRequest> {
    let vote = Vote::new_committed(3, 7);
    let last = Some(log_id::<RaftTypes>(3, 7, 9));
    let tag = AttemptId { term: 3, sequence: 5 };
    let operations = bytes::Bytes::from(steps().to_wire().unwrap());
    let commit = |body| CommitCommand {
        tag,
        base: Version(4),
        request: 1 << 100,
        body,
        map: Some([(7, Shards::ALL)].into_iter().collect()),
        changes: ChangeCounts { added: 2, removed: 1 },
        terms: Some(8),
    };
    let logged = RaftCommand::Commit(commit(CommitBody::Logged(operations.clone())));
    let entries = vec![
        membership_ent::<RaftTypes>(3, 7, 10, vec![BTreeSet::from([7])]),
        RaftEntry { log_id: log_id::<RaftTypes>(3, 7, 11), payload: openraft::EntryPayload::Normal(logged) },
    ];
    let id = HandoffId { version: Version(5), tag };
    vec![
        PeerRequest::AppendEntries {
            request: AppendEntriesRequest { vote, prev_log_id: last, entries, leader_commit: last },
        },
        PeerRequest::PreVote { request: VoteRequest::new(vote, last) },
        PeerRequest::TransferLeader { request: TransferLeaderRequest::new(vote, 8, last) },
        PeerRequest::InstallSnapshot { vote, meta: Default::default(), data: Default::default() },
        PeerRequest::Ping { ping: Ping::default() },
        PeerRequest::End { tag, commit: Some(commit(CommitBody::Handoff { staged: vec![7], keepers: vec![7, 8] })) },
        PeerRequest::Step { tag, base: Some(Version(4)), operations: operations.clone() },
        PeerRequest::Keep { id, offset: 0, piece: operations },
        PeerRequest::Start { handle: 1, job: StreamJob::Handoff { id, shards: Shards::ALL } },
        PeerRequest::Start {
            handle: 1,
            job: StreamJob::Task { at: ReadPoint::Draft(tag), task: Default::default(), time: None },
        },
        PeerRequest::CopyShards { part: MoveAssignment { id: 1, base: Version(4), sources: vec![(7, Shards::ALL)] } },
    ]
}

fn responses() -> Vec<PeerResponse> {
    vec![
        PeerResponse::AppendEntries(Ok(AppendEntriesResponse::Success)),
        PeerResponse::AppendEntries(Ok(AppendEntriesResponse::Conflict)),
        PeerResponse::Vote(Ok(VoteResponse::new(Vote::new(3, 7), None, true))),
        PeerResponse::Position(Ok(Default::default())),
        PeerResponse::Begin(Ok(LeaseGrant { tag: AttemptId { term: 3, sequence: 5 }, index: 9 })),
        PeerResponse::Step(Ok(StepOutcome {
            ids: vec![TermId::NONE],
            by_shard: vec![Default::default()],
            is_large: true,
        })),
        PeerResponse::Next(Ok(StreamChunk { packets: Vec::new(), is_last: true })),
        PeerResponse::Verify(Ok(Default::default())),
        PeerResponse::Stage(Err(PeerError::Damaged("why".into()))),
    ]
}

/// A recording is the messages of the release that made it. It is never made anew while that release is adjacent.
fn is_read_as_recorded<T: Serialize + DeserializeOwned>(name: &str, expected: &[T]) {
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name);
    let recorded: Vec<T> = rmp_serde::from_slice(&std::fs::read(path).unwrap()).unwrap();
    assert_eq!(encode(&recorded), encode(&expected));
}

#[test]
fn the_recorded_messages_of_revision_1_are_read_whole() {
    is_read_as_recorded("requests-1.msgpack", &requests());
    is_read_as_recorded("responses-1.msgpack", &responses());
}

#[test]
fn a_ping_of_a_later_release_is_read_for_what_both_know() {
    let later =
        serde_json::json!({ "node": 7, "revision": REVISION + 1, "novel": [1], "health": { "condition": "Novel" } });
    let ping: Ping = rmp_serde::from_slice(&encode(&later)).unwrap();
    assert_eq!((ping.node, ping.applied, ping.health.condition), (7, 0, Condition::Down));
    assert!(ping.check_adjacent().is_ok());
    assert!(
        Ping { revision: REVISION + 2, ..ping }
            .check_adjacent()
            .unwrap_err()
            .to_string()
            .contains("one release at a time")
    );
}
