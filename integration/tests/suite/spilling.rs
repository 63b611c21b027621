//! Queries that outgrow their memory, and go on with the disk.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use rayon::ThreadPoolBuilder;
use tropism_query::{Cancellation, Error, Options};
use tropism_storage::{DiskStep, DiskWatcher, StoreOptions};

use crate::support::{Fixture, Nodes, PREFIXES};

const PEOPLE: u32 = 1500;
const AMPLE: usize = 1 << 30;
const SCARCE: usize = 96 << 10;

/// One of each operator that spills. None needs more than the scarce memory for anything else.
const SPILLING: [&str; 4] = [
    "SELECT * { ?s ?p ?o } ORDER BY ?o ?s ?p",
    "SELECT ?s ?o (COUNT(*) AS ?n) { ?s ?p ?o } GROUP BY ?s ?o",
    "SELECT DISTINCT ?s ?o { ?s ?p ?o }",
    "SELECT * { ?a :age 7 { SELECT * { ?a ?p ?o } LIMIT 100000 } }",
];

/// People who know each other, with values of every kind, some of which are equal though spelled differently.
fn people() -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let mut person = |n: u32| {
        let known = [(); 3].map(|()| format!(":s{}", random.u32(..PEOPLE))).join(", ");
        let number = random.u32(..40);
        let value = match random.u8(..8) {
            0 => format!("{number}"),
            1 => format!("{number}.0"),
            2 => format!("{number}.5e0"),
            3 => format!("'{number}'@en"),
            4 => format!("'20{number:02}-01-01'^^xsd:date"),
            5 => format!("'{number}'^^:other"),
            6 => format!("<<( :s{number} :is {number} )>>"),
            _ => format!("{}", number.is_multiple_of(2)),
        };
        let name = format!("{:x}", random.u32(..4000)).repeat(40);
        let nickname = if n.is_multiple_of(3) { format!("; :nick 'n{}'", n % 50) } else { String::new() };
        format!(":s{n} :knows {known} ; :age {} ; :value {value} ; :name '{name}' {nickname} . ", random.u8(..90))
    };
    String::from_iter((0..PEOPLE).map(&mut person))
}

/// Its block cache has no room for all terms.
fn fixture(watcher: Option<DiskWatcher>) -> Fixture {
    let settings = StoreOptions { memory: 256 << 10, shards: 2, watcher, ..StoreOptions::default() };
    let options = Options { memory: SCARCE, spill_limit: 1 << 30, ..Options::default() };
    let fixture = Fixture::open(tempfile::tempdir().unwrap(), settings, options);
    fixture.load_bytes("people.trig", format!("{PREFIXES}{}", people()).as_bytes()).unwrap();
    fixture
}

fn assert_all_is_given_back(fixture: &Fixture) {
    assert_eq!(fixture.options.memory_in_use.load(Relaxed), 0);
    assert_eq!(fixture.options.spill_in_use.load(Relaxed), 0);
    assert_eq!(std::fs::read_dir(fixture.store.scratch()).unwrap().count(), 0);
}

#[test]
fn a_query_that_spills_gives_the_rows_that_memory_gives_and_in_their_order() {
    let writes = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&writes);
    let mut fixture = fixture(Some(on_spill(move || {
        counted.fetch_add(1, Relaxed);
        Ok(())
    })));
    assert!(!fixture.store.snapshot().caches_all_terms());
    let cores = ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    let queries = [
        "SELECT ?age ?nick { ?a :knows [] ; :age ?age ; :knows ?b OPTIONAL { ?b :nick ?nick } } ORDER BY DESC(?nick) ?age",
        "SELECT ?s ?o { ?s ?p ?o } ORDER BY DESC(?o) OFFSET 7000 LIMIT 900",
        "SELECT DISTINCT ?age ?b { ?a :age ?age ; :knows ?b . ?b :name ?name } ORDER BY ?name ?a",
        "SELECT DISTINCT ?b ?age { ?a :age ?age ; :knows ?b } ORDER BY ?a LIMIT 4000",
        "SELECT (COUNT(DISTINCT *) AS ?rows) (COUNT(DISTINCT ?o) AS ?objects) (COUNT(*) AS ?all) { ?s ?p ?o }",
        "SELECT ?b ?age (COUNT(*) AS ?n) (SUM(?years) AS ?sum) (MIN(?v) AS ?least) (MAX(?v) AS ?most) (SAMPLE(?a) AS ?any)
         { ?a :knows ?b, [] ; :age ?age ; :value ?v . ?b :age ?years } GROUP BY ?b ?age",
        "SELECT ?s (COUNT(DISTINCT ?o) AS ?n) (COUNT(DISTINCT ?p) AS ?m) (COUNT(*) AS ?all) { ?s ?p ?o } GROUP BY ?s",
        "SELECT ?age (GROUP_CONCAT(?years) AS ?all) (GROUP_CONCAT(DISTINCT ?years) AS ?each)
         { ?a :age ?age ; :knows/:age ?years } GROUP BY ?age",
        "SELECT ?b (GROUP_CONCAT(?name) AS ?all) { ?a :knows ?b ; :name ?name } GROUP BY ?b ORDER BY ?all",
        "SELECT DISTINCT ?key { ?a :knows/:name ?name BIND(UCASE(?name) AS ?key) }",
        "SELECT * { ?a :knows ?b OPTIONAL { SELECT ?b ?o { ?b ?p ?o FILTER(?p != :name) } LIMIT 100000 } }",
        "SELECT ?a (COUNT(?o) AS ?n) (MAX(?o) AS ?last)
         { ?a :age 7 OPTIONAL { ?a :nick ?o } { SELECT ?a ?o { ?a ?p ?o } LIMIT 100000 } } GROUP BY ?a",
        "SELECT * { ?a :age 7 ; :nick ?nick { SELECT ?s ?p { ?s ?p [] FILTER(?p != :age) } LIMIT 6000 } } LIMIT 15000",
        "SELECT * { ?a :knows ?b MINUS { SELECT * { ?b ?p ?a } LIMIT 100000 } }",
    ];
    for (index, query) in SPILLING.into_iter().chain(queries).enumerate() {
        fixture.options.memory = AMPLE;
        fixture.options.worker_probe = None;
        let expected = fixture.ordered(query);
        assert!(!expected.is_empty() && writes.load(Relaxed) == 0, "{query}");
        fixture.options.memory = SCARCE;
        fixture.options.worker_probe = index.is_multiple_of(2).then(Arc::default);
        assert!(cores.install(|| fixture.ordered(query)) == expected, "{query}");
        assert!(writes.swap(0, Relaxed) > 0, "nothing was spilled for {query}");
        assert_all_is_given_back(&fixture);
    }
    assert!(fixture.explain(SPILLING[2], true).contains("\nSpilled "));
}

