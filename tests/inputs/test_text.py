"""Delimited text, as programs and spreadsheets write it."""

import ast
import os
import re
import subprocess
import sys
from concurrent.futures import CancelledError
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dask_hclust as dh
from dask_hclust.cli import main
from tests.inputs.reading import GAPPY, PLACES, ROWS, assert_reads, fit, read

pytestmark = pytest.mark.filterwarnings("error")

TABLE = PLACES.assign(name=["Århus", 'São "P", BR', "two\nlines"] * 10)[["name", "lat", "lon"]]
CLEAN = PLACES.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
NAMED = "".join(f"n{at},{line}\n" for at, line in enumerate(BODY.splitlines()))
BOTH = ["lat", "lon"]
TIMED = {"scale": {"t": "1s"}}
TIMES = pd.date_range("2024-03-10 11:00", periods=30, freq="5h")


@pytest.fixture(params=[4 << 20, 150], ids=["one block", "many"])
def blocks(request, monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.formats.text.BLOCK_BYTES", request.param)


def written(text, name="t.csv"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


def keys(path, **options):
    return fit(path, columns=BOTH, by="key", **options).group_key.values


def whole_rows(path, features=BOTH):
    """As the command writes them, less their labels."""
    columns = [f"--column={name}" for name in features]
    line = [path, "r.nc", "--table=out.parquet", "--min-cluster-size=2", "--overwrite", *columns]
    if (outcome := CliRunner().invoke(main, line)).exit_code:
        raise ValueError(outcome.output)
    return pd.read_parquet("out.parquet").drop(columns="labels")


def remedies(call, message):
    """The read_options that a refusal offers."""
    with pytest.raises(ValueError, match=message) as refusal:
        call()
    return list(map(ast.literal_eval, re.findall(r"read_options=(\{.*?\})", str(refusal.value))))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": "\t"},
        {"sep": "|"},
        {"sep": " "},
        {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"},
        {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16"},
        {"encoding": "utf-16-be"},
        {"encoding": "utf-32"},
        {"decimal": ","},
        {"quoting": 1, "encoding": "utf-8-sig"},
        {"index": True},
        {"float_format": "%.8e"},
    ],
    ids=str,
)
def test_dialects(options, blocks):
    TABLE.to_csv("t.csv", **{"index": False, **options})
    assert_reads("t.csv", columns=BOTH)
    assert list(whole_rows("t.csv").name) == list(TABLE.name)


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        BODY.replace(",", "   "),
        BODY.replace(",", " ").replace(".", ","),
        " " + BODY.replace(",", " \t").replace("\n", " \n "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",\n") + ",,\n,,\n",
        f"{HEADER}\n" + BODY.replace("\n", ",\n"),
        "," + CLEAN.replace("\n", "\n,"),
        CLEAN.replace(",", ", ").rstrip(),
        CLEAN.replace("-", "\u2212").replace("5", "\uff15").replace(".", "\uff0e"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Survey of 2024,\n,\n" + CLEAN,
        "Survey of 2024\n" + BODY,
        '"Deep" survey\nRows:,30\n\n' + CLEAN,
        "# made by a logger\n# " + CLEAN,
        "# it's,\"open\n" * 1500 + CLEAN,
        f"{HEADER}\n(deg),(deg)\n{BODY}",
        f"{HEADER}\n-,-\n{BODY}",
        f"{HEADER}\ndeg,deg\n{BODY}".replace("\n", "\r\r\n"),
        f"{HEADER}\nmas/yr,mag\n----,----\n{BODY}#END#\n",
        f"PM2.5,PM1.0\n{BODY}",
        CLEAN + "\nSource: a survey\nAll rights, and wrongs, reserved\n",
        CLEAN + ",\nSource: a survey,\n\x1a",
        CLEAN.replace(
            BODY.splitlines()[20], f"# a pause at 12\n\ufeff{HEADER}\n" + BODY.split()[20]
        ),
        PLACES.to_csv(),
        pd.DataFrame(ROWS).to_csv(),
        pd.DataFrame(ROWS).to_csv(index=False),
    ],
    ids=lambda _: "",
)
def test_layouts(text, blocks):
    assert_reads(written(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('a,b\n"1,234.5",2\n7.25,3\n', [[1234.5, 2], [7.25, 3]]),
        ("a;b\n1.234,5;2.000\n7,25;3\n", [[1234.5, 2000], [7.25, 3]]),
        ("a;b\n1\xa0234,5;2\n7,25;3\n", [[1234.5, 2], [7.25, 3]]),
        ("a,b\n1.234,2\n7.250,3\n", [[1.234, 2], [7.25, 3]]),
        ("height\n1,5\n2\n", [[1.5], [2]]),
        ('a\n1.5\n""\n2.5\n', [[1.5], [np.nan], [2.5]]),
        ("a,b\ntrue,True\nFALSE,\n1,False\n", [[1, 1], [0, np.nan], [1, 0]]),
        ("10 125\n30 250\n7 100\n", [[10, 125], [30, 250], [7, 100]]),
        ("0,0\n1.5,2.5\n", [[0, 0], [1.5, 2.5]]),
        ("a,b\n-,-\n1,-\n2,3\n", [[np.nan, np.nan], [1, np.nan], [2, 3]]),
        (f"a,b\n{2**60},1e100\n", [[2**60, 1e100]]),
    ],
    ids=lambda _: "",
)
def test_numbers(text, expected):
    path, expected = written(text), np.array(expected, float)
    for at, column in enumerate(expected.T):  # alone, as a gap leaves out its whole row
        np.testing.assert_array_equal(read(path, columns=[at])[:, 0], column)


def test_a_huge_number_is_read_as_it_stands_and_not_as_infinity():
    path = written("a,b\n1,1e300\n2,-3e299\n")
    with pytest.raises(ValueError, match=r"magnitude 1e\+300"):
        fit(path)


def test_an_infinity_is_no_gap_and_names_may_repeat():
    path = written("a,a,b\n1,2,-inf\n2,,3\n3,4,5\n")
    assert fit(path).labels.values.tolist() == [-2, -3, 0]
    assert read(path)[2].tolist() == [3, 4, 5]


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"float_format": "%.18e"}])
def test_floats_come_back_bit_for_bit(options):
    values = np.random.default_rng(0).normal(size=(500, 3)) * [1e-4, 1, 1e20]
    pd.DataFrame(values, columns=list("xyz")).to_csv("t.csv", index=False, **options)
    np.testing.assert_array_equal(read("t.csv"), values)


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compressed(suffix, blocks):
    PLACES.to_csv(f"t.csv.{suffix}", index=False)
    assert_reads(f"t.csv.{suffix}")


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "#N/A", "NaN", "null", "none", "-", " "])
def test_a_missing_value_keeps_its_row(missing):
    table = pd.DataFrame(GAPPY, columns=BOTH).assign(name="a")
    table.to_csv("t.csv", index=False, na_rep=missing)
    assert_reads("t.csv", GAPPY, columns=["LAT", "Lon"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "#VALUE!,1\n", "'lat' has '#VALUE!' in line 32 "),
        (CLEAN + '\n"1\n",2\n1,2\x003\n', r"'lon' has '2\\x003' in line 35 "),
        (CLEAN + "1,2,3\n", "Line 32 .* has 3 fields"),
        (CLEAN + '"1,2\n3,4\n', "Line 32 .* quote that does not close"),
        (CLEAN + '1,"2\n3,4"\n', "Line 32 .* joins lines"),
        (CLEAN + "\nSource: us\n1,2\n", "Line 33 .* rows follow"),
        (CLEAN + "\n1.5;2.5\n", "Line 33 .* has 1 field"),
        (f"{HEADER}\n" + BODY.replace("\n", ",\n") * 40 + "1,2,3\n", "'3' in line 1202 "),
        (f"{HEADER}\n{NAMED}", "Line 1 .* does not name each of the 3"),
        (f"lon;lat\n{BODY}", "Line 1 "),
        (f"Paris\n{NAMED}", "Line 1 "),
        (f"{HEADER}\n1.5,oops\n\n{CLEAN}", "'oops' in line 2 "),
        (f"a,b,c\n1,2,3\n\n{CLEAN}", "Line 2 .* above the header"),
        ("plot;x\n1.10;10,125\n1.20;30,250\n", "decimals or thousands"),
        (f"lon lat\n{BODY}", "Line 1 "),
        (f"?,?\n{BODY}", "Line 1 "),
        (f"55.1N,1.5E\n{BODY}", "Line 1 "),
        (f"#VALUE!,#VALUE!\n{BODY}", "[Ll]ine 1 "),
        ("n,a\nx,1\ny,2\nTotal,3\n", "sum up the rows"),
        ("a;b\n1,5;2\n2.5;3\n", "decimal mark elsewhere"),
        ('a,b\n"1,234.5",2\n"12,34.5",3\n', "'12,34.5' in line 3 "),
        (f"a,b\n0.5,1\n{2**53 + 1},2\n", r"2\*\*53"),
        (f"a,b\n,1\n{2**70 + 1},2\n", r"2\*\*53"),
        (HEADER + "\n", "no rows"),
        ("", "no rows"),
        ("\0\1\2", "not text"),
    ],
    ids=lambda _: "",
)
def test_what_cannot_be_read_is_named(text, message, blocks):
    with pytest.raises(ValueError, match=message):
        read(written(text))


