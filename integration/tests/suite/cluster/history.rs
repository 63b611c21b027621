//! Writers and readers whose history shows a write that is lost, torn or applied twice, and a read that is stale.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use super::*;

/// Each writer numbers its writes, and sends each until it is acknowledged.
#[derive(Clone, Copy, Debug)]
enum HistoryWriter {
    /// Counts in two places and leaves a mark, on different shards. Applied twice, a write would show.
    Small(usize),
    /// The same, with so much text that it is staged.
    Large,
    /// Uploads triples to all shards.
    Upload,
}

const WRITERS: [HistoryWriter; 4] =
    [HistoryWriter::Small(0), HistoryWriter::Small(1), HistoryWriter::Large, HistoryWriter::Upload];
const UPLOADED: usize = 300;

impl HistoryWriter {
    fn name(self) -> String {
        if let Self::Small(number) = self { format!("small{number}") } else { format!("{self:?}") }
    }

    fn pause(self) -> Duration {
        Duration::from_millis(if let Self::Small(_) = self { 15 } else { 500 })
    }

    fn write(self, nodes: &Nodes, node: usize, step: u64) -> Result<(), TextReply> {
        let name = self.name();
        let key = format!("{name} {step}");
        let count = |n: &str| format!(":a{name} :at {n} . :b{name} :at {n}");
        let increment = format!(
            "{PREFIXES}DELETE {{ {} }} INSERT {{ {} . [] :by :a{name} }} WHERE {{ {} BIND(?n + 1 AS ?m) }}",
            count("?n"),
            count("?m"),
            count("?n")
        );
        let answer = match self {
            Self::Small(_) => nodes.post(node, "/sparql", &key, &increment),
            Self::Large => {
                let text =
                    format!("DELETE WHERE {{ :long :text ?o }} ; INSERT DATA {{ :long :text '{step}{}' }}", padding());
                nodes.post(node, "/sparql", &key, &format!("{increment} ; {text}"))
            }
            Self::Upload => {
                // A blank node is new each time that the upload is applied.
                let mark = format!("_:mark <urn:upload> \"{step}\" .\n");
                let triples = (0..UPLOADED).map(|n| format!("<urn:u{n}> <urn:step> \"{step}\" .\n"));
                let filler = format!("<urn:long> <urn:text> \"{}\" .\n", padding());
                nodes.post(node, "/store?default", &key, &triples.chain([mark, filler]).collect::<String>())
            }
        };
        // A write may fail for want of a node, but it is never refused as wrong.
        assert!([0, 201, 204, 500, 503, 504].contains(&answer.status), "{answer:?}");
        if answer.status / 100 == 2 { Ok(()) } else { Err(answer) }
    }

    /// How many of its writes a node shows.
    fn read(self, nodes: &Nodes, node: usize, is_over_http: bool) -> Result<u64, tropism_client::Error> {
        let name = self.name();
        let query = match self {
            Self::Upload => format!(
                "SELECT ?a ?b ?c {{ {{ SELECT (COUNT(*) AS ?a) {{ ?s <urn:upload> ?o }} }}
                 {{ SELECT (COUNT(*) / {UPLOADED} AS ?b) {{ ?s <urn:step> ?o }} }}
                 {{ SELECT (COUNT(*) AS ?c) {{ <urn:u0> <urn:step> ?o }} }} }}"
            ),
            _ => format!(
                "SELECT ?a ?b ?c {{ :a{name} :at ?a . :b{name} :at ?b {{ SELECT (COUNT(*) AS ?c) {{ ?s :by :a{name} }} }} }}"
            ),
        };
        // A small query is confirmed in another way over HTTP.
        let rows = if is_over_http { nodes.rows_over_http(node, &query)? } else { nodes.rows(node, &query)? };
        // The three numbers count the same writes on different shards, so they differ only if one is torn or doubled.
        let numbers: Vec<f64> = rows.iter().flat_map(|row| row.split(',')).map(|cell| cell.parse().unwrap()).collect();
        assert!(
            numbers.len() == 3 && numbers.iter().all(|n| *n == numbers[0]),
            "{self:?} is torn or doubled on node {node}: {rows:?}"
        );
        Ok(numbers[0] as u64)
    }
}

#[derive(Default)]
struct WriterProgress {
    acknowledged: AtomicU64,
    /// The most that any read has shown.
    seen: AtomicU64,
}

