//! Terms as `explain` writes them: with the prefixes that the query declares.

use oxrdf::vocab::xsd;
use oxrdf::{Literal, NamedNodeRef, Term};

/// A `PREFIX` declaration.
struct Prefix {
    name: String,
    namespace: String,
}

/// The prefixes of one query, those with longer namespaces first.
pub(crate) struct PrefixMap(Vec<Prefix>);

impl PrefixMap {
    /// From each prefix's name and namespace.
    pub(crate) fn new(declared: impl IntoIterator<Item = (String, String)>) -> Self {
        let mut prefixes = Vec::from_iter(declared.into_iter().map(|(name, namespace)| Prefix { name, namespace }));
        // Of two names for one namespace, the same one must win every time.
        prefixes.sort_by(|a, b| b.namespace.len().cmp(&a.namespace.len()).then_with(|| a.name.cmp(&b.name)));
        Self(prefixes)
    }

    /// The term as the query could have written it.
    pub(super) fn term(&self, term: &Term) -> String {
        match term {
            Term::NamedNode(iri) => self.iri(iri.as_ref()),
            Term::Literal(literal) if literal.language().is_none() && literal.datatype() != xsd::STRING => {
                format!("{}^^{}", Literal::new_simple_literal(literal.value()), self.iri(literal.datatype()))
            }
            Term::Triple(triple) => {
                let subject = self.term(&triple.subject.clone().into());
                format!("<<( {subject} {} {} )>>", self.iri(triple.predicate.as_ref()), self.term(&triple.object))
            }
            Term::Literal(_) | Term::BlankNode(_) => term.to_string(),
        }
    }

    fn iri(&self, iri: NamedNodeRef<'_>) -> String {
        for Prefix { name, namespace } in &self.0 {
            if let Some(local) = iri.as_str().strip_prefix(namespace.as_str())
                && is_local_name(local)
            {
                return format!("{name}:{local}");
            }
        }
        iri.to_string()
    }
}

/// Whether the end of an IRI is a `PN_LOCAL` of SPARQL's grammar as it stands, with no backslash.
fn is_local_name(text: &str) -> bool {
    // In an IRI, `%` is always followed by the two hexadecimal digits that the grammar asks for.
    let may_start = |character: char| is_name_letter(character) || matches!(character, '0'..='9' | '_' | ':' | '%');
    let may_follow = |character: char| {
        may_start(character)
            || matches!(character, '-' | '.' | '\u{B7}' | '\u{300}'..='\u{36F}' | '\u{203F}' | '\u{2040}')
    };
    let mut characters = text.chars();
    characters.next().is_none_or(may_start) && characters.all(may_follow) && !text.ends_with('.')
}

/// The grammar's `PN_CHARS_BASE`.
fn is_name_letter(character: char) -> bool {
    matches!(character,
        'A'..='Z' | 'a'..='z' | '\u{C0}'..='\u{D6}' | '\u{D8}'..='\u{F6}' | '\u{F8}'..='\u{2FF}' | '\u{370}'..='\u{37D}'
        | '\u{37F}'..='\u{1FFF}' | '\u{200C}'..='\u{200D}' | '\u{2070}'..='\u{218F}' | '\u{2C00}'..='\u{2FEF}'
        | '\u{3001}'..='\u{D7FF}' | '\u{F900}'..='\u{FDCF}' | '\u{FDF0}'..='\u{FFFD}' | '\u{10000}'..='\u{EFFFF}')
}

#[cfg(test)]
mod tests {
    use crate::query::Query;
    use crate::testing::TestStore;

    /// How `explain` writes a term, in a query with this prologue.
    fn written(prologue: &str, term: &str) -> String {
        let store = TestStore::new();
        let query = Query::parse(&format!("{prologue} ASK {{ ?s ?p {term} }}"), Some("http://base/")).unwrap();
        let plan = query.explain(&store.snapshot, &store.options, false).unwrap();
        plan.strip_prefix("Match ?s ?p ").unwrap().split_once("  [rows").unwrap().0.to_owned()
    }

    #[test]
    fn the_longest_namespace_that_leaves_a_local_name_wins() {
        let prologue = "PREFIX : <http://a/> PREFIX long: <http://a/b> PREFIX too: <http://a/>";
        for (iri, name) in [
            ("<http://a/x>", ":x"),
            ("too:x", ":x"),
            ("<http://a/bc>", "long:c"),
            ("<http://a/b>", "long:"),
            ("<http://a/b-c>", ":b-c"),
            ("<http://a/1.é%20>", ":1.é%20"),
        ] {
            assert_eq!(written(prologue, iri), name);
        }
    }

    #[test]
    fn an_iri_that_no_prefix_fits_is_written_in_full() {
        for iri in ["<http://b/x>", "<http://a/x/y>", "<http://a/x.>", "<http://a/-x>", "<http://a/x#y>"] {
            assert_eq!(written("PREFIX : <http://a/>", iri), iri);
        }
        assert_eq!(written("", "<http://a/x>"), "<http://a/x>");
    }

    #[test]
    fn datatypes_and_triple_terms_are_shortened_and_the_text_of_a_literal_is_not() {
        for term in [r#""<http://a/x>\""^^:type"#, r#""<http://a/x>""#, r#""x"@en"#, "<<( :s :p :o )>>", "7"] {
            assert_eq!(written("PREFIX : <http://a/>", term), term);
        }
    }

    #[test]
    fn a_prefix_means_what_its_last_declaration_resolves_to() {
        let prologue = "\u{feff}PREFIX p: <http://a/> # PREFIX q: <http://a/>\n prefix p: <relative/>";
        assert_eq!(written(prologue, "<http://base/relative/x>"), "p:x");
        assert_eq!(written(prologue, "<http://a/x>"), "<http://a/x>");
    }
}
