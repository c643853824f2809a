"""The overview of a result as text and as HTML. And the colours, which the plots share."""

import textwrap
from html import escape

import numpy as np
import xarray as xr

from dask_hclust.query.overview import Overview, overview
from dask_hclust.result.advice import ClusterCensus, percent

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
