"""Seeded damage to valid files and specs gives a result or a refusal, never a traceback."""

import contextlib
import json
import os

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ivsw_cli
from ivsw_cli.ingest.draft.guess import draft_spec
from ivsw_cli.methods.table import spec_model, suggested_methods
from ivsw_cli.spec.documents import key_paths, read_yaml
from tests.ingest import trial
from tests.ingest.test_same_trial import FRAMES, WRITERS

EXAMPLES = int(os.environ.get("IVSW_EXAMPLES", "60"))
TOKENS = [
    *("", " ", "NA", ".", "0", "1", "2", "-1", "0.5", "1e308", "1e-320", "1e14", "Inf", "-inf", "nan", "1,5", "TRUE"),
    *("x", "é", "٣", "²", "2020-01-05", "03/04/2020", "31FEB2020", "0000-00-00", "9999-12-31", "S001", "auto", "time"),
    *(
        '"',
        "\n",
        "\r",
        "\0",
        ",",
        ";",
        "\t",
        "[",
        "{a: b}",
        "[1, 2]",
        "[]",
        "null",
        "&a",
        "*a",
        "!!x",
        ": ",
        '"\\ud800"',
    ),
]
tokens = st.sampled_from(TOKENS)
edits = st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 12), tokens), min_size=1, max_size=4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mutations")


def result_or_refusal(data, spec):
    try:
        results = ivsw_cli.estimate(data, spec).to_dict()
    except ivsw_cli.IvswError as refusal:
        assert refusal.problems
    else:
        assert json.loads(json.dumps(results, allow_nan=False)) == results


def mutate(content, changes):
    for at, length, token in changes:
        at %= len(content) + 1
        content = content[:at] + token.encode() + content[at + length :]
    return content


@settings(max_examples=2 * EXAMPLES)
@given(st.sampled_from(list(FRAMES)), edits, st.booleans())
def test_cells(name, changes, exclude):
    frame, data = FRAMES[name]
    cells = frame.cast(pl.String).to_dict(as_series=False)
    for at, length, token in changes:
        column = cells[frame.columns[at % frame.width]]
        start = at // frame.width % len(column)
        for i in range(len(column)) if length == 12 else range(start, min(start + 1 + length // 6, len(column))):
            column[i] = token
    data = data | {"missing": "exclude" if exclude else "refuse"}
    result_or_refusal(pl.DataFrame(cells), {"data": data, "analysis": {"draws": 20}})


@settings(max_examples=EXAMPLES)
@given(edits, st.sampled_from([40, 10**6]))
def test_bytes_of_a_csv(folder, changes, within):
    path = folder / "trial.csv"
    path.write_bytes(mutate(trial.dated().write_csv().encode(), [(at % within, *rest) for at, *rest in changes]))
    result_or_refusal(path, {"analysis": {"draws": 20}})
    with contextlib.suppress(ivsw_cli.IvswError):
        (folder / "draft.yaml").write_bytes(
            draft_spec(spec_model(), suggested_methods, path, None, folder, {}).text.encode()
        )
        (folder / "drafted").touch()
    if (folder / "drafted").exists():
        assert read_yaml(folder / "draft.yaml")["spec_version"] == "3"


@pytest.fixture(scope="module")
def binaries(folder):
    for name, write in WRITERS.items():
        write(trial.dated().rename({"switch_time": "xo"}), folder / name)
    return {name: (folder / name).read_bytes() for name in WRITERS}


@settings(max_examples=EXAMPLES)
@given(
    st.sampled_from(list(WRITERS)),
    st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 255)), min_size=1, max_size=4),
)
def test_bytes_of_binary_formats(folder, binaries, name, changes):
    content = bytearray(binaries[name])
    for at, byte in changes:
        content[at % len(content)] = byte
    (folder / f"damaged-{name}").write_bytes(content)
    result_or_refusal(
        folder / f"damaged-{name}", {"data": {"columns": {"switch_time": "xo"}}, "analysis": {"draws": 20}}
    )


KEYS = [key for key, _ in key_paths(spec_model()) if key != "analysis.draws"]


@settings(max_examples=2 * EXAMPLES)
@given(
    st.dictionaries(
        st.sampled_from(KEYS), tokens | st.sampled_from(["id", "arm", "row", "origin"]), min_size=1, max_size=2
    )
)
def test_values_of_a_spec(folder, values):
    tree = {"analysis": {"draws": "20"}}
    for key, token in sorted(values.items(), reverse=True):
        *parents, leaf = key.split(".")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[leaf] = token

    def typed(node, depth=0):
        if isinstance(node, str):
            return f" {node}\n"
        return "\n" + "".join(f"{'  ' * depth}{key}:{typed(value, depth + 1)}" for key, value in node.items())

    (folder / "spec.yaml").write_bytes(typed(tree).encode())
    result_or_refusal(trial.dated(), folder / "spec.yaml")


@settings(max_examples=EXAMPLES)
@given(edits)
def test_bytes_of_a_spec(folder, changes):
    text = b"data:\n  columns: {id: id, time: time}\n  where: {event: [0, 1]}\nanalysis:\n  tau: 200\n  draws: 20\n"
    (folder / "spec.yaml").write_bytes(mutate(text, changes))
    result_or_refusal(trial.switch_rows(), folder / "spec.yaml")
