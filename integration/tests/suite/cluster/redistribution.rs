//! Replicas, as an operator sees them. That they give the right answers is for `oracle`.

use tropism_client::Table;

use super::*;

/// The answer through every node, and the bytes that they exchanged for it.
#[derive(Debug, PartialEq)]
struct Asked {
    answer: String,
    exchanged: u64,
}

fn ask_all(nodes: &Nodes, query: &str) -> Asked {
    let before = nodes.metric(EXCHANGED);
    let mut answers: Vec<String> = (0..nodes.len()).map(|node| nodes.rows(node, query).unwrap().join(" ")).collect();
    answers.dedup();
    assert_eq!(answers.len(), 1, "{answers:?}");
    Asked { answer: answers.remove(0), exchanged: nodes.metric(EXCHANGED) - before }
}

/// Asks until nothing is exchanged. Every answer must be `expected`.
fn settle_on(nodes: &Nodes, query: &str, expected: &str) {
    eventually(|| {
        let Asked { answer, exchanged } = ask_all(nodes, query);
        assert_eq!(answer, expected);
        if exchanged == 0 { Ok(()) } else { Err(nodes.explain(0, query, true)) }
    });
}

fn replicas(nodes: &Nodes, node: usize) -> Vec<Table> {
    nodes.tables(node).into_iter().filter(|table| table.kind == "replica").collect()
}

#[test]
fn a_hot_shape_stops_exchanging_and_stays_so_under_writes_loads_and_moves() {
    // A view or a stored result would end the exchange too.
    let nodes = Nodes::start(3, &["replicas=1", "adapt-techniques=replicas,extvp,hops,groups,summary"]);
    load_people(&nodes, 0, 0..4000);
    let triangles = "SELECT (COUNT(*) AS ?n) { ?a :knows ?b, ?c ; :job [] . ?b :knows ?c . ?c :name [] }";
    assert!(ask_all(&nodes, triangles).exchanged > 0);
    settle_on(&nodes, triangles, "1200");
    let plan = nodes.explain(1, triangles, false);
    assert!(plan.lines().next().unwrap().contains("with no exchange") && plan.contains("(replica "), "{plan}");
    let shapes = nodes.call(2, async |client| client.workload().await).unwrap();
    assert!(shapes.iter().any(|shape| shape.exchange_bytes > Some(0.0) && shape.queries > 5.0), "{shapes:?}");

    let listed = replicas(&nodes, 1);
    assert!(!listed.is_empty());
    for table in &listed {
        let replica = table.replica.as_ref().unwrap();
        assert!(replica.tree.contains("<urn:job>") && replica.tree.contains(&replica.core) && replica.saved_bytes > 0);
        assert!(
            replica.nodes.len() == 3 && replica.nodes.iter().all(|part| part.rows * part.bytes * part.hits > 0),
            "{table:?}"
        );
    }

    nodes.update(0, "INSERT DATA { :p0 :knows :new . :new :name 'New' . :p1 :knows :new . :new :knows :p2 }").unwrap();
    settle_on(&nodes, triangles, "1202");
    nodes.update(1, "DELETE DATA { :p2 :name 'Person 2' }").unwrap();
    settle_on(&nodes, triangles, "1200");
    let rebuilt = || {
        nodes
            .call(1, async |client| client.history().await)
            .unwrap()
            .iter()
            .any(|one| one.kind == "replica" && one.action == "rebuilt")
    };
    assert!(!rebuilt(), "small writes are patched in");

    load_people(&nodes, 2, 4000..8000);
    settle_on(&nodes, triangles, "2400");
    assert!(rebuilt());
    nodes.add(0);
    nodes.settle(0, 4);
    settle_on(&nodes, triangles, "2400");

    let listed = replicas(&nodes, 1);
    assert!(!listed.is_empty());
    for table in listed.iter().rev() {
        nodes.call(1, async |client| client.drop_table(table.id).await).unwrap();
    }
    assert!(replicas(&nodes, 2).is_empty());
    assert!(matches!(ask_all(&nodes, triangles), Asked { answer, exchanged: 1.. } if answer == "2400"));
}

