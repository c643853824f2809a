import logging
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import dask_hclust as dh
from dask_hclust.blocks import progress
from dask_hclust.blocks.progress import Forecast, in_words
from dask_hclust.kernels.runtime.cache import KernelFiles
from tests.shapes import make

POINTS = make("blobs", 500, 2)


def test_a_steady_pace_gives_the_true_time_left():
    forecast = Forecast({"a": 1, "b": 2, "c": 7}, now=0)
    forecast.update("a", 0, 1, now=0)
    assert forecast.seconds_left is None
    for phase, now in [("b", 10), ("b", 20), ("checkpoint", 25), ("c", 30), ("a", 65)]:
        forecast.update(phase, 0, 1, now)
        assert (forecast.seconds_left, forecast.share_done) == pytest.approx((100 - now, now / 100))


def test_a_slow_step_lengthens_what_follows_and_the_share_stays():
    forecast = Forecast({"a": 1, "b": 1, "c": 2}, now=0)
    forecast.update("b", 0, 100, now=1)
    forecast.update("b", 1, 100, now=2)
    assert (forecast.seconds_left, forecast.share_done) == pytest.approx((99 + 101, 1 / 4))


def test_measured_costs_need_no_finished_phase_and_skipped_ones_set_no_pace():
    forecast = Forecast({"a": 0, "b": 60, "c": 40}, now=0, is_measured=True)
    forecast.update("a", 0, 1, now=0)
    assert forecast.seconds_left == 100
    forecast = Forecast({"a": 1, "skipped": 50, "c": 2}, now=0)
    forecast.update("c", 0, 1, now=3)
    assert forecast.seconds_left == 6


def test_the_share_never_falls():
    rng, forecast, shares = np.random.default_rng(0), Forecast(dict.fromkeys("abcd", 1), 0), []
    for number, now in enumerate(np.cumsum(rng.pareto(1, 400))):
        total = int(rng.integers(1, 3))
        forecast.update("abcd"[number // 100], int(rng.integers(total + 1)), total, now)
        shares.append(forecast.share_done)
    assert shares == sorted(shares)
    assert 0 < shares[-1] < 1


def test_times_in_words():
    words = [in_words(seconds) for seconds in (0.2, 100, 150.1, 9000.1, 10**8)]
    assert words == ["1 s", "100 s", "3 minutes", "3 hours", "1,157 days"]


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_a_log_gets_a_line_for_each_phase_but_only_if_asked(capsys, mst_on):
    dh.hdbscan(POINTS, mst_on=mst_on)
    assert capsys.readouterr() == ("", "")
    dh.hdbscan(POINTS, mst_on=mst_on, progress=True)
    shown = capsys.readouterr().err
    assert "\r" not in shown
    assert re.search(r"% read.*% spanning tree, about \d+ \w+ left.*Done in", shown, re.DOTALL)
    shares = list(map(int, re.findall(r"(\d+)%", shown)))
    assert shares == sorted(shares)
    assert shares[0] == 0 < shares[-1]


def test_a_terminal_and_a_notebook_are_left_with_one_line(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
    monkeypatch.setattr(progress.Progress, "explain_compile", lambda *_: None)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    dh.hdbscan(POINTS, progress=True)
    shown = capsys.readouterr().err
    assert (shown.count("\n"), shown.count("\r") > 5) == (1, True)

    outputs = []

    def display(bundle, **_):
        outputs.append(shown := dict(bundle))
        return SimpleNamespace(update=lambda bundle, **_: shown.update(bundle))

    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=None), display=SimpleNamespace(display=display)
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    dh.hdbscan(POINTS, progress=True)
    assert [output["text/plain"][:7] for output in outputs] == ["Done in"]


def test_the_phases_are_logged(caplog):
    with caplog.at_level(logging.INFO, "dask_hclust"):
        result = dh.hdbscan(POINTS)
    assert {line.partition(":")[0] for line in caplog.messages} >= set(result.attrs["seconds"])


def test_no_share_and_no_estimate_is_given_while_a_kernel_compiles(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
    monkeypatch.setattr(progress, "_BETWEEN_KERNELS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.Progress(True) as shown, shown.phase("search"):
        shown.expect({"search": 600}, is_measured=True)
        capsys.readouterr()
        with KernelFiles("unheard-of").claim("variant"):
            shown.advance(1, 2)
        while_compiling = capsys.readouterr().err
        shown.advance(1, 2)
        assert "about 10 minutes left" in capsys.readouterr().err
    assert while_compiling.count("search, compiling kernels") == 2
    assert not re.search("%|left", while_compiling)
