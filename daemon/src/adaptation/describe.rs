//! What the advisor tells, in the client's types. Those may gain fields, so each is filled in from its default.

use std::time::{Duration, UNIX_EPOCH};

use tropism_adapt::{NodeInfo, ReplicaInfo, ShapeInfo, TableInfo, TemplateInfo};
use tropism_client::{Decision, QueryTemplate, Replica, ReplicaPart, Shape, Table};

fn replica(info: ReplicaInfo) -> Replica {
    let part = |NodeInfo { node, rows, bytes, hits }| {
        let mut part = ReplicaPart::default();
        part.node = node;
        part.rows = rows;
        part.bytes = bytes;
        part.hits = hits;
        part
    };
    let mut replica = Replica::default();
    replica.tree = info.tree;
    replica.core = info.core;
    replica.saved_bytes = info.saved_bytes;
    replica.nodes = info.nodes.into_iter().map(part).collect();
    replica
}

pub(super) fn table(info: TableInfo, is_adaptation_on: bool) -> Table {
    let state = match (is_adaptation_on, info.is_ready) {
        (false, _) => "off",
        (true, false) => "stale",
        (true, true) => "ready",
    };
    let mut table = Table::default();
    table.id = info.id;
    table.kind = info.definition.kind.into();
    table.form = info.form.into();
    table.predicates = info.definition.predicates;
    table.definition = info.definition.sparql;
    table.correlation = info.definition.correlation.map(Into::into);
    table.state = state.into();
    table.rows = info.rows;
    table.selectivity = info.selectivity;
    table.bytes = info.bytes;
    table.hits = info.hits;
    table.pinned = info.is_pinned;
    table.saved_seconds = info.saved_seconds;
    table.reason = info.reason;
    table.replica = info.replica.map(replica);
    table
}

pub(super) fn shape(info: ShapeInfo) -> Shape {
    let mut shape = Shape::default();
    shape.sparql = info.sparql;
    shape.queries = info.queries;
    shape.seconds = info.seconds;
    shape.tables = info.tables;
    if let Some(cost) = info.exchanged {
        shape.exchange_bytes = Some(cost.bytes);
        shape.exchange_seconds = Some(cost.seconds);
    }
    shape
}

pub(super) fn template(info: TemplateInfo) -> QueryTemplate {
    let mut template = QueryTemplate::default();
    template.key = format!("{:016x}", info.key);
    template.sparql = info.sparql;
    template.queries = info.queries;
    template.seconds = info.seconds;
    template.seconds_before = info.seconds_before;
    template.seconds_after = info.seconds_after;
    template.tables = info.tables;
    template.kinds = info.kinds.into_iter().map(Into::into).collect();
    template
}

pub(super) fn decision(info: tropism_adapt::Decision) -> Decision {
    let time = UNIX_EPOCH + Duration::from_millis(info.unix_millis);
    let mut decision = Decision::default();
    decision.time = humantime::format_rfc3339_millis(time).to_string();
    decision.action = info.action.into();
    decision.table = info.table;
    decision.reason = info.reason;
    decision.kind = info.definition.kind.into();
    decision.predicates = info.definition.predicates;
    decision.correlation = info.definition.correlation.map(Into::into);
    decision
}