@pytest.mark.parametrize("at", [0, 1, 15, 30])
@pytest.mark.parametrize("line", ["1.5;2.5", "1.5", "1.5,2.5,3.5", "1.5,2.5,", "a note", '"1.5,2'])
def test_a_damaged_line_is_refused_until_it_is_skipped(line, at, blocks):
    rows = BODY.splitlines()
    path = written("\n".join([HEADER, *rows[:at], line, *rows[at:]]))
    [remedy] = remedies(lambda: read(path), f"Line {at + 2} ")
    assert_reads(path, read_options=remedy)


@pytest.mark.parametrize(
    ("first", "body"),
    [
        ("2020,2021", BODY),
        ("10,11", BODY),
        ("0,1", "3,5\n8,2\n"),
        ("2020,2021", "3,5\n8,2\n"),
        ("400,410,420", "3,5,4\n8,2,9\n"),
        ("0", "1.5\n2.5\n"),
    ],
    ids=lambda _: "",
)
@pytest.mark.parametrize("above", ["", "# a comment\n\n"], ids=["first", "later"])
def test_a_line_that_may_be_header_or_point(above, first, body):
    path, rows = (
        written(f"{above}{first}\n{body}"),
        np.loadtxt([first, *body.split()], delimiter=",", ndmin=2),
    )
    header, point = remedies(lambda: read(path), "could be the header or a point")
    assert_reads(path, rows[1:], read_options=header)
    assert_reads(path, rows, read_options=point)