/// What has been done so far.
#[derive(Default)]
pub(super) struct ObservedHistory {
    progress: [WriterProgress; WRITERS.len()],
    reads: AtomicU64,
    /// The requests that failed, though a later try may have succeeded.
    pub failures: Mutex<Vec<String>>,
    /// The nodes that get no requests.
    pub avoided: Mutex<Vec<usize>>,
    is_done: AtomicBool,
}

impl ObservedHistory {
    /// Waits until each writer has had so many more writes acknowledged.
    pub(super) fn advance(&self, writes: u64) {
        let goals = self.progress.each_ref().map(|progress| progress.acknowledged.load(SeqCst) + writes);
        for (progress, goal) in self.progress.iter().zip(goals) {
            eventually(|| {
                (progress.acknowledged.load(SeqCst) >= goal)
                    .then_some(())
                    .ok_or_else(|| self.failures.lock().unwrap().last().cloned())
            });
        }
    }

    fn pick(&self, nodes: &Nodes, random: &mut fastrand::Rng) -> usize {
        let avoided = self.avoided.lock().unwrap();
        random.choice(Vec::from_iter((0..nodes.len()).filter(|node| !avoided.contains(node)))).unwrap()
    }

    fn keep_writing(&self, nodes: &Nodes, writer: usize, mut random: fastrand::Rng) {
        let mut step = 1;
        while !self.is_done.load(SeqCst) {
            match WRITERS[writer].write(nodes, self.pick(nodes, &mut random), step) {
                Ok(()) => {
                    self.progress[writer].acknowledged.store(step, SeqCst);
                    step += 1;
                    std::thread::sleep(WRITERS[writer].pause());
                }
                Err(answer) => {
                    self.failures.lock().unwrap().push(format!("{:?}: {answer:?}", WRITERS[writer]));
                    std::thread::sleep(Duration::from_millis(30));
                }
            }
        }
    }

    fn keep_reading(&self, nodes: &Nodes, mut random: fastrand::Rng) {
        while !self.is_done.load(SeqCst) {
            if let Err(error) = self.check(nodes, self.pick(nodes, &mut random), random.usize(..WRITERS.len())) {
                self.failures.lock().unwrap().push(format!("a read: {error}"));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// A read shows all that was acknowledged or read before it began, and nothing that was not sent before it ended.
    fn check(&self, nodes: &Nodes, node: usize, writer: usize) -> Result<(), tropism_client::Error> {
        let WriterProgress { acknowledged, seen } = &self.progress[writer];
        let least = acknowledged.load(SeqCst).max(seen.load(SeqCst));
        let shown = WRITERS[writer].read(nodes, node, self.reads.load(SeqCst).is_multiple_of(2))?;
        // The one write that is on its way may have committed without its acknowledgement.
        let allowed = least..=acknowledged.load(SeqCst) + 1;
        assert!(
            allowed.contains(&shown),
            "node {node} shows {shown} writes of {:?}, and not {allowed:?}",
            WRITERS[writer]
        );
        seen.fetch_max(shown, SeqCst);
        self.reads.fetch_add(1, SeqCst);
        Ok(())
    }

    /// Runs `faults` under writers and readers. All nodes must be running when it ends.
    pub(super) fn record(nodes: &Nodes, seed: u64, faults: impl FnOnce(&Self) + Send) -> Self {
        for name in WRITERS.map(HistoryWriter::name) {
            nodes.update(0, &format!("INSERT DATA {{ :a{name} :at 0 . :b{name} :at 0 }}")).unwrap();
        }
        let history = Self::default();
        let mut random = fastrand::Rng::with_seed(seed);
        std::thread::scope(|scope| {
            let history = &history;
            for writer in 0..WRITERS.len() {
                let random = random.fork();
                scope.spawn(move || history.keep_writing(nodes, writer, random));
            }
            for random in [random.fork(), random.fork(), random.fork()] {
                scope.spawn(move || history.keep_reading(nodes, random));
            }
            // The faults run on a thread of their own, so that the writers are stopped even if they panic.
            let outcome = scope.spawn(move || faults(history)).join();
            history.is_done.store(true, SeqCst);
            outcome.unwrap();
        });
        assert!(history.reads.load(SeqCst) > 20);
        // Once the faults are over, every node must show every write.
        nodes.settle(0, nodes.len());
        for node in 0..nodes.len() {
            (0..WRITERS.len()).for_each(|writer| eventually(|| history.check(nodes, node, writer)));
        }
        assert_eq!(nodes.problems(0), [""; 0]);
        let writes = history.progress.each_ref().map(|progress| progress.acknowledged.load(SeqCst));
        println!("acknowledged {writes:?} of {WRITERS:?}, and checked {} reads", history.reads.load(SeqCst));
        history
    }
}
