//! One listing of tables and templates for all the nodes of a cluster.
//!
//! Each node numbers its own tables. Another node's table goes by a *qualified* id, which has that node's id before its
//! own nine digits, so that an operator can show, pin or drop it through any node.

use std::sync::{Arc, OnceLock, Weak};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tropism_client::{Error, ErrorKind, QueryTemplate, Table, TableCopy};
use tropism_cluster::{Cluster, ClusterHandle};

use crate::errors::from_storage;

/// It starts each message, as a kind's name does among the advisors.
const ADDRESS: &[u8] = b"overview\0";
const IDS_PER_NODE: u64 = 1_000_000_000;

/// What one node asks another, in JSON. The answer is the method's result. A node of an earlier release refuses them.
#[derive(Serialize, Deserialize)]
pub(super) enum Question {
    Tables,
    Templates,
    Table { id: u64 },
    Pin { id: u64, is_pinned: bool },
    Drop { id: u64 },
}

impl Question {
    /// `None` for a message that is for the advisor.
    pub(super) fn in_message(message: &[u8]) -> Option<serde_json::Result<Self>> {
        message.strip_prefix(ADDRESS).map(serde_json::from_slice)
    }
}

/// A table of another node.
pub(super) struct RemoteTable {
    pub node: u64,
    pub id: u64,
}

/// The way to the other nodes' listings.
#[derive(Default)]
pub(super) struct OtherNodes(pub OnceLock<Weak<ClusterHandle>>);

impl OtherNodes {
    fn cluster(&self) -> Option<Arc<Cluster>> {
        self.0.get()?.upgrade()?.cluster().ok()?.cloned()
    }

    /// This node's id, if it is a member.
    pub(super) fn own_id(&self) -> Option<u64> {
        self.cluster().map(|cluster| cluster.id())
    }

    /// Whose table a qualified id names.
    pub(super) fn locate(&self, id: u64) -> Option<RemoteTable> {
        let node = id / IDS_PER_NODE;
        let is_member = node > 0 && self.cluster()?.live_members().iter().any(|(member, _)| *member == node);
        is_member.then_some(RemoteTable { node, id: id % IDS_PER_NODE })
    }

    fn ask_each<T: DeserializeOwned>(&self, nodes: &[u64], question: &Question) -> Vec<Result<T, Error>> {
        let (Some(cluster), Ok(json)) = (self.cluster(), serde_json::to_vec(question)) else { return Vec::new() };
        let read = |answer: tropism_storage::Result<Vec<u8>>| {
            serde_json::from_slice::<Result<T, Error>>(&answer.map_err(from_storage)?)
                .map_err(|cause| Error::new(ErrorKind::Server, format!("a node's listing is malformed: {cause}")))?
        };
        cluster.ask(nodes, [ADDRESS, &json].concat()).into_iter().map(read).collect()
    }

    pub(super) fn ask<T: DeserializeOwned>(&self, node: u64, question: &Question) -> Result<T, Error> {
        let gone = || Err(Error::new(ErrorKind::Unavailable, "this node has left its cluster"));
        self.ask_each(&[node], question).pop().unwrap_or_else(gone)
    }

    /// The answers of the other nodes that give one, each with its node's id.
    fn ask_all<T: DeserializeOwned>(&self, question: &Question) -> Vec<(u64, T)> {
        let Some(cluster) = self.cluster() else { return Vec::new() };
        let members = cluster.live_members().into_iter().map(|(node, _)| node);
        let nodes = Vec::from_iter(members.filter(|node| *node != cluster.id()));
        let answers = nodes.iter().zip(self.ask_each(&nodes, question));
        answers.filter_map(|(node, answer)| Some((*node, answer.ok()?))).collect()
    }

    /// Adds the other nodes' tables to this one's. A table that several nodes have is listed once.
    pub(super) fn complete_tables(&self, tables: &mut Vec<Table>) {
        let Some(own) = self.own_id() else { return };
        // A replica has its own account of all nodes.
        for table in tables.iter_mut().filter(|table| table.replica.is_none()) {
            table.copies = vec![copy_of(table, own)];
        }
        for (node, theirs) in self.ask_all::<Vec<Table>>(&Question::Tables) {
            for mut table in theirs.into_iter().filter(|table| table.replica.is_none()) {
                let copy = copy_of(&table, node);
                let is_same = |known: &&mut Table| {
                    (&known.kind, &known.definition) == (&table.kind, &table.definition)
                        && known.copies.iter().all(|copy| copy.node != node)
                };
                if let Some(known) = tables.iter_mut().find(is_same) {
                    known.copies.push(copy);
                } else {
                    table.id = copy.id;
                    table.copies = vec![copy];
                    tables.push(table);
                }
            }
        }
    }

    /// Adds the other nodes' templates to this one's, and sorts them by their time.
    pub(super) fn complete_templates(&self, templates: &mut Vec<QueryTemplate>) {
        for (node, theirs) in self.ask_all::<Vec<QueryTemplate>>(&Question::Templates) {
            for mut template in theirs {
                template.tables.iter_mut().for_each(|id| *id = qualified(node, *id));
                match templates.iter_mut().find(|known| known.key == template.key) {
                    Some(known) => merge(known, template),
                    None => templates.push(template),
                }
            }
        }
        templates.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
    }
}

pub(super) fn qualified(node: u64, id: u64) -> u64 {
    node.saturating_mul(IDS_PER_NODE).saturating_add(id)
}

fn copy_of(table: &Table, node: u64) -> TableCopy {
    let mut copy = TableCopy::default();
    copy.node = node;
    copy.id = qualified(node, table.id);
    copy.state.clone_from(&table.state);
    copy.rows = table.rows;
    copy.bytes = table.bytes;
    copy.hits = table.hits;
    copy
}

/// Each node's times count by its share of the queries.
fn merge(all: &mut QueryTemplate, more: QueryTemplate) {
    let share = more.queries / (all.queries + more.queries).max(f64::MIN_POSITIVE);
    let mean = |own: Option<f64>, other: Option<f64>| match own.zip(other) {
        Some((own, other)) => Some(own + share * (other - own)),
        None => own.or(other),
    };
    all.seconds_before = mean(all.seconds_before, more.seconds_before);
    all.seconds_after = mean(all.seconds_after, more.seconds_after);
    all.queries += more.queries;
    all.seconds += more.seconds;
    all.tables.extend(more.tables);
    all.kinds.extend(more.kinds);
    all.kinds.sort();
    all.kinds.dedup();
}
