"""SPARQLWrapper, rdflib and curl against a running node."""

import subprocess

from node import NodeTest
from rdflib import XSD, Dataset, Graph, Literal, Namespace
from rdflib.plugins.stores.sparqlstore import SPARQLUpdateStore
from SPARQLWrapper import CSV, GET, JSON, POST, POSTDIRECTLY, TURTLE, URLENCODED, XML, SPARQLWrapper
from SPARQLWrapper.SPARQLExceptions import QueryBadFormed

EX = Namespace("http://example.org/")


class Clients(NodeTest):
    def wrapper(self, text, result=JSON, method=POST, encoding=URLENCODED):
        client = SPARQLWrapper(self.endpoint, returnFormat=result)
        client.setQuery(text)
        client.setMethod(method)
        client.setRequestMethod(encoding)
        return client.query()

    def curl(self, *arguments):
        command = ["curl", "--silent", "--show-error", "--fail-with-body", "--noproxy", "*", *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def test_sparqlwrapper_updates_and_reads_in_every_way(self):
        self.wrapper('INSERT DATA { <urn:a> <urn:name> "Zoë" }')
        self.wrapper("INSERT DATA { <urn:a> <urn:age> 7 }", encoding=POSTDIRECTLY)
        select = "SELECT ?name { ?s <urn:name> ?name ; <urn:age> 7 }"
        for method, encoding in [(GET, URLENCODED), (POST, URLENCODED), (POST, POSTDIRECTLY)]:
            rows = self.wrapper(select, JSON, method, encoding).convert()["results"]["bindings"]
            self.assertEqual(rows, [{"name": {"type": "literal", "value": "Zoë"}}])
        self.assertEqual(self.wrapper(select, XML).convert().getElementsByTagName("literal")[0].firstChild.data, "Zoë")
        self.assertEqual(self.wrapper(select, CSV).convert().decode(), "name\r\nZoë\r\n")
        self.assertEqual(len(Graph().parse(data=self.wrapper("DESCRIBE <urn:a>", TURTLE).convert())), 2)
        with self.assertRaisesRegex(QueryBadFormed, "line 1, column 15"):
            self.wrapper("SELECT * { ?s }")

    def test_rdflib_uses_the_node_as_a_store(self):
        store = SPARQLUpdateStore(self.endpoint, self.endpoint)
        graph = Graph(store, identifier=EX.graph)
        facts = {
            (EX.a, EX.name, Literal('say "hé"\n', lang="fr")),
            (EX.a, EX.size, Literal("1.50", datatype=XSD.decimal)),
        }
        for fact in facts:
            graph.add(fact)
        self.assertEqual((set(graph), len(graph)), (facts, 2))
        graph.update(
            "INSERT { ?s <http://example.org/big> true } WHERE { ?s <http://example.org/size> ?n FILTER(?n > 1) }"
        )
        graph.remove((None, EX.name, None))
        self.assertEqual({row.p for row in graph.query("SELECT ?p { ?s ?p ?o }")}, {EX.size, EX.big})
        self.assertIn(EX.graph, {named.identifier for named in Dataset(store).graphs()})
        store.remove_graph(graph)
        self.assertEqual(len(graph), 0)

    def test_curl_updates_uploads_and_queries(self):
        self.curl(self.endpoint, "--data-urlencode", "update=INSERT DATA { <urn:a> <urn:p> 1 }")
        self.curl(
            f"{self.root}/store?default", "-H", "Content-Type: text/turtle", "--data-binary", "<urn:b> <urn:p> 2 ."
        )
        query = "query=SELECT (SUM(?n) AS ?sum) { ?s ?p ?n }"
        for way in [["--get"], ["--compressed"]]:
            self.assertEqual(
                self.curl(*way, self.endpoint, "-H", "Accept: text/csv", "--data-urlencode", query), "sum\n3\n"
            )
