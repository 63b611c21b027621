//! Shortens the IRIs in SPARQL and in terms to prefixed names.

const WELL_KNOWN: [(&str, &str); 9] = [
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
    ("xsd", "http://www.w3.org/2001/XMLSchema#"),
    ("owl", "http://www.w3.org/2002/07/owl#"),
    ("skos", "http://www.w3.org/2004/02/skos/core#"),
    ("foaf", "http://xmlns.com/foaf/0.1/"),
    ("dcterms", "http://purl.org/dc/terms/"),
    ("dc", "http://purl.org/dc/elements/1.1/"),
    ("schema", "http://schema.org/"),
];

/// Each prefix that has been used, with its namespace.
#[derive(Default)]
pub(crate) struct Prefixes(Vec<PrefixDeclaration>);

struct PrefixDeclaration {
    name: String,
    namespace: String,
}

impl PrefixDeclaration {
    fn new(name: &str, namespace: &str) -> Self {
        Self { name: name.to_owned(), namespace: namespace.to_owned() }
    }
}

/// The last word of a namespace that tells anything.
fn name_for(namespace: &str) -> String {
    let words = namespace.rsplit(|character: char| !character.is_ascii_alphabetic());
    let mut telling =
        words.filter(|word| word.len() > 2 && !["org", "com", "net", "www", "owl", "http", "https"].contains(word));
    let known = WELL_KNOWN.iter().find(|(_, known)| *known == namespace).map(|(name, _)| *name);
    known.or_else(|| telling.next()).unwrap_or("ns").to_ascii_lowercase()
}

/// An IRI's namespace and local name, if the name can follow a prefix as it is.
fn split(iri: &str) -> Option<(&str, &str)> {
    let (namespace, local) = iri.split_at(iri.rfind(['#', '/'])? + 1);
    let is_plain = local.chars().all(|character| character.is_ascii_alphanumeric() || "_-".contains(character));
    (is_plain && local.starts_with(|first: char| first.is_ascii_alphanumeric())).then_some((namespace, local))
}

impl Prefixes {
    /// Those that a query declares, and the well-known ones whose names it leaves free.
    pub(crate) fn declared_in(query: &str) -> Self {
        let declaration = |part: &str| {
            let (before, namespace) = part.rsplit_once('<')?;
            let mut words = before.trim_end().strip_suffix(':')?.rsplit(char::is_whitespace);
            let name = words.next()?;
            let keyword = words.find(|word| !word.is_empty())?;
            keyword.eq_ignore_ascii_case("prefix").then(|| PrefixDeclaration::new(name, namespace))
        };
        let lines = query.lines().filter(|line| !line.trim_start().starts_with('#'));
        // The last declaration of a name is the one that counts, so it is put first.
        let declared = lines.flat_map(|line| line.split('>')).filter_map(declaration).rev();
        let mut all: Vec<_> =
            declared.chain(WELL_KNOWN.map(|(name, namespace)| PrefixDeclaration::new(name, namespace))).collect();
        let mut taken = std::collections::HashSet::new();
        all.retain(|prefix| taken.insert(prefix.name.clone()));
        Self(all)
    }

    /// The IRI as a prefixed name, if there is a prefix for it already.
    pub(crate) fn known(&self, iri: &str) -> Option<String> {
        let (namespace, local) = split(iri)?;
        let prefix = self.0.iter().find(|prefix| prefix.namespace == namespace)?;
        Some(format!("{}:{local}", prefix.name))
    }

    /// As [`Self::known`], and it makes up a prefix if there is none.
    fn name(&mut self, iri: &str) -> Option<String> {
        let (namespace, _) = split(iri)?;
        if self.0.iter().all(|prefix| prefix.namespace != namespace) {
            let name = name_for(namespace);
            let mut names = std::iter::once(name.clone()).chain((2..).map(|number| format!("{name}{number}")));
            let free = names.find(|name| self.0.iter().all(|prefix| prefix.name != *name))?;
            self.0.push(PrefixDeclaration::new(&free, namespace));
        }
        self.known(iri)
    }

    /// The text with its IRIs shortened, other than those inside literals.
    pub(crate) fn shorten(&mut self, text: &str) -> String {
        let mut short = String::new();
        let mut rest = text;
        let mut in_literal = false;
        while let Some(first) = rest.chars().next() {
            // A `<` that is a comparison has a space or another `<` before the next `>`.
            if !in_literal
                && let Some((iri, after)) = rest.strip_prefix('<').and_then(|rest| rest.split_once('>'))
                && !iri.contains(['<', ' '])
                && let Some(name) = self.name(iri)
            {
                short += &name;
                rest = after;
                continue;
            }
            // An escaped quote does not end a literal.
            let length = rest.chars().take(if first == '\\' { 2 } else { 1 }).map(char::len_utf8).sum();
            in_literal ^= first == '"';
            short += &rest[..length];
            rest = &rest[length..];
        }
        short
    }

    /// The `PREFIX` lines for what has been shortened.
    pub(crate) fn declarations(&self) -> String {
        self.0.iter().map(|PrefixDeclaration { name, namespace }| format!("PREFIX {name}: <{namespace}>\n")).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_s_last_declaration_of_a_prefix_wins() {
        let prefixes = Prefixes::declared_in(
            "PREFIX a: <urn:1/> prefix  a:<urn:2/>\nPREFIX : <urn:3#> PREFIX foaf: <urn:4/> ASK {}",
        );
        let iris = ["urn:1/x", "urn:2/x", "urn:3#x", "http://xmlns.com/foaf/0.1/x", "http://schema.org/x"];
        assert_eq!(iris.map(|iri| prefixes.known(iri).unwrap_or_default()), ["", "a:x", ":x", "", "schema:x"]);
    }

    #[test]
    fn namespaces_get_distinct_names_and_literals_are_left_alone() {
        let mut prefixes = Prefixes::default();
        let text = r#"<http://a.org/shop#x> <http://b.org/shop/y> "\" <http://a.org/shop#x>"^^<http://schema.org/Text> <urn:z>"#;
        assert_eq!(prefixes.shorten(text), r#"shop:x shop2:y "\" <http://a.org/shop#x>"^^schema:Text <urn:z>"#);
        assert!(
            prefixes
                .declarations()
                .starts_with("PREFIX shop: <http://a.org/shop#>\nPREFIX shop2: <http://b.org/shop/>\n")
        );
    }
}
