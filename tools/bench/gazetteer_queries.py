"""The queries of a gazetteer and dictionary site, by the part of the site that sends them.

Each has one determinate answer: the rows are in a total order before any LIMIT, and all arithmetic is exact.
"""

from collections.abc import Callable
from decimal import Decimal

from atlas import text
from gazetteer_constants import Constants

Template = Callable[[Constants], str]


def place_page(constants: Constants) -> str:
    return f"""
        SELECT ?name ?people ?lat ?long ?zone ?country {{
            {constants.places.draw().iri} gn:name ?name ; gn:population ?people ; wgs:lat ?lat ; wgs:long ?long ;
                atlas:timezone ?zone ; gn:parentCountry/gn:name ?country
        }}"""


def country_page(constants: Constants) -> str:
    """A country's neighbours, named in the reader's language where the data can."""
    language = constants.languages.draw().partition("-")[0]
    return f"""
        SELECT ?neighbour ?name ?translated {{
            {constants.countries.draw()} gn:neighbour ?neighbour . ?neighbour gn:name ?name
            OPTIONAL {{ ?neighbour gn:officialName ?translated FILTER(LANG(?translated) = {text(language)}) }}
        }}"""


def dictionary_entry(constants: Constants) -> str:
    return f"""
        SELECT ?sense ?part ?gloss ?synonym {{
            ?sense rdfs:label {text(constants.words.draw(), "en")}, ?synonym ; wn:partOfSpeech ?part ; wn:gloss ?gloss
        }}"""


def name_prefix(constants: Constants) -> str:
    typed = constants.places.draw().name[: constants.rng.randint(2, 6)]
    return f"""
        SELECT ?place ?name ?people {{
            ?place gn:name ?name ; gn:population ?people FILTER STRSTARTS(?name, {text(typed)})
        }} ORDER BY DESC(?people) ?place LIMIT 8"""


def name_fragment(constants: Constants) -> str:
    typed = max(constants.places.draw().name.lower().split(), key=len)
    return f"""
        SELECT ?place ?name ?country {{
            ?place gn:name ?name ; gn:parentCountry/gn:name ?country FILTER CONTAINS(LCASE(?name), {text(typed)})
        }} ORDER BY ?name ?place LIMIT 25"""


def exact_name(constants: Constants) -> str:
    name = text(constants.places.draw().name)
    return f"""
        SELECT DISTINCT ?place ?people {{
            {{ ?place gn:name {name} }} UNION {{ ?place gn:alternateName {name} }} ?place gn:population ?people
        }} ORDER BY DESC(?people) ?place LIMIT 25"""


def definition_search(constants: Constants) -> str:
    return f"""
        SELECT ?sense ?gloss {{
            ?sense wn:gloss ?gloss FILTER CONTAINS(?gloss, {text(constants.words.draw())})
        }} ORDER BY STRLEN(?gloss) ?sense LIMIT 25"""


def crossword(constants: Constants) -> str:
    """The words that fit, when every second letter is known."""
    pattern = "".join("." if position % 2 else letter for position, letter in enumerate(constants.words.draw()))
    return f"""
        SELECT DISTINCT ?word {{
            ?sense rdfs:label ?word FILTER REGEX(?word, "^{pattern}$", "i")
        }} ORDER BY STR(?word) LIMIT 50"""


def division_totals(constants: Constants) -> str:
    return f"""
        SELECT ?code (COUNT(*) AS ?places) (SUM(?people) AS ?total) (MAX(?people) AS ?largest) {{
            ?division gn:parentCountry {constants.countries.draw()} ; atlas:admin1Code ?code .
            ?place gn:parentFeature ?division ; gn:population ?people
        }} GROUP BY ?code"""


def size_bands(constants: Constants) -> str:
    return f"""
        SELECT ?band (COUNT(*) AS ?places) {{
            ?place gn:parentCountry {constants.countries.draw()} ; gn:population ?people
            BIND(IF(?people < 5000, "village", IF(?people < 100000, "town", "city")) AS ?band)
        }} GROUP BY ?band"""


def continent_time_zones(constants: Constants) -> str:
    return f"""
        SELECT ?zone (SUM(?people) AS ?total) {{
            ?country gn:parentFeature {constants.continents.draw()} .
            ?place gn:parentCountry ?country ; atlas:timezone ?zone ; gn:population ?people
        }} GROUP BY ?zone ORDER BY DESC(?total) ?zone LIMIT 20"""