@pytest.mark.parametrize("first", ["bad,3.5", "about 55.1,1.5"])
def test_a_mistyped_first_row_is_no_header(first):
    path = written(f"{first}\n{BODY}")
    header, point = remedies(lambda: read(path), "Line 1 ")
    assert_reads(path, read_options=header)
    remedies(lambda: read(path, read_options=point), "in line 1 ")


def test_two_lines_of_names():
    path = written(f"north,east\n{CLEAN}")
    offered = remedies(lambda: read(path), "Line 2 .* the line above")
    names = [fit(path, read_options=remedy).features for remedy in offered]
    assert names == [["lat", "lon"], ["north", "east"]]


def test_a_first_row_with_text_is_a_point():
    assert_reads(written(NAMED), columns=[1, 2])


@pytest.mark.parametrize(
    "text", ["a\tb\n10,125\t2\n", "a;b\n10.125;2\n", "a\tb\n10.125\t2\n", 'a,b\n"10,125",2\n']
)
def test_decimals_or_thousands(text):
    decimal, thousands = remedies(lambda: read(written(text)), "line 2 .* decimals or thousands")
    assert_reads("t.csv", [[10.125, 2]], read_options=decimal)
    assert_reads("t.csv", [[10125, 2]], read_options=thousands)


def test_one_column_or_two():
    one, two = remedies(lambda: read(written("My own survey\n7,5\n2,25\n")), "Line 1 ")
    assert_reads("t.csv", [[7.5], [2.25]], read_options=one)
    assert_reads("t.csv", [[7, 5], [2, 25]], read_options=two)


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1251", "Широта"),
        ("cp1250", "Łódź"),
        ("cp1250", "České Budějovice"),
        ("cp1254", "Eskişehir"),
        ("mac_roman", "Zürich"),
        ("cp850", "Köln"),
        ("shift_jis", "東京"),
    ],
)
def test_another_code_page_is_refused_where_it_matters(encoding, word, blocks):
    named = {"read_options": {"encoding": encoding}}
    PLACES.assign(key=word).to_csv("t.csv", index=False, encoding=encoding)
    assert_reads("t.csv", columns=BOTH)
    assert "encoding" in remedies(lambda: keys("t.csv"), "line .* not UTF-8")[0]
    remedies(lambda: whole_rows("t.csv"), "not UTF-8")
    assert list(keys("t.csv", **named)) == [word]
    PLACES.set_axis([word, "b"], axis=1).to_csv("t.csv", index=False, encoding=encoding)
    remedies(lambda: read("t.csv"), "Line 1 .* not UTF-8")
    assert fit("t.csv", **named).features == [word, "b"]


