"""A seeded log of a gazetteer and dictionary site, whose visitors move from one part of the site to the next.

One request in twenty is a small write. Of the queries in each phase, 30% are page lookups, 5% are reports and the rest
are the phase's own.
"""

import json
import random
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from atlas import text
from endpoint import Endpoint
from gazetteer_constants import Constants, with_prefixes
from gazetteer_queries import HIERARCHIES, MAPS, PAGES, REPORTS, SEARCH

PHASES = {"search": SEARCH, "reports": REPORTS, "maps": MAPS, "hierarchies": HIERARCHIES}
PHASE_LENGTH = 600
WRITE_EVERY = 20


@dataclass
class Request:
    name: str
    # Counted from 1, in the order of `PHASES`.
    phase: int
    # "query" or "update".
    kind: str
    text: str


class Editor:
    """Makes the writes. They touch the popular places and classes, so later answers depend on them."""

    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.additions = 0
        # The subjects that were added and are not yet deleted.
        self.added: list[str] = []

    def new_subject(self) -> str:
        self.additions += 1
        self.added.append(f"<https://example.org/atlas/added/{self.additions}>")
        return self.added[-1]

    def add_place(self) -> str:
        near = self.constants.places.draw()
        offset = Decimal(self.constants.rng.randint(1, 99)).scaleb(-3)
        return f"""
            INSERT DATA {{
                {self.new_subject()} a gn:Feature ; gn:featureClass gn:P ; gn:name {text(f"{near.name} Heights")} ;
                    gn:population {near.population // 10} ; wgs:lat {near.lat + offset} ; wgs:long {near.long} ;
                    gn:parentFeature {near.parent} ; gn:parentCountry {near.country}
            }}"""

    def change_population(self) -> str:
        place = self.constants.places.draw()
        people = place.population + self.constants.rng.randint(1, 1000)
        return f"""
            DELETE {{ {place.iri} gn:population ?old }} INSERT {{ {place.iri} gn:population {people} }}
            WHERE {{ {place.iri} gn:population ?old }}"""

    def add_class(self) -> str:
        word = self.constants.words.draw()
        return f"""
            INSERT DATA {{
                {self.new_subject()} rdfs:subClassOf {self.constants.classes.draw()} ; wn:partOfSpeech wn:noun ;
                    rdfs:label {text(word, "en")} ; wn:gloss {text(f"a new sense of {word}", "en")}
            }}"""

    def delete_addition(self) -> str:
        subject = self.added.pop(self.constants.rng.randrange(len(self.added)))
        return f"DELETE WHERE {{ {subject} ?predicate ?value }}"

    def write(self, phase: int) -> Request:
        edits = [self.add_place, self.change_population, self.add_class]
        if self.added:
            edits.append(self.delete_addition)
        edit = self.constants.rng.choice(edits)
        return Request(edit.__name__.replace("_", "-"), phase, "update", with_prefixes(edit()))


def generate(endpoint: Endpoint, seed: int) -> list[Request]:
    """The endpoint serves the atlas graph, and is only read."""
    rng = random.Random(seed)
    constants = Constants(endpoint, rng)
    editor = Editor(constants)
    log = []
    for phase, own in enumerate(PHASES.values(), 1):
        for number in range(1, PHASE_LENGTH + 1):
            if number % WRITE_EVERY == 0:
                log.append(editor.write(phase))
                continue
            template = rng.choice(rng.choices([PAGES, REPORTS, own], weights=[30, 5, 65])[0])
            name = template.__name__.replace("_", "-")
            log.append(Request(name, phase, "query", with_prefixes(template(constants))))
    return log


def save(log: list[Request], path: Path) -> None:
    lines = ({"name": request.name, "phase": request.phase, request.kind: request.text} for request in log)
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
