//! Real nodes that are killed, or whose files cannot grow.

use std::time::Duration;

use tropism_client::{Document, ErrorKind};

use crate::support::{Nodes, eventually, seeds};

/// The size of a writer's graph after its step. A few outgrow the log, and the rest add up to merges.
fn size(step: u64) -> u64 {
    [3, 40, 1, 300, 9, 700, 20, 2500][step as usize % 8]
}

/// Replaces a writer's graph until the node is gone, and returns the last step that was acknowledged.
fn write(nodes: &Nodes, writer: usize, done: u64) -> u64 {
    let replace = |step: &u64| {
        let quads: String =
            (0..size(*step)).map(|n| format!(":s{n} :at {step} ; :note 'note {step} {n}' . ")).collect();
        let update = format!("DROP SILENT GRAPH :w{writer} ; INSERT DATA {{ GRAPH :w{writer} {{ {quads} }} }}");
        let Err(error) = nodes.update(0, &update) else { return true };
        // Only the node's death may end the writer.
        assert!(matches!(error.kind(), ErrorKind::Connection | ErrorKind::InDoubt), "{error}");
        false
    };
    (done + 1..done + 100_000).take_while(replace).last().unwrap_or(done)
}

#[test]
fn a_node_that_is_killed_under_writers_has_each_acknowledged_write_and_no_part_of_another() {
    let nodes = Nodes::start(1, &["memory=16MiB"]);
    let mut random = fastrand::Rng::with_seed(1);
    let mut steps = [0; 3];
    for round in seeds(10) {
        let acknowledged = std::thread::scope(|scope| {
            let nodes = &nodes;
            let steps = steps;
            let writers = [0, 1, 2].map(|writer| scope.spawn(move || write(nodes, writer, steps[writer])));
            std::thread::sleep(Duration::from_millis(random.u64(..250) * if round < 10 { 4 } else { 1 }));
            nodes.kill(0);
            writers.map(|writer| writer.join().unwrap())
        });
        nodes.restart(0);
        for (writer, acknowledged) in acknowledged.into_iter().enumerate() {
            let query = format!(
                "SELECT ?step (COUNT(*) AS ?n) {{ GRAPH :w{writer} {{ ?s :at ?step ; :note ?note }} }} GROUP BY ?step"
            );
            let rows = eventually(|| nodes.rows(0, &query));
            // The graph is that of the last acknowledged step, or of the one that was on its way.
            let is_it = |step: &u64| rows == Vec::from_iter((*step > 0).then(|| format!("{step},{}", size(*step))));
            steps[writer] = (acknowledged..=acknowledged + 1)
                .find(is_it)
                .unwrap_or_else(|| panic!("round {round}: {acknowledged} {rows:?}"));
        }
        assert_eq!(nodes.call(0, async |client| client.verify().await).unwrap()[0].problems, [""; 0], "round {round}");
    }
    println!("steps of the writers: {steps:?}");
    assert!(steps.iter().all(|step| *step > 0));
}

fn load(nodes: &Nodes, node: usize, name: &str) -> Result<u64, tropism_client::Error> {
    let text: String = (0..20_000).map(|n| format!("<urn:{name}{n}> <urn:{name}> \"{}\" .\n", n * 7919)).collect();
    nodes.load(node, Document::named("data.nt"), text.as_bytes())
}

const LAST: &str = "SELECT ?o { :old19999 :old ?o }";

#[test]
fn a_node_whose_files_cannot_grow_says_so_goes_on_reading_and_writes_when_they_can() {
    let nodes = Nodes::start(1, &["memory=16MiB"]);
    load(&nodes, 0, "old").unwrap();
    for (bytes, name) in [(100_000, "a"), (0, "b")] {
        nodes.limit_files(0, Some(bytes));
        let update = format!("INSERT DATA {{ :a :{name} '{}' }}", "x".repeat(100_001));
        for error in [load(&nodes, 0, name).unwrap_err(), nodes.update(0, &update).unwrap_err()] {
            assert!(error.to_string().contains("File too large"), "{error}");
        }
        assert_eq!(nodes.call(0, async |client| client.verify().await).unwrap()[0].problems, [""; 0]);
        assert_eq!(nodes.rows(0, LAST).unwrap(), ["158372081"]);
        nodes.limit_files(0, None);
        assert_eq!((nodes.update(0, &update).unwrap().added, load(&nodes, 0, name).unwrap()), (1, 20_000));
    }
    nodes.kill(0);
    nodes.restart(0);
    assert_eq!(eventually(|| nodes.rows(0, "SELECT (COUNT(*) AS ?n) { ?s ?p ?o }")), ["60002"]);
}

#[test]
fn a_member_whose_files_cannot_grow_says_so_and_catches_up_when_they_can() {
    let nodes = Nodes::start(3, &[]);
    load(&nodes, 0, "old").unwrap();
    for (full, other) in [(2, 0), (0, 1)] {
        nodes.limit_files(full, Some(0));
        eventually(|| nodes.update(other, &format!("INSERT DATA {{ :full :is {full} }}")));
        let error = nodes.update(full, "INSERT DATA { :a :b :c }").unwrap_err().to_string();
        assert!(error.contains("cannot write to its disk") && error.contains("File too large"), "{error}");
        assert_eq!(eventually(|| nodes.rows(other, LAST)), ["158372081"]);
        nodes.limit_files(full, None);
        assert_eq!(eventually(|| nodes.update(full, "DELETE WHERE { :full :is ?node }")).removed, 1);
    }
}
