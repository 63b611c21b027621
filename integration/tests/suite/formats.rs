//! Files as people really have them.

use std::io::Write;
use std::sync::Mutex;

use tropism_storage::{InputDocument, LoadOptions};

use crate::support::{Fixture, canonical};

const NT: &str = "<urn:s> <urn:p> \"café\" .\n<urn:s> <urn:p> <urn:o> .\n";
const TTL: &str = "@prefix : <urn:> .\n:s :p \"café\", :o .\n";
const XML: &str = "<rdf:RDF xmlns:rdf=\"http://www.w3.org/1999/02/22-rdf-syntax-ns#\" xmlns:u=\"urn:\">
<rdf:Description rdf:about=\"urn:s\"><u:p>café</u:p><u:p rdf:resource=\"urn:o\"/></rdf:Description>\n</rdf:RDF>\n";
const JSON: &str = "{\"@id\": \"urn:s\",\n\"urn:p\": [\"café\", {\"@id\": \"urn:o\"}]}\n";

fn utf16(text: &str, encode: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(encode).collect()
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}

struct Packed {
    extension: &'static str,
    bytes: Vec<u8>,
}

/// Each half is a member of its own, as a parallel compressor writes them.
fn compressed(text: &str) -> [Packed; 4] {
    let halves = |pack: fn(&[u8]) -> Vec<u8>| text.as_bytes().chunks(text.len() / 2 + 1).flat_map(pack).collect();
    macro_rules! with {
        ($encoder:expr) => {
            halves(|half| {
                let mut encoder = $encoder;
                encoder.write_all(half).unwrap();
                encoder.finish().unwrap()
            })
        };
    }
    fn long_window() -> zstd::Encoder<'static, Vec<u8>> {
        let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
        encoder.window_log(28).unwrap();
        encoder
    }
    [
        Packed {
            extension: "gz",
            bytes: with!(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast())),
        },
        Packed { extension: "bz2", bytes: with!(bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast())) },
        Packed { extension: "xz", bytes: with!(liblzma::write::XzEncoder::new(Vec::new(), 1)) },
        Packed { extension: "zst", bytes: with!(long_window()) },
    ]
}

#[test]
fn every_way_of_saving_a_file_loads_like_the_clean_one() {
    let fixture = Fixture::of(":s :p \"café\", :o .");
    let expected = canonical(fixture.dump());
    let declared = |encoding: &str| format!("<?xml version=\"1.0\" encoding=\"{encoding}\"?>\n{XML}");
    let mut files = vec![
        ("latin.rdf".to_owned(), latin1(&declared("ISO-8859-1"))),
        ("wide.rdf".to_owned(), utf16(&format!("\u{feff}{}", declared("UTF-16")), u16::to_le_bytes)),
        ("joined.nt".to_owned(), format!("\u{feff}{}", NT.replacen('\n', "\n\u{feff}", 1)).into()),
        ("no-extension".to_owned(), XML.into()),
    ];
    for (extension, text) in [
        ("nt", NT),
        ("nq", NT),
        ("ttl", TTL),
        ("trig", TTL),
        ("owl", TTL),
        ("rdf", XML),
        ("owl", XML),
        ("jsonld", JSON),
    ] {
        let marked = format!("\u{feff}{text}");
        let variants = [
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.trim_end().into(),
        ];
        files.extend(variants.map(|bytes| (format!("v1.2/Data.{}", extension.to_uppercase()), bytes)));
        files.extend(compressed(text).map(|packed| (format!("data.{extension}.{}", packed.extension), packed.bytes)));
    }
    for (number, (name, bytes)) in files.iter().enumerate() {
        fixture.update("CLEAR ALL");
        fixture.load_bytes(name, bytes).unwrap_or_else(|error| panic!("file {number}: {error}"));
        assert_eq!(canonical(fixture.dump()), expected, "file {number}: {name}");
    }
}

