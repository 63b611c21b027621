use super::*;

fn refusal(text: &str) -> String {
    parse_query(text, None, &Limits::default()).map(drop).unwrap_err().to_string()
}

#[test]
fn a_syntax_error_names_the_token_at_fault() {
    for (text, expected) in [
        ("SELECT * { ?s ?p }", "line 1, column 18: unexpected `}`"),
        ("SELEKT * { ?s ?p ?o }", "line 1, column 1: unexpected `SELEKT`"),
        (
            "SELECT *\r\nWHERE {\r\n  ?s ?p ?o ?extra .\r\n  ?s ?p ?o . ?s ?p ?o\r\n}",
            "line 3, column 12: unexpected `?extra`",
        ),
        ("SELECT * { ?s ?p 'é' FILTER(REGEX(?s, 'a') &&& TRUE) }", "line 1, column 46: unexpected `&`"),
        ("SELECT * { ?s ?p ?o FILTER(STRLN(?o) > 1) }", "line 1, column 28: unexpected `STRLN`"),
        ("SELECT * { ?s ?p ?o } LIMT 10", "line 1, column 23: unexpected `LIMT`"),
        ("SELECT * { ?s ?p ?o \n", "line 1, column 20: the text ends too early"),
        ("SELECT * {\n ?s foaf:name ?o }", "line 2, column 5: the prefix `foaf:` is not declared"),
        ("SELECT * { ?s <name> ?o }", "line 1, column 15: this is not a valid IRI"),
        ("SELECT * { ?s ?p 'open }", "line 1, column 18: this string is not closed"),
        ("SELECT ?s (COUNT(*) AS ?n) { ?s ?p ?o }", "The SELECT contains a variable that is unbound"),
        ("SELECT * { ?s ?p ?o BIND(1 AS ?o) . }  LIMIT 100000", "BIND is overriding an existing variable"),
        ("ASK { FILTER(?a<1&&?b>2) }", "line 1, column 16: this reads as an IRI"),
    ] {
        let refusal = refusal(text);
        assert!(refusal.contains(expected), "{text}\n{refusal}");
    }
}

#[test]
fn an_error_in_a_later_part_of_an_update_is_placed_in_the_whole_text() {
    let refusal =
        parse_update("COPY DEFAULT TO <urn:g> ;\nPREFIX : <urn:>\nINSERT DATA { :a :b }", None, &Limits::default())
            .map(drop)
            .unwrap_err();
    assert_eq!(refusal.to_string(), "syntax error at line 3, column 21: unexpected `}`");
}

#[test]
fn text_that_would_overflow_or_never_finish_is_refused() {
    for opening in ["{", "{ ?s ?p [", "{ ?s ?p (", "{ FILTER(", "{ ?s ?p <<( ?s ?p "] {
        assert!(refusal(&format!("ASK {}", opening.repeat(20_000))).contains("256 levels"), "{opening}");
    }
    assert!(refusal(&format!("ASK {{ FILTER({} ?x ?y", "!STR(".repeat(40))).contains("negated calls"));
    for opening in ["!(", "REGEX(", "SUBSTR("] {
        assert!(
            refusal(&format!("ASK {{ FILTER({} ?x ?y", opening.repeat(40))).contains("unexpected `?y`"),
            "{opening}"
        );
    }
    assert!(refusal(&format!("ASK {{ FILTER({}?x) }}", "1 + ".repeat(150_000))).contains("200000 tokens"));
}

#[test]
fn words_inside_strings_iris_names_and_comments_are_left_alone() {
    let text = "PREFIX TRUE: <urn:TRUE#REGEX(> ASK { ?TRUE TRUE:TRUE.REGEX '''TRUE ' {{ REGEX(''' # TRUE {\n ; !(TRUE:) 'a\\' TRUE'@TRUE }";
    assert!(ScannedText::new(text, &Limits::default()).unwrap().scan.edits.is_empty());
    parse_query(text, None, &Limits::default()).unwrap();
}

#[test]
fn mutated_queries_never_panic() {
    let sample = "PREFIX : <urn:é> SELECT (COUNT(*) AS ?n) (?n AS ?m) { ?s :p|!(:q) 'é\\'', 1.e3 FILTER(!(REGEX(?s, \"\"\"a\"\"\")) && TRUE) } GROUP BY (?s AS ?t)";
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..3000 {
        let mut text: Vec<char> = sample.chars().collect();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..text.len());
            match random.u8(..3) {
                0 => text[at] = random.choice(sample.chars().collect::<Vec<_>>()).unwrap(),
                1 => text.truncate(at + 4),
                _ => drop(text.remove(at)),
            }
        }
        refused += usize::from(parse_query(&String::from_iter(text), None, &Limits::default()).is_err());
    }
    assert!((1000..3000).contains(&refused));
}
