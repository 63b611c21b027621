use std::collections::BTreeSet;

use std::sync::Arc;

use super::patch::RowChange;
use super::row::Row;
use super::sorted_run::Run;
use crate::term::id::TermId;

fn random_row(random: &mut fastrand::Rng, graphs: u64) -> Row {
    // Key 5 is a hub that spans blocks, and some values are as wide as inline literals.
    let key = if random.bool() { 5 } else { random.u64(1..3000) };
    let value = if random.u8(..50) == 0 { random.u64(1 << 60..) } else { random.u64(1..20_000) };
    Row { key: TermId::from_bits(key), value: TermId::from_bits(value), graph: TermId::from_bits(random.u64(..graphs)) }
}

fn assert_holds(run: &Arc<Run>, model: &BTreeSet<Row>, random: &mut fastrand::Rng) {
    let mut rows = Vec::new();
    run.for_each(|row| {
        rows.push(row);
        Ok(())
    })
    .unwrap();
    assert!(rows.iter().eq(model));
    assert_eq!(run.rows(), model.len() as u64);
    assert!(run.sole_graph().is_none_or(|graph| model.iter().all(|row| row.graph == graph)));
    let mut cursor = run.cursor();
    for _ in 0..20 {
        let Row { key, value, .. } = random_row(random, 1);
        let own: Vec<_> = model.range(Row::pair(key, TermId::NONE)..).take_while(|row| row.key == key).collect();
        assert_eq!(run.count(key).unwrap(), own.len() as u64);
        assert_eq!(cursor.count(key).unwrap(), own.len() as u64);
        assert_eq!(run.any(key, |_| Ok(true)).unwrap(), !own.is_empty());
        assert_eq!(cursor.contains(key, value, |_| true).unwrap(), own.iter().any(|row| row.value == value));
        let values: BTreeSet<_> = own.iter().map(|row| row.value).filter(|id| id.is_in_dictionary()).collect();
        assert!(run.values_of(key).unwrap().iter().eq(values));
    }
}

#[test]
fn a_run_behaves_as_a_sorted_set_under_patches_bulk_merges_and_writes() {
    let folder = tempfile::tempdir().unwrap();
    let pages = crate::pages::page_store::tests::open(&folder);
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let graphs = 1 + seed % 3;
        let mut run = Run::empty(&pages);
        let mut model = BTreeSet::<Row>::new();
        for _ in 0..30 {
            let old = Arc::clone(&run);
            let old_model = model.clone();
            let size = random.choice([1, 30, 700, 6000]).unwrap();
            let mut rows: Vec<_> = (0..size).map(|_| random_row(&mut random, graphs)).collect();
            rows.sort();
            match random.u8(..6) {
                0 => run = run.written().unwrap(),
                1 => {
                    let on_added = |row| {
                        assert!(model.insert(row));
                        Ok(())
                    };
                    run = run.merge(rows.into_iter().map(Ok), on_added).unwrap();
                }
                choice => {
                    let present = choice < 4;
                    if !present {
                        rows.extend(model.iter().skip(random.usize(..=model.len())).take(size));
                        rows.sort();
                    }
                    rows.dedup();
                    let mut changes: Vec<_> = rows.iter().map(|&row| RowChange { row, present }).collect();
                    run = run.apply(&mut changes).unwrap();
                    rows.retain(|row| if present { model.insert(*row) } else { model.remove(row) });
                    assert!(changes.iter().map(|change| change.row).eq(rows));
                }
            }
            assert_holds(&run, &model, &mut random);
            let changed =
                model.symmetric_difference(&old_model).map(|row| RowChange { row: *row, present: model.contains(row) });
            assert!(run.changes_since(&old, &mut { u64::MAX }).unwrap().unwrap().into_iter().eq(changed));
        }
    }
}
