"""The commands, flags, variables, settings, routes and metrics of release 0.1, which must all still be there."""

import http.client
import json
import os
import re
import subprocess
from pathlib import Path

from node import NodeTest

RELEASE = Path(__file__).parents[1] / "fixtures" / "release-0.1"
STAR = "PREFIX : <http://example.org/> SELECT * { ?a :livesIn :city1 ; :name ?n ; :follows ?b }"


class Released(NodeTest):
    def listed(self, name, count):
        """The lines of a list. A release does not change, so neither does their number."""
        lines = [line for line in (RELEASE / name).read_text().splitlines() if not line.startswith("#")]
        self.assertEqual(len(lines), count)
        return lines

    def accepts(self, *arguments):
        command = [os.environ["TROPISM_BIN"], *arguments]
        return subprocess.run(command, capture_output=True, cwd=self.folder).returncode == 0

    def request(self, method, path, media_type=None, body=None):
        connection = http.client.HTTPConnection(self.root.removeprefix("http://"), timeout=45)
        self.addCleanup(connection.close)
        connection.request(method, path, body, {"content-type": media_type} if media_type else {})
        return connection.getresponse()

    def test_each_command_takes_its_arguments_flags_and_variables(self):
        self.assertIn("tropism", self.tropism("--version"))
        for line in self.listed("commands.txt", 26):
            name, words = line.split(": ")
            command = name.split()
            # Arguments are parsed in order, so a wrong one fails before --help, and a right one runs nothing.
            self.assertFalse(self.accepts(*command, "--no-such-flag", "--help"))
            variables = re.findall(r"TROPISM_\w+", self.tropism(*command, "--help"))
            for word in words.split():
                with self.subTest(command=name, word=word):
                    if word.startswith("$"):
                        self.assertIn(word[1:], variables)
                    else:
                        self.assertTrue(self.accepts(*command, word, "--help"))

    def test_each_setting_takes_its_values(self):
        (self.folder / "empty.nt").touch()
        self.tropism("load", "--data", "other", "empty.nt")

        def takes(line):
            (self.folder / "settings.toml").write_text(line)
            return self.accepts("status", "--data", "other", "--config", "settings.toml")

        self.assertFalse(takes("no-such-setting = 1"))
        self.assertEqual([line for line in self.listed("settings.txt", 53) if not takes(line)], [])

    def test_each_route_answers_with_its_status(self):
        for line in self.listed("routes.txt", 34):
            method, path, status, *content = line.split(maxsplit=4)
            with self.subTest(line):
                self.assertEqual(self.request(method, path, *content).status, int(status))

    def test_each_metric_is_shown(self):
        # Some metrics appear only with their first sample.
        self.tropism("load", "--format", "nt", "-", input=self.tropism("generate", "--people", "100"))
        self.assertTrue(json.loads(self.tropism("tables", "build", "--json", STAR)))
        shown = re.findall(r"^# TYPE (\w+)", self.request("GET", "/metrics").read().decode(), re.MULTILINE)
        self.assertEqual(set(self.listed("metrics.txt", 43)) - set(shown), set())
