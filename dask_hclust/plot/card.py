"""The overview of a result as text and as HTML. Neither needs matplotlib."""

import textwrap
from html import escape

import numpy as np
import xarray as xr

from dask_hclust.plot import style
from dask_hclust.query.overview import ClusterCensus, overview, percent

_WIDTH, _INDENT = 88, 12
_MOST_IN_BAR = 16
_CELL = "padding:2px 12px 2px 0;text-align:left;vertical-align:top;background:none"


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
    title, facts, census = overview(result)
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
    """Each cluster's share of the points, in its colour of the plots."""
    shown, rest = np.split(census.sizes, [_MOST_IN_BAR])
    names = [*(f"cluster {label}" for label in range(len(shown))), "smaller clusters", "noise"]
    colours = [*style.colours(np.arange(len(shown))), style.PLAIN_COLOUR, style.NOISE_COLOUR]
    shares = np.append(shown, [rest.sum(), census.noise]) / census.total
    parts = "".join(
        f'<div title="{name}: {percent(share)}" style="width:{share:.3%};background:{fill}"></div>'
        for name, fill, share in zip(names, colours, shares, strict=True)
        if share
    )
    return f'<div style="display:flex;height:14px;margin:6px 0">{parts}</div>'
