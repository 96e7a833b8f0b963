"""Random graphs in random layouts: each is read rightly, or with a doubt whose advice is right."""

import random
import re
import shlex

import networkx as nx
import pandas as pd
import pytest

from rayrank.errors import InputError
from rayrank.files.readers import ReadOptions, read_described
from rayrank.inputs.converters import as_graph

# These say which end is which, so their columns may come in any order.
CLEAR = [
    ("source", "target"),
    ("From", "To"),
    ("src_id", "dst_id"),
    ("ORIGIN_CITY_NAME", "DEST_CITY_NAME"),
    ("from_address", "to_address"),
    (":START_ID(Tree)", ":END_ID(Tree)"),
    ("citingPaperId", "citedPaperId"),
    ("srcip", "dstip"),
]
VAGUE = [("node1", "node2"), ("u", "v"), ("Gene_A", "Gene_B"), ("user", "friend")]
WEIGHTS = ["weight", "Edge_Weight", "weight:float", "count", "WEIGHT"]
EXTRAS = {
    "id": lambda row, draw: row + 1,
    "timestamp": lambda row, draw: 1_600_000_000 + 60 * row,
    "date": lambda row, draw: f"2021-03-{draw.randint(10, 28)}",
    "relation": lambda row, draw: "near",
    "comment": lambda row, draw: f"remark{draw.randrange(10**6)}",
    "score": lambda row, draw: f"0.{draw.randint(11, 99)}1",
}
LABELS = [
    str,
    lambda page: str(1000 + 7 * page),
    lambda page: "oak" + "abcdefghijklmnopqrstuvwxyz"[page],
]
VALUE = r"""'[^']*'|\d+"""
ADVICE = re.compile(rf"(?:(?:--(?:source|target|weight) (?:{VALUE})|--format \w+|--un\w+) ?)+")


def links_of(graph):
    pages = list(map(str, graph.labels.keys()))
    return sorted(
        (page, pages[graph.targets[at]], 1 if graph.weights is None else graph.weights[at])
        for number, page in enumerate(pages)
        for at in range(graph.offsets[number], graph.offsets[number + 1])
    )


def random_links(draw, weighted):
    pages, label = draw.randint(8, 26), draw.choice(LABELS)
    pairs = [draw.sample(range(pages), 2) for _ in range(draw.choice([40, 90, 300]))]
    if draw.random() < 0.5:
        pairs.sort()
    return [(label(a), label(b), draw.randint(1, 60) if weighted else 1) for a, b in pairs]


def random_table(draw, names):
    """The links, and a table of them as columns by name."""
    weighted = draw.random() < 0.5
    links = random_links(draw, weighted)
    columns = {name: [link[at] for link in links] for at, name in enumerate(names)}
    if weighted:
        columns[draw.choice(WEIGHTS)] = [link[2] for link in links]
    for name in draw.sample(sorted(EXTRAS), draw.randrange(4)):
        columns[name] = [EXTRAS[name](row, draw) for row in range(len(links))]
    order = draw.sample(list(columns), len(columns))
    if names not in CLEAR:
        for at, name in zip(sorted(map(order.index, names)), names, strict=True):
            order[at] = name
    return sorted(links), pd.DataFrame(columns)[order]


def attempt(path, options):
    """The links or None, and all that was said."""
    try:
        graph, description = read_described(path, ReadOptions(**options))
    except InputError as error:
        return None, str(error)
    return links_of(graph), " ".join(description.notes)


def advice(said):
    for flags in ADVICE.findall(said):
        words, options = shlex.split(flags), {}
        while words:
            name = words.pop(0)[2:]
            options[name] = name.startswith("un") or words.pop(0)
        yield options


def outcomes(path, options, said, depth=3):
    """Every graph that following the advice leads to. No refusal comes twice."""
    for more in advice(said):
        followed = options | more
        if followed == options or ("weight" in followed and "unweighted" in followed):
            continue
        links, again = attempt(path, followed)
        assert again != said or links is not None, followed
        if links is not None:
            yield links
        if depth:
            yield from outcomes(path, followed, again, depth - 1)


@pytest.mark.parametrize("seed", range(8))
def test_a_table_with_a_header_is_read_rightly(tmp_path, seed):
    draw, path, refused = random.Random(seed), tmp_path / "g", 0
    for _ in range(25):
        names = draw.choice(CLEAR + VAGUE)
        links, table = random_table(draw, names)
        form = draw.choice([",", "\t", ";", " ", "R", "parquet", "lines", "frame"])
        if form == "frame":
            assert links_of(as_graph(table, note=lambda _: None)) == links, table
            continue
        if form == "parquet":
            table.to_parquet(path, index=draw.random() < 0.5)
        elif form == "lines":
            table.to_json(path, orient="records", lines=True)
        elif form == "R":
            table.to_csv(path, sep=" ", index_label=False, quoting=1)
        else:
            table.to_csv(path, sep=form, index=form != " " and draw.random() < 0.5)
        found, said = attempt(path, {})
        if found is None:
            refused += 1
            assert names in VAGUE, said
            assert links in outcomes(path, {}, said), said
        else:
            assert found == links, (table, said)
    assert refused <= 2


@pytest.mark.parametrize("seed", range(8))
def test_without_a_header_no_other_graph_is_read_in_silence(tmp_path, seed):
    draw, path = random.Random(seed), tmp_path / "g"
    for _ in range(20):
        links, table = random_table(draw, VAGUE[0])
        table.to_csv(path, sep=draw.choice(",\t "), index=False, header=False)
        found, said = attempt(path, {})
        assert found == links or links in outcomes(path, {}, said), (table, said)


