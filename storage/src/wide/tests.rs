use std::collections::BTreeSet;
use std::sync::Arc;

use proptest::prelude::*;

use super::block::{decode_wide_block, encode_wide_block};
use super::slot::WideChange;
use super::table::WideTable;
use crate::derived::root::Derived;
use crate::store::local_store::Store;
use crate::store::options::StoreOptions;
use crate::term::id::TermId;
use crate::testing::{mutated, seeded};

type ModelRows = BTreeSet<Vec<TermId>>;

#[derive(Clone, Debug)]
enum HistoryStep {
    /// Inserts and deletes of random rows, and the delete of a range of the rows that are there.
    Patch {
        random: usize,
        deleted: usize,
    },
    Write,
    Reopen,
}

fn step() -> impl Strategy<Value = HistoryStep> {
    let size = || prop_oneof![0..4_usize, 0..700_usize, 0..6000_usize];
    prop_oneof![
        4 => (size(), size()).prop_map(|(random, deleted)| HistoryStep::Patch { random, deleted }),
        1 => Just(HistoryStep::Write),
        1 => Just(HistoryStep::Reopen),
    ]
}

/// The leading columns have few values, so that a prefix spans blocks. Some ids are as wide as inline literals.
fn random_row(random: &mut fastrand::Rng, width: usize) -> Vec<TermId> {
    let mut bits: Vec<u64> = (1..width).map(|_| random.choice([0, 1, u64::MAX]).unwrap()).collect();
    bits.push(if random.u8(..50) == 0 { random.u64(..) } else { random.u64(..20_000) });
    bits.into_iter().map(TermId::from_bits).collect()
}

fn open(folder: &tempfile::TempDir) -> Store {
    Store::open(folder.path(), &StoreOptions { memory: 8 << 20, maintain: false, ..Default::default() }).unwrap()
}

fn write(store: &Store, width: usize, model: &ModelRows) -> Arc<WideTable> {
    let mut writer = store.snapshot().wide_table_writer(width).unwrap();
    model.iter().for_each(|row| writer.push(row).unwrap());
    writer.finish().unwrap()
}

fn assert_holds(table: &Arc<WideTable>, model: &ModelRows, random: &mut fastrand::Rng) {
    assert_eq!(table.rows(), model.len() as u64);
    assert_eq!(table.bytes() == 0, model.is_empty());
    table.verify().unwrap();
    let present = model.iter().nth(random.usize(..=model.len())).cloned();
    for row in present.into_iter().chain([random_row(random, table.width())]) {
        for prefix in (0..=row.len()).map(|columns| &row[..columns]) {
            let expected: Vec<_> = model.range(prefix.to_vec()..).take_while(|row| row.starts_with(prefix)).collect();
            assert_eq!(table.count(prefix).unwrap(), expected.len() as u64);
            let mut scan = table.scan(prefix);
            for row in expected {
                assert_eq!(scan.next_row().unwrap(), Some(&row[..]));
            }
            assert_eq!(scan.next_row().unwrap(), None);
        }
    }
}

/// Applies `changes` to both, and checks that the table reports just the effective ones.
fn patch(table: &Arc<WideTable>, model: &mut ModelRows, mut changes: Vec<WideChange>) -> Arc<WideTable> {
    let before = model.clone();
    for change in &changes {
        if change.present {
            model.insert(change.row.to_vec());
        } else {
            model.remove(&*change.row);
        }
    }
    let patched = table.apply(&mut changes).unwrap();
    let change = |row: &Vec<TermId>| WideChange { row: row[..].into(), present: model.contains(row) };
    assert!(model.symmetric_difference(&before).map(change).eq(changes));
    patched
}

