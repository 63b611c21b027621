"""DuckDB, promtool and a terminal against what a node and the CLI write."""

import contextlib
import json
import os
import pty
import re
import subprocess
import urllib.request
from pathlib import Path

import duckdb
from node import NodeTest

RULES = Path(__file__).parents[2] / "conf" / "alerts.yml"
STAR = "PREFIX : <http://example.org/> SELECT * { ?a :livesIn :city1 ; :name ?n ; :follows ?b }"


class Tools(NodeTest):
    def load_people(self):
        self.tropism("load", "--format", "nt", "-", input=self.tropism("generate", "--people", "300"))

    def test_duckdb_reads_the_tables_and_the_groups(self):
        self.load_people()
        self.tropism("update", 'INSERT DATA { GRAPH <urn:g> { <urn:a> <urn:x/name> "é\\n"@ar--rtl, 07, <urn:b> } }')
        (group,) = json.loads(self.tropism("tables", "build", "--json", "--techniques", "groups", STAR))
        self.tropism("dump", "--format", "parquet", "--output", "out")
        quads = f"'{self.folder}/out/predicates/*.parquet'"
        self.assertEqual(
            duckdb.sql(f"SELECT count(*) FROM {quads}").fetchone()[0],
            json.loads(self.tropism("status", "--json"))["quads"],
        )
        self.assertEqual(
            duckdb.sql(
                f"SELECT subject, object, split_part(datatype, '#', 2), language FROM {quads}"
                " WHERE graph = 'urn:g' AND datatype NOT NULL ORDER BY 2"
            ).fetchall(),
            [("urn:a", "07", "integer", None), ("urn:a", "é\n", "dirLangString", "ar--rtl")],
        )
        rows = duckdb.sql(f"SELECT * FROM '{self.folder}/out/groups/{group['id']}.parquet'").fetchall()
        self.assertEqual(len(rows), group["rows"])
        in_city = [row for row in rows if row[1] == "http://example.org/city1"]
        found = {(row[0], value) for row in in_city for cell in row[2:-1] for value in cell}
        solutions = json.loads(self.tropism("query", "--format", "json", STAR))["results"]["bindings"]
        self.assertEqual(found, {(row["a"]["value"], row[name]["value"]) for row in solutions for name in "nb"})
        self.assertGreater(len(found), 100)

    def test_promtool_accepts_the_rules_and_the_metrics_that_they_name(self):
        self.load_people()
        (table, *_) = json.loads(self.tropism("tables", "build", "--json", STAR))
        self.tropism("query", STAR)
        self.tropism("tables", "drop", str(table["id"]))
        metrics = (
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{self.root}/metrics").read().decode()
        )
        for arguments in [["rules", RULES], ["metrics"]]:
            check = subprocess.run(["promtool", "check", *arguments], input=metrics, text=True, capture_output=True)
            self.assertEqual(check.returncode, 0, check.stdout + check.stderr)
        named = set(re.findall(r"tropism_\w+", RULES.read_text()))
        self.assertGreater(len(named), 5)
        self.assertLessEqual(named, set(re.findall(r"tropism_\w+", metrics)))

    def test_no_control_character_reaches_a_terminal(self):
        self.tropism("update", r'INSERT DATA { <urn:a> <urn:b> "bell\u0007 \u001B[2J \u009B2J \u007F" }')
        commands = [["query", "--format", name, "SELECT * { ?s ?p ?o }"] for name in ["table", "csv", "tsv", "json"]]
        for command in [*commands, ["query", "DESCRIBE <urn:a>"], ["dump"], ["dump", "--format", "jsonld"]]:
            screen, terminal = pty.openpty()
            self.tropism(*command, stdout=terminal)
            os.close(terminal)
            shown = b""
            with open(screen, "rb", buffering=0) as lines, contextlib.suppress(OSError):
                while piece := lines.read(4096):
                    shown += piece
            self.assertIn("bell", shown.decode())
            self.assertNotRegex(shown.decode(), "[\x07\x1b\x7f\x9b]", command)
