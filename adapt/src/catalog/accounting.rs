//! What a table has cost and saved.

use std::time::Duration;

use crate::workload::Heat;

/// What the advisor knows about a table. It is saved with it, so its fields keep their order.
#[derive(Clone, Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Accounting {
    /// Why it was built.
    pub reason: String,
    pub is_pinned: bool,
    /// Whether an operator asked for it, so that it need not prove itself at once.
    pub is_requested: bool,
    /// When it was built, by the advisor's clock.
    pub built_at: Duration,
    /// Its hits, on top of the heat that it was built for.
    pub heat: Heat,
    /// The seconds that it saves per hit, and whether that is measured and not just predicted.
    pub saving: f64,
    pub is_measured: bool,
    /// The seconds that it saved in its first `hits_counted` hits.
    pub saved: f64,
    pub hits_counted: u64,
    /// The seconds of maintenance that each query brings with it at the present rate of writes.
    pub maintenance: f64,
}

impl Accounting {
    /// The seconds that it has saved in all its `hits`. A saving that is only predicted counts nothing.
    pub(crate) fn saved_in(&self, hits: u64) -> f64 {
        let recent = hits.saturating_sub(self.hits_counted) as f64;
        self.saved + if self.is_measured { recent * self.saving } else { 0.0 }
    }

    /// Takes in a trial that found a `saving` per hit, after `hits` hits.
    pub(crate) fn measured(&mut self, saving: f64, hits: u64) {
        // The hits before the first trial are credited with what it finds.
        if !self.is_measured {
            self.saving = saving;
            self.is_measured = true;
        }
        // The hits so far are settled at the old rate, which then moves halfway to the new one.
        self.saved = self.saved_in(hits);
        self.hits_counted = hits;
        self.saving = (self.saving + saving) / 2.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hits_count_at_the_rate_that_was_measured_for_them() {
        let mut accounting = Accounting { saving: 100.0, ..Accounting::default() };
        assert_eq!(accounting.saved_in(10), 0.0);
        accounting.measured(2.0, 10);
        assert_eq!(accounting.saved_in(10), 20.0);
        accounting.measured(4.0, 15);
        assert_eq!(accounting.saved_in(16), 33.0);
    }
}