fn check_history(width: usize, rows: usize, steps: &[HistoryStep], seed: u64) {
    let random = &mut fastrand::Rng::with_seed(seed);
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(&folder);
    let mut model: ModelRows = (0..rows).map(|_| random_row(random, width)).collect();
    let mut table = write(&store, width, &model);
    assert_holds(&table, &model, random);
    for step in steps.iter().chain([&HistoryStep::Reopen]) {
        match *step {
            HistoryStep::Patch { random: count, deleted } => {
                let range = model.iter().skip(random.usize(..=model.len()) / 2).take(deleted);
                let mut changes: Vec<_> = range.map(|row| WideChange { row: row[..].into(), present: false }).collect();
                for _ in 0..count {
                    changes.push(WideChange { row: random_row(random, width).into(), present: random.u8(..4) > 0 });
                }
                let old_model = model.clone();
                let patched = patch(&table, &mut model, changes);
                // A reader of the earlier version sees no change.
                assert_holds(&table, &old_model, random);
                table = patched;
            }
            HistoryStep::Write => {
                table = table.written().unwrap();
                assert!(table.is_written());
            }
            HistoryStep::Reopen => {
                let wide_tables = vec![table.written().unwrap()];
                store.save_derived(vec![Derived { wide_tables, ..Default::default() }]).unwrap();
                drop((table, store));
                store = open(&folder);
                // This would delete the table's pages if the store did not know that they are needed.
                store.reclaim().unwrap();
                table = Arc::clone(&store.derived()[0].wide_tables[0]);
                assert_eq!(table.width(), width);
            }
        }
        assert_holds(&table, &model, random);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 50, ..seeded(4) })]

    #[test]
    fn a_wide_table_behaves_as_a_sorted_set_under_patches_writes_and_restarts(
        rows in prop_oneof![0..3_usize, 6000..12_000_usize],
        steps in prop::collection::vec(step(), 3..8),
        seed: u64,
    ) {
        for width in 1..=8 {
            check_history(width, rows, &steps, seed);
        }
    }
}

#[test]
fn rows_of_the_wrong_width_or_out_of_order_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    let snapshot = open(&folder).snapshot();
    let id = TermId::from_bits;
    assert!(snapshot.wide_table_writer(0).is_err());
    let mut writer = snapshot.wide_table_writer(2).unwrap();
    writer.push(&[id(2), id(2)]).unwrap();
    for row in [&[id(3)][..], &[id(2), id(2)], &[id(1), id(9)]] {
        assert!(writer.push(row).is_err());
    }
    let table = writer.finish().unwrap();
    assert!(table.apply(&mut vec![WideChange { row: [id(1)].into(), present: true }]).is_err());
    assert_eq!(table.rows(), 1);
}

#[test]
fn a_writer_writes_compressed_blocks_before_it_is_finished() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&folder);
    let before = store.live_bytes();
    let mut writer = store.snapshot().wide_table_writer(5).unwrap();
    for n in 0..100_000 {
        writer.push(&[n / 100, n, 7, n % 16, 3 * n].map(TermId::from_bits)).unwrap();
    }
    let streamed = store.live_bytes() - before;
    let table = writer.finish().unwrap();
    assert!(streamed > table.bytes() * 9 / 10);
    assert!(table.bytes() < 4 * table.rows(), "{} bytes", table.bytes());
}

#[test]
fn entries_with_and_without_wide_tables_survive_a_restart_side_by_side() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&folder);
    let row = vec![TermId::from_bits(1); 4];
    let written = write(&store, 4, &ModelRows::from([row]));
    let insert = WideChange { row: [TermId::from_bits(2); 4].into(), present: true };
    let patched = written.apply(&mut vec![insert]).unwrap();
    let entry = |name: &str, wide_tables| Derived { description: name.into(), wide_tables, ..Default::default() };
    let narrow = Derived { runs: vec![store.snapshot().run_writer().finish().unwrap()], ..entry("narrow", vec![]) };
    store.save_derived(vec![narrow, entry("patched", vec![patched]), entry("wide", vec![written])]).unwrap();
    drop(store);

    // The entry that was not written is left out.
    let [narrow, wide] = &open(&folder).derived()[..] else { panic!("two entries were expected") };
    assert_eq!((&narrow.description[..], narrow.runs.len(), narrow.wide_tables.len()), (&b"narrow"[..], 1, 0));
    assert_eq!((&wide.description[..], wide.wide_tables[0].rows()), (&b"wide"[..], 1));
}

#[test]
fn damaged_bytes_decode_to_nothing_or_to_a_readable_block() {
    let ids: Vec<_> = (0..1200).map(|n| TermId::from_bits(n << (n % 4 * 12))).collect();
    let bytes = encode_wide_block(4, &ids).unwrap();
    assert!(decode_wide_block(4, &bytes).unwrap().rows().eq(ids.chunks(4)));
    assert!(decode_wide_block(3, &bytes).is_none());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        if let Some(block) = decode_wide_block(4, &mutated(&bytes, &mut random)) {
            assert_eq!(block.rows_of(&[]).len(), block.rows().count());
        }
    }
}
