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
}

#[derive(Clone, Copy, Default)]
struct Considered {
    estimate: Option<KnownEstimate>,
    /// What a real build came to, over the bytes that its kind had estimated.
    size_factor: Option<f64>,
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
        self.considered.peek(definition).is_some_and(|known| known.size_factor.is_some())
    }

    /// Takes in its kind's estimate, and returns that as corrected by the last build.
    pub(super) fn estimated(&mut self, definition: &Definition, mut estimate: Estimate, now: Duration) -> Estimate {
        let known = self.record(definition);
        if let Some(factor) = known.size_factor {
            estimate.bytes = (estimate.bytes.max(1) as f64 * factor).round() as u64;
        }
        known.estimate = Some(KnownEstimate { estimate, made_at: now });
        estimate
    }

    /// A table with this `estimate` was built, and came to so many `bytes`.
    pub(super) fn measured(&mut self, definition: &Definition, estimate: Estimate, bytes: u64, now: Duration) {
        let known = self.record(definition);
        known.size_factor = Some(known.size_factor.unwrap_or(1.0) * bytes as f64 / estimate.bytes.max(1) as f64);
        known.estimate = Some(KnownEstimate { estimate: Estimate { bytes, ..estimate }, made_at: now });
    }

    /// Leaves it alone `until` then. Returns whether this is the first refusal in a row.
    pub(super) fn declined(&mut self, definition: &Definition, until: Duration) -> bool {
        let known = self.record(definition);
        known.paused_until = until;
        !std::mem::replace(&mut known.is_declined, true)
    }

    /// It has been reported in place of being built, and is left alone `until` then.
    pub(super) fn advised(&mut self, definition: &Definition, until: Duration) {
        self.record(definition).paused_until = until;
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
        *known =
            Considered { estimate: None, size_factor: None, paused_until, losses: known.losses + 1, is_declined: true };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::Mutual;
    use crate::testing::term;

    #[test]
    fn the_size_of_a_real_build_corrects_every_later_estimate() {
        let definition = Definition::of(Mutual { predicate: term(1) });
        let of_size = |bytes| Estimate { bytes, ..Estimate::EMPTY };
        let mut backoff = Backoff::new();
        let first = backoff.estimated(&definition, of_size(100), Duration::ZERO);
        backoff.measured(&definition, first, 300, Duration::ZERO);
        assert!(backoff.estimate(&definition, ESTIMATE_LASTS).is_none());
        assert_eq!(backoff.estimated(&definition, of_size(110), ESTIMATE_LASTS).bytes, 330);
        assert!(backoff.has_exact_size(&definition));
    }
}
