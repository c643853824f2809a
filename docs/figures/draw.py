"""Draw the pictures of the docs: `python docs/figures/draw.py [SCAN]`.

Given SCAN, a LAS or LAZ file, it also draws the README's picture, by the recipe for LiDAR. The
committed one is of the middle 1,700 by 1,700 feet of the Autzen scan in PDAL's sample data.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import dask_hclust as dh

HERE = Path(__file__).parent


def example(page: str, holding: str) -> str:
    blocks = re.findall(r"```python\n(.*?)```", (HERE.parent / page).read_text(), re.DOTALL)
    return next(block for block in blocks if holding in block)


def panels(count: int, height: float = 3.2) -> Any:
    return plt.subplots(1, count, figsize=(10, height), layout="constrained")[1]


def bare(ax: Any, title: str) -> None:
    ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="", aspect="equal")


def save(name: str) -> None:
    """With a palette, which makes the file a third of the size."""
    plt.savefig(buffer := io.BytesIO(), dpi=110)
    plt.close()
    image = Image.open(buffer).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
    image.save(HERE / f"{name}.png", optimize=True)


def idea(points: Any) -> None:
    result = dh.hdbscan(points, min_cluster_size=50, min_samples=10)
    density, tree, clusters = panels(3)
    spacing = np.log(result.core_distances)
    density.scatter(points.x, points.y, c=spacing, s=5, linewidths=0, cmap="viridis")
    bare(density, "1. Density (darker is denser)")
    result.hclust.plot_condensed_tree(ax=tree).set_title("2. The tree of dense regions")
    bare(result.hclust.plot_points(points, ax=clusters), "3. The regions that last")
    save("idea")


def compare(points: Any, name: str, values: list[int], **fixed: int) -> None:
    for ax, value in zip(panels(len(values)), values, strict=True):
        result = dh.hdbscan(points, **{name: value}, **fixed)
        found = f"{result.sizes['cluster']} clusters, {float((result.labels < 0).mean()):.0%} noise"
        bare(result.hclust.plot_points(points, ax=ax), f"{name}={value}\n{found}")
    save(name)


def plots(points: Any) -> None:
    names = {"dh": dh, "points": points}
    names["result"] = dh.hdbscan(points, min_cluster_size=50, min_samples=10)
    for name, call in {"plots": "plot_points", "maps": "plot_map"}.items():
        exec(example("plots.md", call), names)
        save(name)


def lidar(scan: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        recipe = example("recipes.md", "laspy").replace('"scan.laz"', repr(str(scan)))
        exec(recipe, names := {"dh": dh})
    cloud, above, objects = names["cloud"], names["above"], names["objects"]
    heights, found = panels(2, height=5.3)
    drawn = cloud[::4].sort_values("z")
    top = drawn.z.quantile(0.95)
    heights.scatter(drawn.x, drawn.y, c=drawn.z, vmax=top, s=1, linewidths=0, cmap="cividis")
    for ax in heights, found:
        ax.set(xlim=(cloud.x.min(), cloud.x.max()), ylim=(cloud.y.min(), cloud.y.max()))
    bare(heights, f"{len(cloud):,} points, by height")
    objects.hclust.plot_points(above, ax=found)
    bare(found, f"{objects.sizes['cluster']} clusters in the {len(above):,} above the ground")
    save("lidar")


def main() -> None:
    exec(example("guide.md", "default_rng"), names := {})
    idea(names["points"])
    plots(names["points"])
    compare(names["points"], "min_cluster_size", [10, 50, 400], min_samples=5)
    compare(names["points"], "min_samples", [2, 10, 150], min_cluster_size=50)
    if sys.argv[1:]:
        lidar(Path(sys.argv[1]).resolve())


if __name__ == "__main__":
    main()
