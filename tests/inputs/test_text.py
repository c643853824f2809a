"""Delimited text, as programs and spreadsheets write it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dask_hclust.inputs.sources import open_input
from tests.inputs.reading import GAPPY, PLACES, ROWS, assert_reads, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = PLACES.assign(name=["Århus", 'São "P", BR', "two\nlines"] * 10)[["name", "lat", "lon"]]
CLEAN = PLACES.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture(params=[4 << 20, 150], ids=["one block", "many"])
def blocks(request, monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.formats.text.BLOCK_BYTES", request.param)


def written(text, name="t.csv"):
    Path(name).write_bytes(text.encode())
    return name


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": "\t"},
        {"sep": "|"},
        {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"},
        {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16"},
        {"decimal": ","},
        {"quoting": 1},
        {"index": True},
        {"float_format": "%.8e"},
    ],
    ids=str,
)
def test_dialects(options, blocks):
    TABLE.to_csv("t.csv", **{"index": False, **options})
    assert_reads("t.csv", columns=["lat", "lon"])


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        BODY.replace(",", "   "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",\n") + ",,\n,,\n",
        CLEAN.replace(",", ", ").rstrip(),
        CLEAN.replace("-", "\u2212").replace("5", "\uff15").replace(".", "\uff0e"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Survey of 2024,\n,\n" + CLEAN,
        "# made by a logger\n# " + CLEAN,
        f"{HEADER}\n(deg),(deg)\n{BODY}",
        f"{HEADER}\n-,-\n{BODY}",
        f"PM2.5,PM1.0\n{BODY}",
        PLACES.to_csv(),
        pd.DataFrame(ROWS).to_csv(index=False),
    ],
    ids=range(15),
)
def test_layouts(text, blocks):
    assert_reads(written(text))


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compressed(suffix, blocks):
    PLACES.to_csv(f"t.csv.{suffix}", index=False)
    assert_reads(f"t.csv.{suffix}")


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "#N/A", "NaN"])
def test_a_missing_value_keeps_its_row(missing):
    table = pd.DataFrame(GAPPY, columns=["lat", "lon"]).assign(name="a")
    table.to_csv("t.csv", index=False, na_rep=missing)
    assert_reads("t.csv", GAPPY, columns=["LAT", "Lon"])


@pytest.mark.parametrize("text", ['a,b\n"1,234.5",2\n7.25,3\n', "a;b\n1.234,5;2\n7,25;3\n"])
def test_thousands(text):
    assert_reads(written(text), [[1234.5, 2], [7.25, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "#VALUE!,1\n", r"'lat' has '#VALUE!' in line 32 \(row 30\)"),
        (CLEAN + "1,2,3\n", "Line 32 .* has 3 cells"),
        (CLEAN + '"1,2\n3,4\n', "quote that does not close"),
        ("n,a\nx,1\ny,2\nTotal,3\n", "sum up the rows"),
        ('a,b\n"1,234",2\n5,3\n', "decimals or thousands"),
        ("a;b\n1,5;2\n2.5;3\n", "decimal mark elsewhere"),
        (HEADER + "\n", "no rows"),
        ("", "no rows"),
        ("\0\1\2", "not text"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_named(text, message, blocks):
    with pytest.raises(ValueError, match=message):
        read(written(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "\nSource: a survey\n", "notes that are not rows"),
        ("2020,2021\n" + BODY, "taken as the header"),
        ("bad,3.5\n" + BODY, "taken as the header"),
    ],
    ids=range(3),
)
def test_a_guess_is_announced(text, message):
    with pytest.warns(UserWarning, match=message):
        assert_reads(written(text))


def test_a_mistyped_first_row_is_no_header():
    with pytest.warns(UserWarning, match="as a point"), pytest.raises(ValueError, match="line 1 "):
        read(written("about 55.1,1.5\n" + BODY))


def test_another_code_page_is_announced():
    PLACES.set_axis(["Широта", "Долгота"], axis=1).to_csv("t.csv", index=False, encoding="cp1251")
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert_reads("t.csv")


def test_parts_join_in_natural_order_and_must_agree():
    for number, rows in zip((2, 10), (PLACES[:12], PLACES[12:]), strict=True):
        rows.to_csv(f"part{number}.csv", index=False)
    assert_reads("part*.csv")
    PLACES[["lon", "lat"]].to_csv("part11.csv", index=False)
    with pytest.raises(ValueError, match="differ in their columns"):
        read("part*.csv")


def test_whole_rows_keep_codes_and_text(blocks):
    table = TABLE.assign(code=["12"] * 29 + ["007"], n=np.arange(30))
    table.to_csv("t.csv", index=False)
    rows = pd.concat(open_input("t.csv").data.rows())
    assert rows.to_dict("list") == table.to_dict("list")


def test_random_tables_read_as_they_were_written(blocks):
    """Whichever way a block is parsed: by NumPy if its lines are plain, or else cell by cell."""
    rng = np.random.default_rng(0)
    words = ["a", "b c", "x,y", "p;q", 'say "hi"', '5"', "#3", "é", "", "1\n2", "t\tu"]
    for _ in range(60):
        some = rng.choice(words, 2)
        table = PLACES.assign(name=rng.choice([*some, "z"], 30))[rng.permutation(list(TABLE))]
        sep, decimal = rng.choice([",.", ";,", ";.", "\t.", "\t,"])
        options = {"quoting": int(rng.integers(3)), "lineterminator": rng.choice(["\n", "\r\n"])}
        table.to_csv("t.csv", index=False, sep=sep, decimal=decimal, **options)
        assert_reads("t.csv", columns=["lat", "lon"])