def test_windows_1252_is_found_however_late_it_shows(blocks):
    words = [
        "Besançon",
        "Größe 5 m²",
        "L\u2019Haÿ",
        "São João",
        "¿qué?",
        "£20 \u2013 25 °C",
        "Ærø",
        "«café»",
    ]
    table = pd.concat([PLACES] * 40).assign(key=["a"] * (1200 - len(words)) + words)
    table.to_csv("t.csv", index=False, encoding="cp1252")
    assert set(keys("t.csv")) == {"a", *words}


def test_a_stray_byte_in_utf_8(blocks):
    written(PLACES.assign(key="Zürich").to_csv(index=False).encode() + b"1.5,1.5,Gen\xe8ve\n")
    remedies(lambda: keys("t.csv"), "UTF-8")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M:%S+00",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d %b %Y %H:%M",
        "%B %d, %Y %H:%M",
        "%Y%m%d_%H%M%S",
    ],
)
def test_dates(form, blocks):
    pd.DataFrame({"t": TIMES.strftime(form), "x": 1.5}).to_csv("t.csv", index=False)
    np.testing.assert_array_equal(
        read("t.csv", **TIMED)[:, 0], [time.timestamp() for time in TIMES]
    )


def test_any_row_of_any_file_shows_which_is_the_month():
    written("t,x\n" + "02/03/2024,1\n" * 1500, "a1.csv")
    day_first, month_first = remedies(lambda: read("a1.csv", **TIMED), "line 2 .* the month")
    origins = [fit("a1.csv", read_options=o, **TIMED).time_origin for o in (day_first, month_first)]
    assert origins == ["2024-03-02", "2024-02-03"]
    written("t,x\n" + "02/03/2024,1\n" * 1500 + "02/13/2024,1\n", "a2.csv")
    assert fit("a*.csv", **TIMED).time_origin == "2024-02-03"
    written("t,x\n13/02/2024,1\n", "a3.csv")
    remedies(lambda: read("a*.csv", **TIMED), "is not a time")


@pytest.mark.parametrize("field", ["now", "2024", "2024-31-01"])
def test_what_is_no_time(field):
    remedies(
        lambda: read(
            written(f"t\n2024-01-01\n2024-01-02\n{field}\n2024-01-03\n2024-01-04\n"), **TIMED
        ),
        "line 4 ",
    )


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a:b\n1:2\n", {"sep": ":"}, [[1, 2]]),
        ("a\tb\n1\t2\n", {"sep": r"\t"}, [[1, 2]]),
        ("a b\n1   2\n", {"sep": r"\s+"}, [[1, 2]]),
        ("a b c\n1  2\n3 4 5\n", {"sep": " "}, [[1, np.nan, 2], [3, 4, 5]]),
        ("1,5\n2,5\n", {"decimal": ","}, [[1.5], [2.5]]),
        ("a;b\n1_000;1,250\n", {"thousands": "_"}, [[1000, 1.25]]),
        ("a;b\n1.250;1\n", {"thousands": None}, [[1.25, 1]]),
        ("1.5,2.5\n\n3.5,4.5\n5.5,6.5\n", {"header": 1}, [[5.5, 6.5]]),
        ('a,b\n"1\n",2\n3,4\n5,6\n', {"skiprows": [1, 3]}, [[3, 4]]),
        ("1.5,2.5\n\n3.5,4.5\n", {"skiprows": 2}, [[3.5, 4.5]]),
        (
            "t,x\n20240301,1\n20240302,2\n",
            {"date_format": "%Y%m%d"},
            [[1709251200, 1], [1709337600, 2]],
        ),
        (
            "t,x\n1/2/24,1\n2/2/24,2\n",
            {"date_format": {"t": "%d/%m/%y"}},
            [[1706745600, 1], [1706832000, 2]],
        ),
    ],
    ids=lambda _: "",
)
def test_read_options_override_what_is_found(text, options, expected):
    assert_reads(
        written(text), expected, read_options=options, **TIMED if "date_format" in options else {}
    )