SHAPES = {
    "ring": lambda page, draw: (page, (page + 1) % 40),
    "path": lambda page, draw: (page + 1, page),
    "tree": lambda page, draw: (page + 1, draw.randrange(page + 1)),
    "tree from its root": lambda page, draw: (page // 3, page + 1),
    "star": lambda page, draw: (0, page + 1),
    "star to its centre": lambda page, draw: (page + 1, 0),
    "star with a name": lambda page, draw: (page + 1, "hub"),
    "ratings": lambda page, draw: (page // 4 + 1, 100 + draw.randrange(9)),
    "ratings of names": lambda page, draw: (page // 4 + 1, "film" + draw.choice("abcde")),
    "phone calls": lambda page, draw: (2_025_550_100 + page // 2, 2_025_550_100 + page % 7),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("header", ["", "left right", "who whom weight"])
def test_regular_shapes_keep_their_first_two_columns(write, shape, header):
    for seed in range(6):
        draw = random.Random(seed)
        width, size = len(header.split()) or 2 + seed % 2, [5, 12, 40][seed % 3]
        links = [(*map(str, SHAPES[shape](at, draw)), draw.randint(1, 5)) for at in range(size)]
        lines = [header, *(" ".join(map(str, link[:width])) for link in links)]
        found, said = attempt(write("\n".join(lines)), {})
        assert found == sorted((a, b, weight if width == 3 else 1) for a, b, weight in links), said


def lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def metis(graph):
    return lines([(len(graph), graph.number_of_edges() // 2), *(graph[page] for page in graph)])


def dimacs(graph):
    return lines([("p sp", len(graph), len(graph.edges)), *(("a", *e, 1) for e in graph.edges)])


def sif(graph):
    return lines((page, "pp", *graph[page]) for page in graph)


WRITERS = {
    "metis": metis,
    "dimacs": dimacs,
    "sif": sif,
    "triples": lambda graph: lines((a, "pp", b) for a, b in graph.edges),
    "adjacency": lambda graph: lines((page, *graph[page]) for page in graph),
    "colons": lambda graph: lines((f"{page}:", *graph[page]) for page in graph),
    "cells": lambda graph: "".join(f"{p}\t{','.join(map(str, graph[p]))}\n" for p in graph),
    "counts": lambda graph: lines([(len(graph), len(graph.edges)), *graph.edges]),
    "matrix": lambda graph: lines(nx.to_numpy_array(graph, dtype=int)),
    "mtx": lambda graph: "%%MatrixMarket matrix coordinate pattern general\n" + lines(graph.edges),
    "dl": lambda graph: (
        f"dl n={len(graph)} format=nodelist1\ndata:\n" + WRITERS["adjacency"](graph)
    ),
    "tgf": lambda graph: lines([*((page,) for page in graph), "#", *graph.edges]),
    "lgl": lambda graph: "".join(lines([("#", p), *((q,) for q in graph[p])]) for p in graph),
    "multiline": lambda graph: "\n".join(nx.generate_multiline_adjlist(graph)) + "\n",
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("name", ["g.txt", "g.sif"])
def test_the_first_advice_leads_to_the_graph_and_no_refusal_repeats(write, writer, name):
    for seed in range(8):
        graph = nx.connected_watts_strogatz_graph(
            6 + 3 * seed, 2 + seed % 2 * 2, seed / 9, seed=seed
        )
        graph = nx.convert_node_labels_to_integers(graph, 1).to_directed()
        path = write(WRITERS[writer](graph), name if writer in ("sif", "triples") else "g.txt")
        found, said = attempt(path, {})
        links = sorted((str(a), str(b), 1) for a, b in graph.edges)
        if found is None:
            followed = list(outcomes(path, {}, said))
            assert followed[:1] == [links] if followed else "not read" in said, said
        elif found != links:  # rows of one width are an edge list too, but the doubt is told
            assert links in outcomes(path, {}, said), said


NO_ADJACENCY = {
    "arrows": lambda page, targets: f"p{page} -> " + ", ".join(f"p{to}" for to in targets),
    "tight": lambda page, targets: f"p{page}:" + ",".join(f"p{to}" for to in targets),
    "degrees": lambda page, targets: " ".join(map(str, [page, len(targets), *targets])),
    "weights": lambda page, targets: f"p{page} " + " ".join(f"p{to}:2" for to in targets),
}


@pytest.mark.parametrize("writer", NO_ADJACENCY)
def test_lists_that_no_format_reads_get_no_advice(write, writer):
    for seed in range(6):
        graph = nx.connected_watts_strogatz_graph(12 + 4 * seed, 4, 0.6, seed=seed)
        path = write("".join(NO_ADJACENCY[writer](page, graph[page]) + "\n" for page in graph))
        found, said = attempt(path, {})
        assert found is None, said
        assert not list(outcomes(path, {}, said)), said


@pytest.mark.parametrize("row", ["{a} 0 {b}", "{step} {a} {b}", "1 {a} {b}"])
def test_a_column_that_the_advice_passes_over_gives_no_weights(write, row):
    links = random_links(random.Random(1), weighted=False)
    rows = (row.format(a=a, b=b, step=20 * (at // 2)) for at, (a, b, _) in enumerate(links))
    path = write("\n".join(rows))
    found, said = attempt(path, {})
    assert (found or next(outcomes(path, {}, said))) == sorted(links)
