"""A result at a glance, as text and as HTML. It reads the tables, and no lazy rows.

The plots share its colours.
"""

import reprlib
import textwrap
from html import escape
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.result.advice import (
    LIMITS,
    MOST_LISTED,
    ClusterCensus,
    advice,
    listed,
    percent,
    take_census,
)
from dask_hclust.result.build import ANSWER
from dask_hclust.result.read import grid_of, is_weighted, rearranged
from dask_hclust.result.schema import fitted_rows

_PARAMETERS = (
    *("eps", "min_cluster_size", "min_samples"),
    *("metric", "metric_params", "scale", "boxsize", "by", "where"),
    *("cluster_selection_method", "cluster_selection_epsilon", "n_clusters", *LIMITS),
    *("allow_single_cluster", "resolution", "rho"),
)
NOISE_COLOUR, BRANCH_COLOUR, PLAIN_COLOUR = "#bdbdbd", "#858585", "#34506b"
# No grey, which is for noise.
PALETTE = np.array(
    [
        *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22"),
        *("#17becf", "#393b79", "#f2b705", "#00695c", "#ad1457", "#7fb2f0", "#ff9896", "#7ccf6b"),
    ]
)
_WIDTH, _INDENT = 88, 12
_MOST_IN_BAR = 8
_HATCHED = f"repeating-linear-gradient(90deg,{PLAIN_COLOUR} 0 2px,#fff 2px 3px)"
_NEXT = {
    "labels": "result.labels has each row's cluster, and -1 for noise.",
    "more": "result.hclust has summary(), select(), plot_points(), export() and the rest.",
}
_CELL = "padding:2px 12px 2px 0;text-align:left;vertical-align:top;background:none"


class Overview(NamedTuple):
    title: str
    facts: dict[str, str]
    census: ClusterCensus | None = None


def overview(result: xr.Dataset) -> Overview:
    """It never raises: what cannot be read becomes a note."""
    if "noise_share" in result.variables:
        compared = ", ".join(map(str, result.variables["noise_share"].dims))
        return Overview("A sweep", {"over": compared, "advice": "plot_sweep() draws its table."})
    if not isinstance(method := result.attrs.get("method"), str):
        return Overview("Not a fit's result", {"note": "It lacks the attributes that a fit gives."})
    facts, census = {}, None
    try:
        facts["parameters"] = ", ".join(
            f"{name}={reprlib.repr(value)}"
            for name in _PARAMETERS
            if (value := np.asarray(result.attrs.get(name), object).tolist())
        )
        if result.attrs.get("automatic_size"):
            facts["parameters"] = facts["parameters"].replace(",", " (auto),", 1)
        facts["features"] = listed(list(result.attrs.get("features") or ()))
        facts["rows"] = _rows(result)
        facts["groups"] = f"{result.sizes['by_group']:,}" if "by_group" in result.sizes else ""
        if "cluster_size" in result.variables:
            facts |= _clusters(result, census := take_census(result))
        elif "reachability" in result.variables:
            facts["clusters"] = "none chosen; select() or cut() gives them"
        facts["advice"] = " ".join(advice(result, census))
    except Exception as error:  # a dataset may have been changed in any way, and a store be gone
        facts["note"] = str(error) or type(error).__name__
    return Overview(f"Result of {method}", {k: text for k, text in facts.items() if text}, census)


def has_own_labels(result: xr.Dataset) -> bool:
    """Not so if an answer, such as `cut`'s, is in their place: the tables do not describe that."""
    return not ANSWER.items() <= result.variables["labels"].encoding.items()