def countries_by_larger_places(constants: Constants) -> str:
    """Which countries have the most places that are larger than a given one."""
    return f"""
        SELECT ?name (COUNT(*) AS ?places) {{
            ?place gn:population ?people ; gn:parentCountry/gn:name ?name
            FILTER(?people > {constants.places.draw().population})
        }} GROUP BY ?name ORDER BY DESC(?places) ?name LIMIT 20"""


def topic_vocabulary(constants: Constants) -> str:
    return f"""
        SELECT ?part (COUNT(DISTINCT ?word) AS ?words) {{
            ?sense wn:domain_topic {constants.topics.draw()} ; wn:partOfSpeech ?part ; rdfs:label ?word
        }} GROUP BY ?part"""


def box(lat: Decimal, long: Decimal, reach: Decimal) -> str:
    """The pattern of the places within so many degrees of a point."""
    return f"""
        ?place wgs:lat ?lat ; wgs:long ?long
        FILTER(?lat >= {lat - reach} && ?lat <= {lat + reach} && ?long >= {long - reach} && ?long <= {long + reach})"""


def map_labels(constants: Constants) -> str:
    centre = constants.places.draw()
    reach = Decimal(constants.rng.choice(["0.25", "1", "4"]))
    return f"""
        SELECT ?place ?name ?lat ?long {{ {box(centre.lat, centre.long, reach)}
            ?place gn:name ?name ; gn:population ?people
        }} ORDER BY DESC(?people) ?place LIMIT 40"""


def places_nearby(constants: Constants) -> str:
    centre = constants.places.draw()
    return f"""
        SELECT ?place ?name {{ {box(centre.lat, centre.long, Decimal("0.5"))}
            ?place gn:name ?name
            BIND(ABS(?lat - ({centre.lat})) + ABS(?long - ({centre.long})) AS ?distance)
        }} ORDER BY ?distance ?place LIMIT 10"""


def same_latitude(constants: Constants) -> str:
    lat = constants.places.draw().lat
    reach = Decimal("0.1")
    return f"""
        SELECT ?place ?name ?people {{
            ?place wgs:lat ?lat ; gn:name ?name ; gn:population ?people
            FILTER(?lat > {lat - reach} && ?lat < {lat + reach})
        }} ORDER BY DESC(?people) ?place LIMIT 15"""


def heat_map(constants: Constants) -> str:
    """A country's people, by squares of one degree."""
    return f"""
        SELECT ?row ?column (SUM(?people) AS ?total) {{
            ?place gn:parentCountry {constants.countries.draw()} ; wgs:lat ?lat ; wgs:long ?long ; gn:population ?people
        }} GROUP BY (FLOOR(?lat) AS ?row) (FLOOR(?long) AS ?column)"""


def breadcrumbs(constants: Constants) -> str:
    return f"""
        SELECT ?area ?name {{
            {constants.places.draw().iri} gn:parentFeature+ ?area OPTIONAL {{ ?area gn:name ?name }}
        }}"""


def places_of_area(constants: Constants) -> str:
    """The first page of a division's or a country's places."""
    place = constants.places.draw()
    return f"""
        SELECT ?place ?name {{
            ?place gn:parentFeature+ {constants.rng.choice([place.parent, place.country])} ; gn:name ?name
        }} ORDER BY ?name ?place LIMIT 50"""


def broader_terms(constants: Constants) -> str:
    return f"""
        SELECT DISTINCT ?broader ?word {{
            ?sense rdfs:label {text(constants.words.draw(), "en")} ; rdfs:subClassOf+ ?broader .
            ?broader rdfs:label ?word
        }}"""


def narrower_terms(constants: Constants) -> str:
    return f"""
        SELECT DISTINCT ?word {{
            ?kind rdfs:subClassOf+ {constants.classes.draw()} ; rdfs:label ?word
        }} ORDER BY STR(?word) LIMIT 50"""


def shared_classes(constants: Constants) -> str:
    return f"""
        SELECT ?class ?gloss {{
            {constants.classes.draw()} rdfs:subClassOf* ?class . {constants.classes.draw()} rdfs:subClassOf* ?class .
            ?class wn:gloss ?gloss
        }}"""


PAGES: list[Template] = [place_page, country_page, dictionary_entry]
SEARCH: list[Template] = [name_prefix, name_fragment, exact_name, definition_search, crossword]
REPORTS: list[Template] = [
    division_totals,
    size_bands,
    continent_time_zones,
    countries_by_larger_places,
    topic_vocabulary,
]
MAPS: list[Template] = [map_labels, places_nearby, same_latitude, heat_map]
HIERARCHIES: list[Template] = [breadcrumbs, places_of_area, broader_terms, narrower_terms, shared_classes]
