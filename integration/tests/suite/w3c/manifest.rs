//! Reads the suites' manifests.

use std::path::{Path, PathBuf};

use oxrdf::vocab::rdf;
use oxrdf::{Graph, NamedNode, NamedOrBlankNodeRef, TermRef};
use oxrdfio::{RdfFormat, RdfParser};

/// The suites' files are named under this IRI, which is where their expected results assume them to be.
const HOME: &str = "https://w3c.github.io/rdf-tests/";

const NAMESPACES: [(&str, &str); 9] = [
    ("rdf:", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs:", "http://www.w3.org/2000/01/rdf-schema#"),
    ("mf:", "http://www.w3.org/2001/sw/DataAccess/tests/test-manifest#"),
    ("qt:", "http://www.w3.org/2001/sw/DataAccess/tests/test-query#"),
    ("rs:", "http://www.w3.org/2001/sw/DataAccess/tests/result-set#"),
    ("dawg:", "http://www.w3.org/2001/sw/DataAccess/tests/test-dawg#"),
    ("ut:", "http://www.w3.org/2009/sparql/tests/test-update#"),
    ("ht:", "http://www.w3.org/2011/http#"),
    ("cnt:", "http://www.w3.org/2011/content#"),
];

fn expand(name: &str) -> NamedNode {
    let iri =
        NAMESPACES.iter().find_map(|(prefix, namespace)| Some(format!("{namespace}{}", name.strip_prefix(prefix)?)));
    NamedNode::new_unchecked(iri.unwrap())
}

/// A checkout of w3c/rdf-tests, whose files are read by their IRIs.
pub(super) struct Checkout {
    pub root: PathBuf,
}

impl Checkout {
    /// The IRI of every manifest in a suite's folder, which must have one at its top.
    pub(super) fn manifests(&self, folder: &str) -> Vec<String> {
        fn walk(path: &Path, found: &mut Vec<PathBuf>) {
            let name = path.file_name().unwrap().to_str().unwrap();
            if path.is_dir() {
                std::fs::read_dir(path).unwrap().for_each(|entry| walk(&entry.unwrap().path(), found));
            } else if name.contains("manifest") && name.ends_with(".ttl") {
                found.push(path.to_owned());
            }
        }
        let mut found = Vec::new();
        let folder = self.root.join(folder);
        assert!(folder.join("manifest.ttl").is_file(), "{} has no manifest.ttl", folder.display());
        walk(&folder, &mut found);
        found.sort();
        found.iter().map(|path| format!("{HOME}{}", path.strip_prefix(&self.root).unwrap().display())).collect()
    }

    pub(super) fn path(&self, iri: &str) -> PathBuf {
        self.root.join(iri.strip_prefix(HOME).unwrap())
    }

    pub(super) fn read(&self, iri: &str) -> Vec<u8> {
        std::fs::read(self.path(iri)).unwrap_or_else(|error| panic!("{iri}: {error}"))
    }

    pub(super) fn text(&self, iri: &str) -> String {
        String::from_utf8(self.read(iri)).unwrap()
    }

    pub(super) fn graph(&self, iri: &str) -> Graph {
        let format = RdfFormat::from_extension(iri.rsplit('.').next().unwrap()).unwrap();
        let parser = RdfParser::from_format(format).with_base_iri(iri).unwrap();
        parser.for_slice(&self.read(iri)).map(|quad| oxrdf::Triple::from(quad.unwrap())).collect()
    }
}

/// A term, in the graph that describes it.
#[derive(Clone, Copy)]
pub(super) struct ManifestNode<'a> {
    graph: &'a Graph,
    pub term: TermRef<'a>,
}

impl<'a> ManifestNode<'a> {
    /// The objects of a predicate, whatever their subjects.
    pub(super) fn objects(graph: &'a Graph, predicate: &str) -> Vec<Self> {
        graph.triples_for_predicate(&expand(predicate)).map(|triple| Self { graph, term: triple.object }).collect()
    }

    pub(super) fn all(self, predicate: &str) -> Vec<Self> {
        let subject: NamedOrBlankNodeRef<'_> = match self.term {
            TermRef::NamedNode(node) => node.into(),
            TermRef::BlankNode(node) => node.into(),
            _ => return Vec::new(),
        };
        self.graph
            .objects_for_subject_predicate(subject, &expand(predicate))
            .map(|term| Self { term, ..self })
            .collect()
    }

    pub(super) fn get(self, predicate: &str) -> Option<Self> {
        self.all(predicate).pop()
    }

    pub(super) fn one(self, predicate: &str) -> Self {
        self.get(predicate).unwrap_or_else(|| panic!("{} has no {predicate}", self.term))
    }

    /// The members of an RDF collection.
    pub(super) fn list(self) -> Vec<Self> {
        let cells = std::iter::successors(Some(self), |cell| cell.get("rdf:rest"));
        cells.take_while(|cell| cell.term != rdf::NIL.into()).map(|cell| cell.one("rdf:first")).collect()
    }

    pub(super) fn text(self) -> &'a str {
        match self.term {
            TermRef::NamedNode(node) => node.as_str(),
            TermRef::Literal(literal) => literal.value(),
            other => panic!("{other} has no text"),
        }
    }

    /// The part of an IRI after its `#`.
    pub(super) fn local_name(self) -> &'a str {
        self.text().rsplit('#').next().unwrap()
    }
}
