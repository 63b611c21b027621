//! The inner loops, on a generated graph: `cargo bench --package tropism-integration`.

#![allow(clippy::unwrap_used, missing_docs, reason = "a benchmark fails as a test does")]

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use tropism_query::{Format, Options, Query};
use tropism_storage::{IdSet, InputDocument, Side, Snapshot, Store, StoreOptions, TermId, load};

const PEOPLE: u32 = 20_000;
const KNOWN: u32 = 10;

fn people() -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let person = |n: u32| {
        let known: String = (0..KNOWN).map(|_| format!("; :knows :p{} ", random.u32(..PEOPLE))).collect();
        format!(":p{n} :name 'Person \"{n}\"' ; :age {} {known}.\n", random.u8(..90))
    };
    "PREFIX : <http://example.org/> ".to_owned() + &String::from_iter((0..PEOPLE).map(person))
}

fn id(snapshot: &Snapshot, name: &str) -> TermId {
    snapshot.id_of(&format!("<http://example.org/{name}")).unwrap().unwrap()
}

fn dictionary(criterion: &mut Criterion, snapshot: &Snapshot) {
    let mut ids = Vec::from_iter(snapshot.used_terms().unwrap().iter());
    fastrand::Rng::with_seed(1).shuffle(&mut ids);
    let mut reader = snapshot.term_reader();
    let mut group = criterion.benchmark_group("dictionary");
    let terms = Vec::from_iter(ids.iter().map(|id| reader.get(*id).unwrap().to_owned()));
    group.throughput(Throughput::Elements(ids.len() as u64));
    group.bench_function("id to term", |bencher| {
        bencher.iter(|| ids.iter().map(|id| reader.get(*id).unwrap().len()).sum::<usize>())
    });
    group.bench_function("term to id", |bencher| {
        bencher.iter(|| terms.iter().filter_map(|term| snapshot.id_of(term).unwrap()).count())
    });
}

fn intersection(criterion: &mut Criterion) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut random_set = |count| IdSet::from_iter((0..count).map(|_| TermId::from_bits(random.u64(1..1 << 22))));
    let dense = random_set(1 << 20);
    let sparse = random_set(1 << 14);
    let column = Vec::from_iter(sparse.iter());
    let mut group = criterion.benchmark_group("intersection");
    group.throughput(Throughput::Elements(sparse.len()));
    group.bench_function("two bitmaps", |bencher| bencher.iter(|| IdSet::intersection([&dense, &sparse])));
    group.bench_function("a column with a bitmap", |bencher| {
        bencher.iter(|| dense.retain(&column, &mut Vec::from_iter(0..column.len() as u32)))
    });
}

fn queries(criterion: &mut Criterion, snapshot: &Snapshot) {
    let joins = [
        ("join/chain", "SELECT (MAX(?age) AS ?n) { ?a :knows ?b . ?b :age ?age }"),
        ("join/cycle", "SELECT (COUNT(*) AS ?n) { ?a :knows ?b . ?b :knows ?c . ?c :knows ?a }"),
        ("join/hash", "SELECT (COUNT(*) AS ?n) { ?a :age 7 { SELECT DISTINCT ?a ?b { ?a :knows ?b } } }"),
    ];
    let joins = joins.map(|(name, text)| (name.to_owned(), text, Format::Json));
    let formats = Format::SOLUTIONS
        .map(|format| (format!("serialization/{format:?}"), "SELECT * { ?a :name ?name ; :age ?age }", format));
    for (name, text, format) in joins.into_iter().chain(formats) {
        let query = Query::parse(&format!("PREFIX : <http://example.org/> {text}"), None).unwrap();
        criterion.bench_function(&name, |bencher| {
            bencher.iter(|| query.run(snapshot, &Options::default(), format, &mut std::io::sink()).unwrap())
        });
    }
}

/// `snapshot` has no cache, so each block is read from sled, checked and decoded.
fn blocks(criterion: &mut Criterion, snapshot: &Snapshot) {
    let run = snapshot.table(id(snapshot, "knows")).unwrap().by(Side::Subject);
    let mut group = criterion.benchmark_group("blocks");
    group.throughput(Throughput::Elements(run.rows()));
    group.bench_function("decode", |bencher| {
        bencher.iter(|| (0..run.blocks()).map(|index| run.block(index).unwrap().keys().len()).sum::<usize>())
    });
}

fn kernels(criterion: &mut Criterion) {
    let folder = tempfile::tempdir().unwrap();
    let text = people();
    let store = Store::open(folder.path(), &StoreOptions::default()).unwrap();
    let mut transaction = store.begin().unwrap();
    load(
        &mut transaction.draft,
        [Ok(InputDocument::new("people.ttl", text.as_bytes()))].into_iter(),
        &Default::default(),
    )
    .unwrap();
    transaction.commit().unwrap();
    dictionary(criterion, &store.snapshot());
    intersection(criterion);
    queries(criterion, &store.snapshot());
    drop(store);
    blocks(
        criterion,
        &Store::open(folder.path(), &StoreOptions { memory: 0, ..StoreOptions::default() }).unwrap().snapshot(),
    );
}

criterion_group!(benches, kernels);
criterion_main!(benches);
