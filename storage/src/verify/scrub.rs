//! Reads every part of a store back from disk.

use super::report::VerifyReport;
use crate::store::local_store::Store;
use crate::wal::log::Wal;

impl Store {
    /// Checks every checksum and index of the latest version, while writes go on. It gives up once `is_cancelled`.
    pub fn verify(&self, is_cancelled: &(dyn Fn() -> bool + Sync)) -> VerifyReport {
        let mut report = self.verify_data(is_cancelled);
        for derived in self.derived().iter().take_while(|_| !is_cancelled()) {
            let indexes = derived.tables.iter().flat_map(|table| &table.indexes);
            let runs =
                derived.runs.iter().chain(indexes.clone().map(|index| &index.run)).map(|run| run.verify(|_| Ok(())));
            let sets = derived.sets.iter().chain(indexes.map(|index| &index.keys)).map(|set| set.verify());
            let wide_tables = derived.wide_tables.iter().map(|table| table.verify());
            report.add_part(
                || "a derived table, which `tables drop` removes".into(),
                runs.chain(sets).chain(wide_tables).sum(),
            );
        }
        // A check that is incomplete must not pass for a clean one.
        if is_cancelled() {
            report.problems.push("the check was stopped before its end".into());
        }
        report
    }

    /// As [`Self::verify`], without the derived tables.
    pub fn verify_data(&self, is_cancelled: &(dyn Fn() -> bool + Sync)) -> VerifyReport {
        let snapshot = self.snapshot();
        let mut report = snapshot.verify(is_cancelled);
        report.add_part(|| "the manifest".into(), self.manager.verify_manifest());
        report.add_part(|| "the log".into(), Wal::verify(&snapshot.pages.folder.log(), snapshot.version));
        report.is_data_damaged = !report.problems.is_empty();
        report
    }
}