#[test]
fn replicas_are_narrowed_shared_used_in_part_and_reduced_further() {
    let nodes = Nodes::start(3, &["replicas=1", "adapt-techniques=summary"]);
    load_people(&nodes, 0, 0..3000);
    let friends = |city: u8, more: &str| {
        format!("SELECT (COUNT(*) AS ?n) {{ ?a :job [] ; :knows ?b . ?b :city :c{city} {more} }}")
    };
    // Five queries with one constant narrow the replica to it, so another constant still exchanges.
    let narrow = nodes.build(0, &friends(1, ""), 5, "replicas").tables;
    assert!(matches!(&narrow[..], [only] if only.definition.contains("<urn:c1>")), "{narrow:?}");
    assert_eq!(ask_all(&nodes, &friends(1, "")), Asked { answer: "300".into(), exchanged: 0 });
    assert!(matches!(ask_all(&nodes, &friends(2, "")), Asked { answer, exchanged: 1.. } if answer == "300"));

    // A longer query reads the replica for its start, and exchanges for the rest.
    let longer = friends(1, ". ?b :knows ?c . ?c :hobby []");
    let plan = nodes.explain(0, &longer, false);
    assert!(plan.contains(&format!("(replica {})", narrow[0].id)) && plan.contains("Exchange"), "{plan}");
    assert_eq!(ask_all(&nodes, &longer).answer, "900");
    let optional = friends(1, "OPTIONAL { ?b :name ?name }");
    assert!(nodes.build(0, &optional, 5, "replicas").tables.iter().any(|table| table.id == narrow[0].id));
    assert_eq!(ask_all(&nodes, &optional), Asked { answer: "300".into(), exchanged: 0 });

    // Each node reduces its own part, and the parts together have every row.
    let working = "SELECT ?a { ?a :knows ?b . ?b :job ?job }";
    let mut kept = 0;
    for node in 0..3 {
        let built = nodes.build(node, working, 1, "replicas,extvp").tables;
        let reduced = built.iter().find(|table| table.correlation.as_deref() == Some("OS")).unwrap();
        assert_eq!(reduced.predicates, ["urn:knows", "urn:job"]);
        assert!(nodes.explain(node, working, false).contains(&format!("ExtVP table {}", reduced.id)));
        kept += reduced.rows;
    }
    assert_eq!((kept, nodes.rows(0, working).unwrap().len()), (900, 900));
}

#[test]
fn the_coldest_replicas_make_room_and_no_node_passes_its_budget() {
    const BUDGET: u64 = 14 << 10;
    let nodes = Nodes::start(2, &["replicas=1", "adapt-techniques=replicas", &format!("adapt-budget={BUDGET}")]);
    let links = |name| (0..2000).map(move |n| format!(":s{n} :{name} :s{} .", (n * 7 + 1) % 2000));
    let data: String = ["p", "q", "r", "t"].into_iter().flat_map(links).collect();
    nodes.load(0, Document::named("links.ttl"), format!("{PREFIXES}{data}").as_bytes()).unwrap();
    for name in ["p", "q", "r", "t", "p"] {
        settle_on(&nodes, &format!("SELECT (COUNT(*) AS ?n) {{ ?a :{name} ?b . ?b :{name} ?c }}"), "2000");
        assert!((0..2).all(|node| (1..=BUDGET).contains(&nodes.metric_of(node, "tropism_adapt_bytes"))));
    }
    let history = nodes.call(0, async |client| client.history().await).unwrap();
    let evicted: Vec<_> = history.iter().filter(|decision| decision.action == "evicted").collect();
    assert_eq!(evicted.first().map(|decision| &*decision.predicates[0]), Some("urn:p"), "{history:?}");
}
