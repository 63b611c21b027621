//! The role that each call takes.

use tropism_client::Error;
use tropism_client::rpc::{Export, LoadKind, ServiceRequest};

use crate::auth::caller::{AccessRole, Caller};

/// The match has no wildcard arm, so that a new call cannot be left open by mistake.
pub(super) fn authorize(caller: Caller, call: &ServiceRequest) -> Result<(), Error> {
    caller.require(match call {
        ServiceRequest::Greet {} | ServiceRequest::Ready {} => AccessRole::None,
        ServiceRequest::Join { .. } => return caller.require_peer(),
        ServiceRequest::Query { .. }
        | ServiceRequest::NextPage { .. }
        | ServiceRequest::Close { .. }
        | ServiceRequest::Explain { .. }
        | ServiceRequest::Export { export: Export::Dump { .. } | Export::Group(_), .. }
        | ServiceRequest::Status {}
        | ServiceRequest::Tables { .. }
        | ServiceRequest::Table { .. }
        | ServiceRequest::Workload {}
        | ServiceRequest::Templates {}
        | ServiceRequest::History {}
        | ServiceRequest::Cluster {} => AccessRole::Read,
        ServiceRequest::Update { .. }
        | ServiceRequest::Edit { .. }
        | ServiceRequest::BeginLoad { kind: LoadKind::Strict | LoadKind::Lenient, .. }
        | ServiceRequest::ContinueLoad { .. } => AccessRole::Write,
        ServiceRequest::BuildTables { .. }
        | ServiceRequest::PinTable { .. }
        | ServiceRequest::DropTable { .. }
        | ServiceRequest::RemoveNode { .. }
        | ServiceRequest::Queries {}
        | ServiceRequest::Kill { .. }
        | ServiceRequest::Export { export: Export::Backup, .. }
        | ServiceRequest::BeginLoad { kind: LoadKind::Restore, .. }
        | ServiceRequest::Verify {} => AccessRole::Admin,
    })
}
