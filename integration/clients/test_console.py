"""The console in headless Chromium."""

import os
import shutil

from node import NodeTest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

TOKEN = "a-token-of-an-admin"
MARKUP = "<img src=x onerror=document.title=1><b>"
SHAPE = f'SELECT * {{ ?a <urn:x/name> "{MARKUP}" ; <urn:x/knows> ?b . ?b <urn:x/knows> ?a }}'


def browser():
    options = webdriver.ChromeOptions()
    # No name resolves, so the page must work offline.
    offline = [
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--disable-background-networking",
    ]
    for flag in ["--headless", "--disable-dev-shm-usage", "--window-size=1400,1200", *offline]:
        options.add_argument(flag)
    # Chromium refuses to start as root with its sandbox on.
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


class Console(NodeTest):
    variables = {"TROPISM_ADMIN_TOKENS": TOKEN, "TROPISM_TOKEN": TOKEN}

    def setUp(self):
        super().setUp()
        self.page = self.enterContext(browser())
        self.page.get(self.root.replace("://", f"://any:{TOKEN}@"))

    def texts(self, selector):
        return self.page.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
        )

    def wait_for(self, selector, text=""):
        WebDriverWait(self.page, 30, 0.05).until(
            lambda _: any(text in own for own in self.texts(selector)), f"{selector}: {text}"
        )

    def enter(self, text, button, outcome):
        editor = self.page.find_element(By.ID, "text")
        editor.clear()
        editor.send_keys(text)
        self.page.find_element(By.ID, button).click()
        self.wait_for("#outcome", outcome)

    def test_it_updates_queries_and_shows_what_the_store_learned_as_text(self):
        self.enter(f'INSERT DATA {{ <urn:x/a> <urn:x/name> "{MARKUP}" ; <urn:x/knows> <urn:x/a> }}', "run", "Committed")
        self.enter("PREFIX x: <urn:x/> SELECT ?who ?name { ?who x:name ?name } # all", "run", "1 row")
        self.assertEqual(self.texts("#result td"), ["x:a", f'"{MARKUP}"'])
        self.assertEqual(self.texts("#highlighted :is(.keyword, .comment)"), ["PREFIX", "SELECT", "# all"])
        self.enter(SHAPE, "explain", "Done")
        self.wait_for("#result pre", "Planned and run")
        self.tropism("tables", "build", SHAPE)
        for _ in range(8):
            self.tropism("query", SHAPE)
        self.wait_for("#shapes .constant", '"<img')
        self.assertEqual(sorted(self.texts("#shapes .label")), ["knows", "knows", "name"])
        self.wait_for("#tables td", "an operator asked")
        self.wait_for("#timeline .built title", "built")
        self.wait_for("#budget", "of a budget of 256.0 MiB")
        self.assertEqual(len(self.texts("#nodes .held")), 64)
        self.assertEqual((self.page.title, self.texts("img, b"), self.page.get_log("browser")), ("Tropism", [], []))

    def test_it_shows_an_error_and_cuts_a_long_result_in_plain_sight(self):
        self.enter("SELECT {", "run", "line 1, column")
        self.tropism("load", "--format", "nt", "-", input=self.tropism("generate", "--people", "100"))
        self.enter("SELECT * { ?a ?b ?c . ?d ?e ?f }", "run", "The first 1,000 rows")
        self.assertEqual(len(self.texts("#result tr")), 1001)
        WebDriverWait(self.page, 30).until(lambda _: self.tropism("queries", "--json") == "[]\n")
