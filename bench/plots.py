"""Seconds and memory to draw each plot and render it as a PNG: `python -m bench.plots`."""

import argparse
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import dask_hclust as dh
from bench import datasets, measure
from dask_hclust import plot


def render(name: str, *arguments: Any) -> bytes:
    figure, png = Figure(figsize=(9, 5), layout="constrained"), io.BytesIO()
    getattr(plot, f"plot_{name}")(*arguments, ax=figure.subplots())
    figure.savefig(png, format="png")
    return png.getvalue()


def rows(result: xr.Dataset, points: Any, folder: Path | None) -> Iterator[list[str]]:
    for name in ("reachability", "dendrogram", "condensed_tree", "points", "tree"):
        arguments = (result, points) if name in ("points", "tree") else (result,)
        measure.reset_peak()
        before = measure.resident_bytes()
        seconds, png = measure.timed(render, name, *arguments)
        yield [f"plot_{name}", f"{seconds:.2f}", f"{(measure.peak_bytes() - before) / 2**20:.0f}"]
        if folder is not None:
            (folder / f"{name}.png").write_bytes(png)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", default="10M", help="points, such as 500k or 1M")
    parser.add_argument("--kind", default="varden", choices=datasets.KINDS)
    parser.add_argument("--min-cluster-size", type=int, default=5, help="small for a large tree")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="keep the PNGs here")
    options = parser.parse_args()
    if options.save is not None:
        options.save.mkdir(parents=True, exist_ok=True)

    name = f"2D-{options.kind}-{options.size}"
    points = datasets.make(name)
    render("reachability", dh.hdbscan(points[:100]))  # loads the fonts
    result = dh.hdbscan(points, min_cluster_size=options.min_cluster_size, min_samples=5)
    counts = f"{result.sizes['node']:,} nodes, {result.sizes['cluster']:,} clusters"
    print(f"{name} ({counts}) on {measure.hardware()}\n")
    measure.print_table(["Plot", "Seconds", "Extra MiB"], rows(result, points, options.save))


if __name__ == "__main__":
    main()
