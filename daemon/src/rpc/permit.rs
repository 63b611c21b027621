//! The role that each call takes.

use tropism_client::Error;
use tropism_client::rpc::{Export, LoadKind, ServiceRequest as Call};

use crate::roles::{Caller, Role};

/// The match has no last resort, so that a new call cannot be left open by mistake.
pub(super) fn permit(caller: Caller, call: &Call) -> Result<(), Error> {
    caller.needs(match call {
        Call::Greet {} | Call::Ready {} => Role::None,
        Call::Join { .. } => return caller.needs_to_be_peer(),
        Call::Query { .. }
        | Call::NextPage { .. }
        | Call::Close { .. }
        | Call::Explain { .. }
        | Call::Export { export: Export::Dump { .. } | Export::Group(_), .. }
        | Call::Status {}
        | Call::Tables {}
        | Call::Table { .. }
        | Call::Workload {}
        | Call::History {}
        | Call::Cluster {} => Role::Read,
        Call::Update { .. }
        | Call::Edit { .. }
        | Call::BeginLoad { kind: LoadKind::Strict | LoadKind::Lenient, .. }
        | Call::ContinueLoad { .. } => Role::Write,
        Call::BuildTables { .. }
        | Call::PinTable { .. }
        | Call::DropTable { .. }
        | Call::RemoveNode { .. }
        | Call::Queries {}
        | Call::Kill { .. }
        | Call::Export { export: Export::Backup, .. }
        | Call::BeginLoad { kind: LoadKind::Restore, .. }
        | Call::Verify {} => Role::Admin,
    })
}
