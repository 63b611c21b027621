"""A node for a test. TROPISM_BIN names the binary."""

import os
import re
import subprocess
import tempfile
import unittest
from pathlib import Path


class NodeTest(unittest.TestCase):
    """Each test has an empty store, served at `root`, and an empty `folder`."""

    variables = {}

    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        command = [os.environ["TROPISM_BIN"], "serve", "--data", self.folder / "store", "--listen", "127.0.0.1:0"]
        node = self.enterContext(
            subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | self.variables)
        )
        self.addCleanup(node.terminate)
        self.root = re.search(r"(http://\S+)/sparql", node.stderr.readline())[1]
        self.endpoint = f"{self.root}/sparql"

    def tropism(self, *arguments, **options):
        variables = os.environ | self.variables | {"TROPISM_SERVER": self.root}
        command = [os.environ["TROPISM_BIN"], *arguments]
        return subprocess.run(
            command, check=True, text=True, env=variables, cwd=self.folder, **{"stdout": subprocess.PIPE} | options
        ).stdout