#[test]
fn a_file_with_no_statements_loads_as_nothing() {
    let fixture = Fixture::new();
    for (name, text) in [
        ("a.nt", ""),
        ("a.rdf", ""),
        ("a.jsonld", "\n"),
        ("a.ttl", "\u{feff}"),
        ("a.ttl", "@prefix : <urn:> ."),
        ("a.nq", "# none"),
    ] {
        assert_eq!(fixture.load_bytes(name, text.as_bytes()).unwrap().read, 0, "{name}");
    }
}

#[test]
fn a_refusal_names_the_place_or_the_flag_that_settles_it() {
    let fixture = Fixture::new();
    let cut = compressed(&NT.repeat(50)).map(|Packed { bytes, .. }| bytes[..bytes.len() - 9].to_vec());
    let mut cases: Vec<(&str, Vec<u8>, &[&str])> = vec![
        ("data.txt", NT.into(), &["data.txt", "--format"]),
        ("a.nt", latin1(NT), &["a.nt, line 1, column", "--encoding"]),
        ("a.ttl", latin1(TTL), &["a.ttl, line 2, column", "--encoding"]),
        ("a.rdf", latin1(XML), &["a.rdf, line 2, column", "--encoding"]),
        ("a.jsonld", latin1(JSON), &["a.jsonld, line 2, column", "--encoding"]),
        ("a.ttl", TTL.replace(":o", "x:o").into(), &["a.ttl, line 2, column 15", "x:"]),
        ("a.rdf", XML.replace("</u:p>", "</u:q>").into(), &["a.rdf, line 2, column 50"]),
        ("a.rdf", XML.replace("</rdf:RDF>", "").into(), &["a.rdf, line 4"]),
        ("a.jsonld", JSON.replace('[', "").into(), &["a.jsonld, line 2, column 19"]),
        ("a.owl", "<?xml version=\"1.0\"?><Ontology xmlns=\"http://www.w3.org/2002/07/owl#\"/>".into(), &["OWL/XML"]),
        ("a.nt", b"PK\x03\x04 archive".into(), &["zip"]),
        ("pom.xml", "<project xmlns='urn:'><name>x</name></project>".into(), &["--format rdfxml"]),
        ("a.jsonld", "[{},\n{\"@id\": 1},\n{},\n{}]".into(), &["line 2"]),
        ("a.ttl", format!("\n<urn:s> <urn:p> '{}' .", "x".repeat(17 << 20)).into(), &["line 2", "16 MiB"]),
    ];
    cases.extend(cut.map(|bytes| ("cut.nt", bytes, &["cut.nt: cannot be read"][..])));
    for (name, bytes, parts) in cases {
        let message = fixture.load_bytes(name, &bytes).map(drop).map_err(|error| error.to_string());
        assert!(
            parts.iter().all(|part| message.as_ref().is_err_and(|message| message.contains(part))),
            "{name} {parts:?}: {message:?}"
        );
    }
    assert_eq!(fixture.store.snapshot().quads(), 0);
    let bytes = latin1(NT);
    fixture
        .load(
            vec![InputDocument { encoding: Some("latin1".into()), ..InputDocument::new("a.nt", &bytes[..]) }],
            &LoadOptions::default(),
        )
        .unwrap();
    assert_eq!(fixture.rows("SELECT ?o { ?s ?p ?o }"), ["\"café\"", ":o"]);
}

#[test]
fn a_lenient_load_skips_just_the_bad_lines() {
    let bad = [
        "<urn:s> <urn:p> \"unclosed .",
        "<urn:s> <urn:p> <urn:a b> .",
        "<> <urn:p> <urn:o> .",
        "<urn:s <urn:p> <urn:o> .",
    ];
    let text: String = (0..400).map(|n| format!("{}\n<urn:good{n}> <urn:p> \"a\\tb\" .\n", bad[n % 4])).collect();
    // The two sizes take the small path and the bulk path.
    for memory in [1 << 30, 1 << 16] {
        let fixture = Fixture::with_memory(memory);
        let skipped = Mutex::new(Vec::new());
        let record = |line: tropism_storage::RejectedLine| skipped.lock().unwrap().push((line.error.line, line.text));
        let options = LoadOptions { lenient: Some(&record), ..LoadOptions::default() };
        let report = fixture.load(vec![InputDocument::new("a.nt", text.as_bytes())], &options).unwrap();
        assert_eq!((report.added, report.skipped, fixture.store.snapshot().terms()), (400, 400, 402));
        assert!(
            fixture.load(vec![InputDocument::new("a.ttl", text.as_bytes())], &options).is_err(),
            "Turtle has no lines to skip"
        );
        let mut skipped = skipped.into_inner().unwrap();
        skipped.sort();
        assert!(skipped.into_iter().eq((0..400).map(|n| (2 * n as u64 + 1, bad[n % 4].as_bytes().to_vec()))));
    }
}

