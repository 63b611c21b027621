//! A holder's side of a write that is still open.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tropism_storage::{Draft, Operation, Packet, Snapshot, Stop, Tag, Target};

use crate::Cluster;
use crate::moves::Copies;
use crate::versions::Kept;
use crate::wire::{Fault, Reply, Stepped};

/// Steps that took longer than this are staged, and not taken again from the log while fresh reads wait.
const LONGEST_LOGGED: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Drafts {
    /// There is one turn to write, and a later one replaces an earlier one's draft.
    open: Mutex<Option<Arc<Open>>>,
    pub copies: Mutex<Option<Copies>>,
}

struct Open {
    tag: Tag,
    base: Arc<Kept>,
    /// With the time that its steps have taken.
    draft: Mutex<Option<(Draft, Duration)>>,
}

fn lost() -> Fault {
    Fault::unavailable("a node has lost the write's earlier steps")
}

impl Drafts {
    fn get(&self, tag: Tag) -> Reply<Arc<Open>> {
        self.open.lock().clone().filter(|open| open.tag == tag).ok_or_else(lost)
    }

    /// The draft as it is now.
    pub(crate) fn snapshot(&self, tag: Tag) -> Reply<Snapshot> {
        Ok(self.get(tag)?.draft.lock().as_mut().ok_or_else(lost)?.0.snapshot()?)
    }

    pub(crate) fn discard(&self, tag: Tag) {
        self.open.lock().take_if(|open| open.tag == tag);
    }

    /// Drops a draft that a later version has made useless.
    pub(crate) fn prune(&self, latest: &Kept) {
        self.open.lock().take_if(|open| open.base.version < latest.version);
        self.copies.lock().take_if(|copies| copies.is_outdated(latest));
    }
}

impl Cluster {
    pub(crate) fn step(&self, tag: Tag, base: Option<Arc<Kept>>, operations: &[u8], stop: Stop) -> Reply<Stepped> {
        if let Some(base) = base {
            let draft = self.replica.store.draft(&base.snapshot);
            let mut open = self.drafts.open.lock();
            if open.as_ref().is_none_or(|open| open.tag < tag) {
                *open = Some(Arc::new(Open { tag, base, draft: Mutex::new(Some((draft, Duration::ZERO))) }));
            }
        }
        let open = self.drafts.get(tag)?;
        let operations = Vec::<Operation>::from_packet(operations)?;
        let mut draft = open.draft.lock();
        let started = Instant::now();
        let (draft, spent) = draft.as_mut().ok_or_else(lost)?;
        draft.stop = stop;
        let ids = operations.into_iter().try_fold(Vec::new(), |_, operation| draft.step(operation))?;
        draft.stop = Stop::default();
        *spent += started.elapsed();
        Ok(Stepped { ids, by_shard: draft.by_shard(), is_large: draft.is_large() || *spent > LONGEST_LOGGED })
    }

    pub(crate) fn stage(&self, tag: Tag) -> Reply<()> {
        let open = self.drafts.get(tag)?;
        let (draft, _) = open.draft.lock().take().ok_or_else(lost)?;
        self.replica.store.stage(tag, draft, open.base.version.next())?.then_some(()).ok_or_else(lost)
    }
}
