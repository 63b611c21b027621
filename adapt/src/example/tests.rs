//! A kind that nothing else knows of gets the whole life of a table.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tropism_query::{Format, Options, Query, Update};
use tropism_storage::{Store, StoreOptions};

use super::{MUTUAL, Mutual};
use crate::kind::RegisteredKind;
use crate::{AdaptOptions, Adaptation, Mode, SampleQuery};

/// The one line that `kinds.rs` would get.
const KINDS: &[RegisteredKind] = &[RegisteredKind::of::<Mutual>()];
const FRIENDS: &str = "SELECT ?a { ?a <urn:likes> ?b . ?b <urn:likes> ?a } ORDER BY ?a";

struct AdaptingStore {
    adaptation: Adaptation,
    store: Arc<Store>,
}

impl AdaptingStore {
    fn open(folder: &Path, kinds: &'static [RegisteredKind], budget: u64) -> Self {
        let store = Arc::new(Store::open(folder, &StoreOptions::default()).unwrap());
        let options = AdaptOptions { mode: Mode::Manual, techniques: vec![MUTUAL], budget, ..AdaptOptions::default() };
        Self { adaptation: Adaptation::start_with(Arc::clone(&store), options, kinds).unwrap(), store }
    }

    /// A chain of likes, of which only the first is returned, and the table that asking for friends earns.
    fn with_table(folder: &Path) -> Self {
        let node = Self::open(folder, KINDS, 1 << 20);
        let chain: String = (0..50).map(|n| format!("<urn:{n}> <urn:likes> <urn:{}> .", n + 1)).collect();
        node.insert(&format!("{chain} <urn:1> <urn:likes> <urn:0>"));
        for _ in 0..5 {
            assert_eq!(node.friends(), ("urn:0 urn:1".into(), vec![]));
        }
        node.advise();
        node
    }

    fn insert(&self, triples: &str) {
        let update = Update::parse(&format!("INSERT DATA {{ {triples} }}"), None).unwrap();
        update.run(&self.store, &Options::default()).unwrap();
    }

    fn options(&self) -> Options {
        Options { derived: self.adaptation.derived(), ..Options::default() }
    }

    /// The answer, and the tables that gave it.
    fn friends(&self) -> (String, Vec<u64>) {
        let mut csv = Vec::new();
        let query = Query::parse(FRIENDS, None).unwrap();
        let report = query.run(&self.store.snapshot(), &self.options(), Format::Csv, &mut csv).unwrap();
        let used = report.used.clone();
        self.adaptation.observe(report, SampleQuery { text: FRIENDS.into(), ..SampleQuery::default() });
        (String::from_utf8(csv).unwrap().lines().skip(1).collect::<Vec<_>>().join(" "), used)
    }

    fn advise(&self) {
        self.adaptation.advise(Duration::from_secs(3)).unwrap();
    }

    fn actions(&self) -> Vec<&'static str> {
        self.adaptation.history().unwrap().iter().map(|decision| decision.action).collect()
    }
}

#[test]
fn a_hot_subtree_earns_a_table_that_is_read_listed_and_tried() {
    let folder = tempfile::tempdir().unwrap();
    let node = AdaptingStore::with_table(folder.path());
    assert_eq!(node.friends(), ("urn:0 urn:1".into(), vec![1]));
    let plan = Query::parse(FRIENDS, None).unwrap().explain(&node.store.snapshot(), &node.options(), false).unwrap();
    assert!(plan.contains("2 subjects of mutual 1"), "{plan}");
    node.advise();
    let excerpt = node.adaptation.table(1).unwrap();
    assert_eq!((excerpt.table.definition.kind, excerpt.table.rows, excerpt.table.hits), ("mutual", 2, 1));
    assert!(excerpt.table.reason.starts_with("its template's "), "{}", excerpt.table.reason);
    assert!(excerpt.table.saved_seconds.is_some());
    assert_eq!(excerpt.columns, ["?a", "?b"]);
    assert_eq!(excerpt.rows.len(), 2);
    assert!(excerpt.rows.contains(&vec!["<urn:0>".into(), "<urn:1>".into()]));
    assert_eq!(node.adaptation.templates().len(), 1);
}

#[test]
fn a_table_that_a_write_has_outdated_is_passed_over_until_it_is_built_again() {
    let folder = tempfile::tempdir().unwrap();
    let node = AdaptingStore::with_table(folder.path());
    node.insert("<urn:8> <urn:likes> <urn:7>");
    assert_eq!(node.friends(), ("urn:0 urn:1 urn:7 urn:8".into(), vec![]));
    node.advise();
    assert_eq!(node.friends(), ("urn:0 urn:1 urn:7 urn:8".into(), vec![1]));
    assert_eq!(node.actions(), ["built", "rebuilt"]);
}

#[test]
fn a_table_survives_a_restart_with_its_pin_and_goes_when_the_budget_shrinks() {
    let folder = tempfile::tempdir().unwrap();
    AdaptingStore::with_table(folder.path()).adaptation.pin(1, true).unwrap();
    let node = AdaptingStore::open(folder.path(), KINDS, 1 << 20);
    assert_eq!(node.friends(), ("urn:0 urn:1".into(), vec![1]));
    assert!(node.adaptation.table(1).unwrap().table.is_pinned);
    drop(node);
    assert_eq!(AdaptingStore::open(folder.path(), KINDS, 1).actions(), ["built", "pinned", "evicted"]);
}

#[test]
fn a_saved_table_of_a_kind_that_the_node_lacks_is_left_out() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(AdaptingStore::with_table(folder.path()).adaptation.tables().unwrap().len(), 1);
    let node = AdaptingStore::open(folder.path(), &[], 1 << 20);
    assert_eq!(node.friends(), ("urn:0 urn:1".into(), vec![]));
    assert!(node.adaptation.tables().unwrap().is_empty());
}

#[test]
fn a_trial_drops_a_table_that_changes_an_answer_even_if_it_is_pinned() {
    let folder = tempfile::tempdir().unwrap();
    let node = AdaptingStore::with_table(folder.path());
    node.adaptation.pin(1, true).unwrap();
    // A faulty patch would take the old contents for those of the new version.
    let entry = node.adaptation.entry(1).unwrap();
    let old = entry.current().unwrap();
    node.insert("<urn:8> <urn:likes> <urn:7>");
    let inputs = crate::kind::Inputs::of(&node.store.snapshot(), entry.definition.inputs());
    entry.replace(crate::catalog::TableVersion { inputs, ..crate::catalog::TableVersion::clone(&old) });
    assert_eq!(node.friends(), ("urn:0 urn:1".into(), vec![1]));
    node.advise();
    assert!(node.adaptation.history().unwrap().pop().unwrap().reason.contains("another answer"));
    assert_eq!(node.friends(), ("urn:0 urn:1 urn:7 urn:8".into(), vec![]));
}