#[test]
fn a_blank_node_label_means_one_node_throughout_its_document_and_nowhere_else() {
    let fixture = Fixture::with_memory(1 << 16);
    // The escape sends a line to the other parser, which must agree about the label.
    let text: String =
        (0..2000).map(|n| format!("_:x <urn:p> \"{n}{}\" .\n", if n % 2 == 0 { "\\n" } else { "" })).collect();
    fixture
        .load(
            ["a.nt", "a.nt", "a.ttl"].map(|name| InputDocument::new(name, text.as_bytes())).into(),
            &LoadOptions::default(),
        )
        .unwrap();
    assert_eq!(fixture.rows("SELECT (COUNT(*) AS ?n) { ?s :p ?o } GROUP BY ?s"), ["2000"; 3]);
}

#[test]
fn rdf_xml_is_read_as_an_xml_processor_would_read_it() {
    let text =
        "<!DOCTYPE r [ <!ENTITY e 'say \"hi\"'> ]><rdf:Description rdf:about='urn:s' xml:lang='en' xmlns:u='urn:'
xmlns:rdf='http://www.w3.org/1999/02/22-rdf-syntax-ns#' u:a='x\r\n\ty'><u:b xml:lang=''>1\r\n2\r3&#13;</u:b>
<u:c>a<!-- b -->c<![CDATA[<&>]]><?pi ?>&e;</u:c></rdf:Description>";
    let fixture = Fixture::new();
    fixture.load_bytes("a.rdf", text.as_bytes()).unwrap();
    assert_eq!(
        fixture.rows("SELECT ?p ?o { :s ?p ?o }"),
        [r#":a "x  y"@en"#, r#":b "1\n2\n3\r""#, r#":c "ac<&>say \"hi\""@en"#]
    );
}

#[test]
fn what_would_overflow_the_stack_or_the_memory_is_refused_and_what_is_near_it_loads() {
    let fixture = Fixture::new();
    let triples =
        |depth| format!("<urn:s> <urn:p> {}<urn:o>{} .", "<<( <urn:s> <urn:p> ".repeat(depth), " )>>".repeat(depth));
    let objects = |depth| format!("{}1{}", r#"{"urn:p": "#.repeat(depth), "}".repeat(depth));
    let terms = |count: usize| {
        let chain: String = (0..count).map(|n| format!(r#""t{n}": "t{}", "#, n + 1)).collect();
        format!(r#"{{"@context": {{{chain} "t{count}": "urn:p"}}, "t0": 1}}"#)
    };
    let entities = |levels: usize| {
        let chain: String =
            (0..levels).map(|n| format!("<!ENTITY e{} '{}'>", n + 1, format!("&e{n};").repeat(10))).collect();
        format!("<!DOCTYPE r [<!ENTITY e0 'x'>{chain}]>{}", XML.replace("café", &format!("&e{levels};")))
    };
    for (name, near, beyond) in [
        ("a.nt", triples(120), triples(100_000)),
        ("a.ttl", triples(120), triples(100_000)),
        ("a.jsonld", objects(128), objects(100_000)),
        ("a.jsonld", terms(49_000), terms(51_000)),
        ("a.rdf", entities(5), entities(12)),
    ] {
        assert!(fixture.load_bytes(name, near.as_bytes()).unwrap().read > 0);
        let refusal = fixture.load_bytes(name, beyond.as_bytes()).unwrap_err().to_string();
        assert!(refusal.contains("line 1") && refusal.contains("the limit of"), "{refusal}");
    }
}