@pytest.mark.parametrize(
    "options",
    [
        *({"encoding": value} for value in ("klingon", "hex", 8)),
        *({"sep": value} for value in ("", "::", '"', 1)),
        *({"header": value} for value in (True, -1, [0, 1], 99)),
        *({"skiprows": value} for value in (-1, "2", [1.5], len)),
        *({"date_format": value} for value in ("mixed", "%Q", "%d/%m/%Y", {"t": "%Y"}, 1)),
        {"decimal": ",,"},
        {"thousands": "1"},
        {"decimal": ",", "thousands": ","},
    ],
    ids=str,
)
def test_an_entry_that_cannot_apply_is_refused(options):
    remedies(lambda: read(written(CLEAN), read_options=options), f"read_options.*{min(options)}")


@pytest.mark.parametrize(
    "head",
    [
        f"{HEADER}\n(deg),[m]\n",
        f"#Column lat\n\n{HEADER}\ndeg,m\n---,---\n",
        "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: lat, unit: deg, datatype: float64}\n"
        f"# -\n#   name: lon\n#   datatype: float64\n#   unit: m\n{HEADER}\n",
    ],
    ids=["row", "VizieR", "ECSV"],
)
def test_declared_units(head):
    with pytest.raises(ValueError, match=r"'lat'.* degrees"):
        fit(written(head + BODY), "haversine")
    with pytest.raises(ValueError, match=r"'lon'.* metres"):
        fit(written(head + BODY), "great_circle")


def test_an_index_of_fractions_is_a_measure():
    assert_reads(written("x,heat_index\n1.5,2.5\n"), [[1.5, 2.5]])
    remedies(lambda: read(written("x,row_index\n1.5,2\n")), "identify")


def test_parts_join_in_natural_order_and_must_agree():
    for number, rows in zip((1, 2, 10), (PLACES[:0], PLACES[:12], PLACES[12:]), strict=True):
        rows.to_csv(f"part{number}.csv", index=False)
    assert_reads("part*.csv")
    PLACES[["lon", "lat"]].to_csv("part11.csv", index=False)
    with pytest.raises(ValueError, match="differ in their columns"):
        read("part*.csv")


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["7", "12", ""], [7, 12]),
        (["1.5", "2.0", ""], [1.5, 2.0]),
        (["2024-03-01", "2024-03-02", ""], list(pd.date_range("2024-03-01", periods=2))),
        *(
            (texts, texts)
            for texts in (["007", "12", "7"], ["1.1", "1.10", "2"], [" a", "NA", "a\0"])
        ),
        (["12E345", "3", "nan"], ["12E345", "3", "nan"]),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The key")
def test_keys_get_a_type_only_if_nothing_is_lost(texts, expected, blocks):
    written(
        "lat,lon,key\n"
        + "".join(f"1.5,2.5,{text}\n" for text in np.repeat(np.array(texts, object), 10))
    )
    assert list(keys("t.csv")) == expected


def test_whole_rows_keep_codes_and_text(blocks):
    table = TABLE.assign(code=["12"] * 29 + ["007"], n=np.arange(30) + 2**60, plot="1.10", na="NA")
    # The last block alone shows what these two are, and all the blocks must agree.
    table = table.assign(share=0.25, size=["2"] * 29 + ["2.5"], note=[None] * 29 + ["late"])
    table.to_csv("t.csv", index=False)
    texts = dict.fromkeys(["name", "code", "plot", "na", "size", "note"], "string")
    pd.testing.assert_frame_equal(whole_rows("t.csv"), table.astype(texts | {"n": "Int64"}))


