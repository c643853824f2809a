"""Datasets to save, and what it means to get them back."""

import datetime as dt
import decimal
import uuid
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust import open_result


def make_result(seed=0, rows=150):
    rng = np.random.default_rng(seed)
    scores = rng.random(rows)
    scores[:3] = np.nan, np.inf, -np.inf
    return xr.Dataset(
        {
            "labels": ("point", np.where(np.arange(rows) < 130, 0, seed + 1).astype(np.int32)),
            "scores": ("point", scores, {"long_name": "GLOSH"}),
            "mst_edges": (("edge", "end"), rng.integers(0, rows, (rows - 1, 2))),
            "cluster_size": ("cluster", np.empty(0, np.int64)),
            "total": ((), 2.5),
        },
        {},
        {"format_version": 2, "method": "emst", "seed": seed, "limit": None, "seconds": {"a": 0.5}},
    )


def assert_same(opened, expected):
    xr.testing.assert_identical(opened.compute(), expected.compute())
    for name, variable in expected.variables.items():
        assert opened[name].dtype == opened[name].compute().dtype == variable.dtype, name
    assert {k: type(v) for k, v in opened.xindexes.items()} == {
        k: type(v) for k, v in expected.xindexes.items()
    }


def save(dataset, store, **options):
    dataset.hclust.save(store, **options)


def round_trip(dataset, store):
    save(dataset, store)
    opened = open_result(store)
    assert_same(opened, dataset)
    return opened


def objects(*items):
    return np.fromiter(items, object)


COORDINATES = {
    "unicode": np.array(["a", "", "été"]),
    "surrogate": np.array(["a", "\udcff", "c"]),
    "bytes": np.array([b"a", b"\xff", b""]),
    "numpy strings": np.array(["a", "bb", ""], dtype="T"),
    "object strings": objects("a", "b", "c"),
    "mixed": objects(1, "1", None),
    "tuples": objects((1, 2), (3, "x"), (4.5, None)),
    "dates": objects(dt.date(2020, 1, 2), dt.date(1, 1, 1), dt.date(9999, 1, 1)),
    "rare": objects(decimal.Decimal("1.10"), uuid.UUID(int=5), dt.timedelta(1, 2, 3)),
    "datetime": np.array(["2020-01-01T00:00:00.000000001", "NaT", "1900"], "M8[ns]"),
    "seconds": np.array(["0001-01-01", "2020", "9000"], "M8[s]"),
    "timedelta": np.array([1, "NaT", -3], "m8[ms]"),
    "big-endian": np.array([1, 2, 3], ">i4"),
    "uint64": np.array([0, 1, 2**64 - 1], np.uint64),
    "complex": np.array([1j, 2, 3]),
    "bool": np.array([True, False, True]),
    "range": pd.RangeIndex(5, 11, 2),
    "categorical": pd.Categorical(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "binned": pd.cut([1, 5, 9], 2),
    "zoned": pd.date_range("2021-03-27", periods=3, unit="us", tz=ZoneInfo("Europe/Paris")),
    "offset": pd.date_range("2021", periods=3, unit="us", tz=dt.timezone(dt.timedelta(hours=-3))),
    "period": pd.period_range("2020-01", periods=3, freq="M"),
    "interval": pd.interval_range(0, 3, closed="left"),
    "Int64": pd.array([2**62 + 1, None, 0], "Int64"),
    "Float32": pd.array([0.5, None, 0], "Float32"),
    "boolean": pd.array([True, None, False], "boolean"),
    "string": pd.array(["a", None, ""], "string"),
    "string index": pd.Index(["a", "b", "c"]),
    "arrow": pd.array([1, None, 3], "int32[pyarrow]"),
}


def assert_same_coordinate(opened, expected):
    """By their text, as xarray cannot compare pd.NA, even with itself."""
    assert opened.dtype == expected.dtype
    assert repr(list(opened.compute().data)) == repr(list(expected.compute().data))
