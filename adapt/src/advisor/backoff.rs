//! What is remembered about definitions that have no table: their estimates, and how long to leave them alone.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::kind::{Definition, Estimate};

const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();
const ESTIMATE_LASTS: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy)]
struct KnownEstimate {
    estimate: Estimate,
    made_at: Duration,
    /// Whether the bytes are those of a real build.
    is_exact: bool,
}

#[derive(Clone, Copy, Default)]
struct Considered {
    estimate: Option<KnownEstimate>,
    paused_until: Duration,
    /// How often it has lost its table. Each time doubles the next pause.
    losses: u32,
    /// Whether the history has the reason why it is not built.
    is_declined: bool,
}

/// All times are by the advisor's clock.
pub(super) struct Backoff {
    considered: LruCache<Definition, Considered>,
}

impl Backoff {
    pub(super) fn new() -> Self {
        Self { considered: LruCache::sparse(MAX_REMEMBERED) }
    }

    fn record(&mut self, definition: &Definition) -> &mut Considered {
        self.considered.get_or_insert_mut(definition.clone(), Considered::default)
    }

    pub(super) fn is_paused(&mut self, definition: &Definition, now: Duration) -> bool {
        self.considered.get(definition).is_some_and(|known| known.paused_until > now)
    }

    pub(super) fn is_declined(&self, definition: &Definition) -> bool {
        self.considered.peek(definition).is_some_and(|known| known.is_declined)
    }

    /// Its estimate, if that is recent.
    pub(super) fn estimate(&self, definition: &Definition, now: Duration) -> Option<Estimate> {
        let known = self.considered.peek(definition)?.estimate?;
        (now < known.made_at + ESTIMATE_LASTS).then_some(known.estimate)
    }

    pub(super) fn has_exact_size(&self, definition: &Definition) -> bool {
        self.considered.peek(definition).and_then(|known| known.estimate).is_some_and(|known| known.is_exact)
    }

    pub(super) fn estimated(&mut self, definition: &Definition, estimate: Estimate, now: Duration) {
        self.record(definition).estimate = Some(KnownEstimate { estimate, made_at: now, is_exact: false });
    }

    /// As [`Self::estimated`], with the bytes of a table that was really built.
    pub(super) fn measured(&mut self, definition: &Definition, estimate: Estimate, now: Duration) {
        self.record(definition).estimate = Some(KnownEstimate { estimate, made_at: now, is_exact: true });
    }

    /// Leaves it alone `until` then. Returns whether this is the first refusal in a row.
    pub(super) fn declined(&mut self, definition: &Definition, until: Duration) -> bool {
        let known = self.record(definition);
        known.paused_until = until;
        !std::mem::replace(&mut known.is_declined, true)
    }

    pub(super) fn built(&mut self, definition: &Definition) {
        if let Some(known) = self.considered.peek_mut(definition) {
            known.is_declined = false;
        }
    }

    /// It has lost its table. It is left alone for `pause`, doubled for each time that this happened before.
    pub(super) fn lost(&mut self, definition: &Definition, now: Duration, pause: Duration) {
        let known = self.record(definition);
        let paused_until = now + pause.saturating_mul(1 << known.losses.min(16)).min(LONGEST_PAUSE);
        *known = Considered { estimate: None, paused_until, losses: known.losses + 1, is_declined: true };
    }
}
