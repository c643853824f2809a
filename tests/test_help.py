"""`help()` of every public call gives all its parameters, and an example that runs as it stands."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import dask_hclust as dh
from dask_hclust import compat
from dask_hclust.parameters import described, meaning
from dask_hclust.query.predict import Predictor


def methods(prefix, owner):
    found = inspect.getmembers(owner, inspect.isfunction)
    return {f"{prefix}.{name}": call for name, call in found if name in vars(owner)}


CALLS = {name: getattr(dh, name) for name in [*dh.__all__, "HDBSCAN"] if name != "StoreError"}
CALLS |= methods("hclust", xr.Dataset.hclust) | methods("Predictor", Predictor)
CALLS |= methods("HDBSCAN", dh.HDBSCAN) | {"compat.HDBSCAN": compat.HDBSCAN}
CALLS = {
    name: call
    for name, call in CALLS.items()
    if "._" not in name and call.__module__.startswith("dask_hclust")
}


def parameters_in(doc):
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w+\n---|\Z)", doc, re.DOTALL | re.MULTILINE)
    entries = re.findall(r"^(\w[\w, ]*)(?::.*)?\n    \S", section[1] if section else "", re.M)
    return [name.strip() for names in entries for name in names.split(",")]


# The parameters of compat.HDBSCAN are those of the installed hdbscan package.
@pytest.mark.parametrize("name", [name for name in CALLS if name != "compat.HDBSCAN"])
def test_every_parameter_is_described(name):
    taken = set(inspect.signature(CALLS[name]).parameters) - {"self"}
    assert sorted(parameters_in(inspect.getdoc(CALLS[name]))) == sorted(taken)


@pytest.mark.parametrize("name", CALLS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLS[name]), {}, name, None, 0)
    assert test.examples
    assert not any(example.options.get(doctest.SKIP) for example in test.examples)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    try:
        assert not runner.run(test).failed
    finally:
        plt.close("all")


def test_shared_text_fills_in_what_a_docstring_leaves_out():
    @described
    def call(points, own, *, store, metric):
        """A summary.

        Parameters
        ----------
        metric
            ...
            And more.
        own, store
            Its own text.

        Returns
        -------
        None
        """

    assert " ".join(call.__doc__.split()) == (
        f"A summary. Parameters ---------- points {meaning('points')} own Its own text. "
        f"store Its own text. metric {meaning('metric')} And more. Returns ------- None"
    )


def test_a_parameter_that_is_gone_cannot_stay_described():
    def call(points):
        """A summary.

        Parameters
        ----------
        gone
            Its text.
        """

    with pytest.raises(TypeError, match="gone"):
        described(call)
