"""The constants of the gazetteer's log: places, countries and words of the atlas graph, drawn by Zipf's law."""

import json
import random
import re
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate
from typing import Generic, TypeVar

from atlas import PREFIXES
from endpoint import JSON, Endpoint

T = TypeVar("T")


def with_prefixes(request: str) -> str:
    """The request, on one line and after the prefixes that it uses."""
    used = [f"PREFIX {name}: <{iri}>" for name, iri in PREFIXES.items() if re.search(rf"\b{name}:", request)]
    return " ".join([*used, *(line.strip() for line in request.strip().splitlines())])


def select(endpoint: Endpoint, query: str) -> list[list[str]]:
    """The rows of an answer. An IRI comes in angle brackets, and a literal as its bare text."""
    answer = json.loads(endpoint.send("query", with_prefixes(query), JSON)[1])
    rows = ([row[name] for name in answer["head"]["vars"]] for row in answer["results"]["bindings"])
    return [[f"<{term['value']}>" if term["type"] == "uri" else term["value"] for term in row] for row in rows]


class Zipf(Generic[T]):
    """Draws the item of rank n with a chance in proportion to 1/n."""

    def __init__(self, ranked: list[T], rng: random.Random) -> None:
        self.ranked = ranked
        self.rng = rng
        self.weights = list(accumulate(1 / rank for rank in range(1, len(ranked) + 1)))

    def draw(self) -> T:
        return self.rng.choices(self.ranked, cum_weights=self.weights)[0]


@dataclass
class Place:
    iri: str
    name: str
    population: int
    lat: Decimal
    long: Decimal
    parent: str
    country: str


def ranked_places(endpoint: Endpoint) -> list[Place]:
    query = """
        SELECT ?place ?name ?people ?lat ?long ?parent ?country {
            ?place gn:featureClass gn:P ; gn:name ?name ; gn:population ?people ; wgs:lat ?lat ; wgs:long ?long ;
                gn:parentFeature ?parent ; gn:parentCountry ?country
        } ORDER BY DESC(?people) ?place"""
    return [
        Place(iri, name, int(people), Decimal(lat), Decimal(long), parent, country)
        for iri, name, people, lat, long, parent, country in select(endpoint, query)
    ]


def by_frequency(endpoint: Endpoint, pattern: str) -> list[str]:
    """The values of `?x` in the pattern, the commonest first."""
    counts = Counter(value for (value,) in select(endpoint, f"SELECT ?x {{ {pattern} }}"))
    return sorted(counts, key=lambda value: (-counts[value], value))


class Constants:
    """The data says nothing of what is popular, so a place ranks by its population and the rest by their frequency."""

    def __init__(self, endpoint: Endpoint, rng: random.Random) -> None:
        self.rng = rng
        self.places = Zipf(ranked_places(endpoint), rng)
        self.countries = Zipf(by_frequency(endpoint, "?place gn:parentCountry ?x"), rng)
        self.continents = Zipf(by_frequency(endpoint, "?country a atlas:Country ; gn:parentFeature ?x"), rng)
        self.languages = Zipf(by_frequency(endpoint, "?country atlas:language ?x"), rng)
        self.topics = Zipf(by_frequency(endpoint, "?sense wn:domain_topic ?x"), rng)
        self.classes = Zipf(by_frequency(endpoint, "?kind rdfs:subClassOf ?x . ?x wn:partOfSpeech wn:noun"), rng)
        # Only plain words are kept, which need no escaping in a regular expression.
        labels = by_frequency(endpoint, "?sense rdfs:label ?x")
        self.words = Zipf([label for label in labels if re.fullmatch("[a-z]{3,}", label)], rng)
