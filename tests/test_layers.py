"""Imports run one way."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import dask_hclust
from dask_hclust.kernels.runtime.cache import KERNEL_PACKAGES

PACKAGE = Path(dask_hclust.__file__).parent
LAYERS = [
    *(
        "__main__",
        "cli",
        "__init__",
        "compat",
        "estimator",
        "accessor",
        "plot",
        "analysis",
        "api",
        "fit",
    ),
    *("result", "inputs", "cells", "store", "execution", "parameters", "options", "metrics"),
    *("flat", "pairwise", "skeleton", "mst", "hierarchy", "spatial", "runtime"),
]
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imports_of(source):
    for node in ast.walk(ast.parse((PACKAGE / source).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_imports_run_down_the_layers(source):
    layer = source.parts[0].removesuffix(".py")
    for top, *rest in imports_of(source):
        if layer in KERNEL_PACKAGES:
            assert top not in {"dask", "distributed", "xarray", "zarr"}
        if top == "dask_hclust":
            target = rest[0] if rest and rest[0] in LAYERS else "__init__"
            assert LAYERS.index(target) >= LAYERS.index(layer) or layer == "__init__"
            assert (layer, target) != ("hierarchy", "spatial")
            # The cache is keyed on these packages alone.
            assert rest[:2] != ["runtime", "jit"] or layer in KERNEL_PACKAGES


def test_importing_loads_nothing_optional_or_slow():
    code = "import sys, dask_hclust.fit.checkpoint; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    slow = {"sklearn", "matplotlib", "distributed", "dask.array", "zarr", "fsspec", "h5py"}
    assert not slow & set(loaded)