def _rows(result: xr.Dataset) -> str:
    n_rows = fitted_rows(result.attrs)
    if not {"labels", "reachability", "core_distances"} & {*result.variables}:
        return f"{n_rows:,}" if n_rows else ""
    grid = grid_of(result)
    sizes = dict(zip(grid.dims, grid.shape or (), strict=True))
    if n_rows not in (None, size := int(np.prod([*sizes.values()]))):
        raise rearranged()
    dims = ", ".join(f"{dim}: {length:,}" for dim, length in sizes.items())
    return f"{size:,}" + f" ({dims})" * (len(sizes) > 1) + ", weighted" * is_weighted(result)


def _clusters(result: xr.Dataset, census: ClusterCensus) -> dict[str, str]:
    sizes, total = census.sizes, census.total
    shown = [f"{size:,.12g}" for size in np.append(sizes[:MOST_LISTED], sizes[MOST_LISTED:][-1:])]
    if len(sizes) > len(shown):
        shown.insert(-1, "...")
    facts = {"clusters": f"{len(sizes):,}", "sizes": "; ".join(shown)}
    if not np.isnan(total):
        facts["noise"] = f"{census.noise:,.12g} ({percent(census.noise / total)})"
        facts["noise"] += ", with any rows that were left out" * census.has_left_out
    if "labels" in result.variables and not has_own_labels(result):
        facts["note"] = "These are the fit's clusters, and not the labels put in their place."
    return facts


def colours(labels: np.ndarray, otherwise: str = NOISE_COLOUR) -> np.ndarray:
    """A label has the same colour in every plot."""
    return np.where(labels < 0, otherwise, PALETTE[labels % len(PALETTE)])


def as_text(result: xr.Dataset) -> str:
    title, facts, _ = overview(result)
    lines = (
        textwrap.fill(
            text, _WIDTH, initial_indent=f"{name:{_INDENT}}", subsequent_indent=" " * _INDENT
        )
        for name, text in facts.items()
    )
    return "\n".join([title, *lines])


def as_html(result: xr.Dataset) -> str:
    return _card(overview(result))


def as_heading(result: xr.Dataset) -> str:
    """The card that goes above xarray's own view of a result; nothing if that was rearranged."""
    found = overview(result)
    return "" if "note" in found.facts else _card(found._replace(facts=found.facts | _NEXT))


def _card(found: Overview) -> str:
    title, facts, census = found
    rows = "".join(
        f'<tr style="background:none"><th style="{_CELL}">{name}</th>'
        f'<td style="{_CELL}">{escape(text)}</td></tr>'
        for name, text in facts.items()
    )
    bar = _bar(census) if census is not None and census.total > 0 else ""
    # The classes keep a notebook from typesetting what lies between two dollar signs.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="max-width:46em">'
        f'<strong>{escape(title)}</strong>{bar}<table style="margin:0">{rows}</table></div>'
    )


def _bar(census: ClusterCensus) -> str:
    """Each cluster's share of the points, in its colour of the plots, and a legend.

    The smaller clusters are hatched, so that they do not look like one.
    """
    shown, rest = np.split(census.sizes, [_MOST_IN_BAR])
    names = [*(f"cluster {label}" for label in range(len(shown))), "", "noise"]
    names[-2] = f"{len(rest):,} smaller cluster" + "s" * (len(rest) > 1)
    fills = [*colours(np.arange(len(shown))), _HATCHED, NOISE_COLOUR]
    shares = np.append(shown, [rest.sum(), census.noise]) / census.total
    parts, legend = "", ""
    for name, fill, share in zip(names, fills, shares, strict=True):
        text, paint = f"{name}: {percent(share)}", f"background:{fill}"
        parts += f'<div title="{text}" style="width:{share:.3%};{paint}"></div>' * bool(share)
        if share:
            swatch = f'<span style="display:inline-block;width:12px;height:10px;{paint}"></span>'
            legend += f'<span style="white-space:nowrap;margin-right:1em">{swatch} {text}</span> '
    return (
        f'<div style="display:flex;height:14px;margin:6px 0 2px">{parts}</div>'
        f'<div style="font-size:85%;margin-bottom:6px">{legend}</div>'
    )