def test_a_plain_file_is_parsed_in_blocks_that_workers_can_take(monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.formats.text.BLOCK_BYTES", 150)
    fitted = fit(PLACES)
    labels = fitted.hclust.predict(written(CLEAN), fitted=PLACES).labels.data
    assert labels.numblocks[0] > 2
    np.testing.assert_array_equal(cloudpickle.loads(cloudpickle.dumps(labels)), fitted.labels)


def test_limits(monkeypatch, blocks):
    monkeypatch.setattr("dask_hclust.inputs.limits.MAX_LINE_BYTES", 1 << 19)
    assert_reads(written(f"a,b\n1,{'x' * 500_000}\n2,y\n"), [[1], [2]], columns="a")
    remedies(lambda: read(written("a,b\n1,2\n" + "3," * 500_000)), "Line 3 .* limit")
    monkeypatch.setattr("dask_hclust.inputs.limits.MAX_ROWS", 20)
    remedies(lambda: read(written(CLEAN)), "the limit is 20")


def test_a_cancelled_parse_ends(monkeypatch):
    PLACES.to_csv("t.csv.gz", index=False)
    cancelled = type("State", (), {"state": "cancelled"})
    monkeypatch.setattr("dask_hclust.blocks.scheduler.state_of_task", lambda: cancelled)
    with pytest.raises(CancelledError):
        read("t.csv.gz")


def test_random_tables_read_as_they_were_written(blocks):
    rng = np.random.default_rng(0)
    words = ["a", "b c", "x,y", "p;q", 'say "hi"', '5"', "#3", "é", " z", "1\n2", "t\tu", "NA"]
    for _ in range(40):
        some = rng.choice(words, 2)
        table = PLACES.assign(name=rng.choice([*some, "z"], 30))[rng.permutation(list(TABLE))]
        sep, decimal = rng.choice([",.", ";,", ";.", "\t.", "\t,"])
        options = {"quoting": int(rng.integers(3)), "lineterminator": rng.choice(["\n", "\r\n"])}
        table.to_csv("t.csv", index=False, sep=sep, decimal=decimal, **options)
        assert_reads("t.csv", columns=BOTH)
        assert list(whole_rows("t.csv").name) == list(table.name)


def test_carried_numbers_with_gaps_keep_every_digit():
    text = f"x,id,share\n1.5,{2**60 + 1},0.00012345678901234567\n2.5,,\n"
    rows = whole_rows(written(text), ["x"])
    assert [dtype.kind for dtype in rows.dtypes] == list("fif")
    assert rows.to_csv(index=False, lineterminator="\n") == text


@pytest.mark.parametrize("odd", ["2024", "2024     ", "now", "2024-05-31 25:00:00"])
def test_one_field_that_is_no_time_among_plain_ones_is_refused(tmp_path, odd):
    times = [f"2024-05-{day:02} 10:00:00" for day in range(1, 21)]
    (tmp_path / "a.csv").write_text("x,t\n" + "".join(f"1.5,{t}\n" for t in [*times, odd]))
    with pytest.raises(ValueError, match="line 22"):
        dh.hdbscan(tmp_path / "a.csv", columns=["x", "t"], scale={"t": "1h"})


def test_a_remedy_can_be_typed_as_it_is_shown():
    path = written(f"1,2,3\n{HEADER}\ndeg,deg\n{BODY}")
    assert remedies(lambda: read(path), "above the header") == [{"header": 1}]
    assert_reads(path, read_options={"header": 1})


@pytest.mark.parametrize("zones", [["Z"], ["+02:00"], ["+01:00", "+02:00"], ["", "Z"]], ids=str)
@pytest.mark.parametrize("held", [1 << 27, 0], ids=["held", "read again"])
def test_times_in_any_zones_and_with_a_block_of_gaps(zones, held, blocks, monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.tables.ORDINARY_BYTES", held)
    texts = [f"{time}{zones[at % len(zones)]}" for at, time in enumerate(TIMES)]
    texts += [""] * 80 + ["2024-04-01 00:00:00"]
    expected = [[pd.Timestamp(text).timestamp(), 1] if text else [np.nan] * 2 for text in texts]
    path = written("t,x\n" + "".join(f"{text},1\n" for text in texts))
    np.testing.assert_array_equal(read(path, **TIMED), expected)


def test_a_small_file_is_parsed_once_for_its_times_keys_and_weights(monkeypatch):
    PLACES.assign(t=TIMES, key="a", w=2).to_csv("t.csv", index=False)
    calls, parse = [], pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda *a, **k: calls.append(a) or parse(*a, **k))
    fit("t.csv", by="key", sample_weight="w", **TIMED)
    assert len(calls) == 1


def test_a_wide_table_with_times_and_keys():
    table = pd.DataFrame(np.tile(ROWS, 60)).add_prefix("c").assign(t=TIMES)
    table.assign(key="NA").to_csv("t.csv", index=False)
    expected = np.c_[np.tile(ROWS, 60), [time.timestamp() for time in TIMES]]
    assert_reads("t.csv", expected, by="key", **TIMED)


@pytest.mark.slow
def test_the_origin_of_times_with_dasks_query_planning():
    PLACES.assign(t=TIMES).to_csv("t.csv", index=False)
    code = "import dask_hclust as dh; print(dh.hdbscan('t.csv', scale={'t': '1h'}).time_origin)"
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    environment["PYTHONPATH"] = os.path.dirname(dh.__path__[0])
    found = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert found.strip() == "2024-03-10"