#[test]
fn aggregates_of_text_are_the_same_whether_or_not_the_dictionary_fits_in_the_cache() {
    let settings = StoreOptions { shards: 2, ..StoreOptions::default() };
    let ample = Fixture::open(tempfile::tempdir().unwrap(), settings, Options::default());
    ample.load_bytes("people.trig", format!("{PREFIXES}{}", people()).as_bytes()).unwrap();
    assert!(ample.store.snapshot().caches_all_terms());
    let query = "SELECT ?age (MIN(?v) AS ?least) (MAX(?name) AS ?last) (GROUP_CONCAT(?a) AS ?all)
        { SELECT * { ?a :age ?age ; :value ?v ; :name ?name } ORDER BY ?a } GROUP BY ?age ORDER BY ?age";
    assert!(fixture(None).ordered(query) == ample.ordered(query));
}

/// Calls `act` before each write of a query's temporary file.
fn on_spill(act: impl Fn() -> io::Result<()> + Send + Sync + 'static) -> DiskWatcher {
    Arc::new(move |step, path| if step == DiskStep::Write && path.ends_with("scratch") { act() } else { Ok(()) })
}

#[test]
fn the_limit_a_full_disk_and_a_cancellation_each_end_just_that_query_and_free_its_files() {
    // At the last of the writes that are left, this is cancelled if it is given, and otherwise the disk is full.
    let fault = Arc::new(Mutex::new(None::<Cancellation>));
    let writes_left = Arc::new(AtomicUsize::new(usize::MAX));
    let watcher = on_spill({
        let fault = Arc::clone(&fault);
        let writes_left = Arc::clone(&writes_left);
        move || match (writes_left.fetch_sub(1, Relaxed), &*fault.lock().unwrap()) {
            (1, Some(cancellation)) => {
                cancellation.cancel();
                Ok(())
            }
            (1, None) => Err(io::ErrorKind::StorageFull.into()),
            _ => Ok(()),
        }
    });
    let mut fixture = fixture(Some(watcher));
    let usual = fixture.options.clone();
    for query in SPILLING {
        let mut failure = |options: Options| {
            fixture.options = options;
            let failure = fixture.try_query(query).unwrap_err();
            assert_all_is_given_back(&fixture);
            failure
        };
        assert!(matches!(failure(Options { spill_limit: 0, ..usual.clone() }), Error::OutOfMemory(_)), "{query}");
        let refusal = failure(Options { spill_limit: 20 << 10, ..usual.clone() });
        assert!(matches!(refusal, Error::SpillLimit(_)) && refusal.to_string().contains("--spill-limit"), "{refusal}");

        writes_left.store(10, Relaxed);
        let full = failure(usual.clone()).to_string();
        assert!(full.contains("could not spill") && full.contains("no storage space"), "{full}");

        let cancellation = Cancellation::default();
        *fault.lock().unwrap() = Some(cancellation.clone());
        writes_left.store(10, Relaxed);
        assert!(matches!(failure(Options { cancellation, ..usual.clone() }), Error::Cancelled), "{query}");
        *fault.lock().unwrap() = None;
    }
    fixture.options = Options { spill_in_use: Arc::new(usual.spill_limit.into()), ..usual.clone() };
    assert!(fixture.try_query(SPILLING[0]).unwrap_err().is_unavailable(), "the others have all of the disk");
    fixture.options = usual;
    fixture.try_update("INSERT DATA { :new :age 7 }").unwrap();
    assert!(fixture.ordered(SPILLING[3]).iter().any(|row| row.contains("new")));
}

#[test]
fn the_nodes_of_a_cluster_spill_their_own_parts_of_a_query() {
    let nodes = Nodes::start(2, &["replicas=1", "adapt=off", "memory=16MiB"]);
    let values = String::from_iter((0..2000).map(|n| format!(":s{} :p {n} .", n % 8)));
    nodes.update(0, &format!("INSERT DATA {{ {values} }}")).unwrap();
    let query = "SELECT (COUNT(*) AS ?n) { SELECT DISTINCT ?a ?b { ?s :p ?a, ?b } }";
    assert_eq!(nodes.rows(1, query).unwrap(), [(8 * 250 * 250).to_string()]);
    assert!(nodes.metric("tropism_spilled_bytes_total") > 0);
}
