"""Imports run one way."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import dask_hclust

PACKAGE = Path(dask_hclust.__file__).parent
BENEATH_ALL = {"parameters", "options", "metrics", "kernels"}
MAY_IMPORT = {
    "plot": {"query", "result", "inputs", "blocks"},
    "query": {"result", "inputs", "store", "stages", "blocks"},
    "fit": {"result", "inputs", "store", "stages", "blocks"},
    "result": {"inputs", "store", "stages", "blocks"},
    "inputs": {"store", "blocks"},
    "store": {"blocks"},
    "stages": {"blocks"},
    **{package: set() for package in ("blocks", *sorted(BENEATH_ALL))},
}
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imports_of(source):
    for node in ast.walk(ast.parse((PACKAGE / source).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def own_imports(source):
    """The files of the package that a file imports."""
    for top, *rest in imports_of(source):
        files = (
            Path(*rest[:n], *last) if last else Path(*rest[:n]).with_suffix(".py")
            for n in range(len(rest), 0, -1)
            for last in ((), ("__init__.py",))
        )
        if top == "dask_hclust":
            yield next((file for file in files if file in SOURCES), Path("__init__.py"))


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_beneath_it(package):
    allowed = {package} | MAY_IMPORT[package] | (set() if package == "kernels" else BENEATH_ALL)
    assert not [
        (str(source), str(target))
        for source in SOURCES
        if source.with_suffix("").parts[0] == package
        for target in own_imports(source)
        if target.with_suffix("").parts[0] not in allowed
    ]


def test_no_files_form_a_circle():
    TopologicalSorter({source: set(own_imports(source)) - {source} for source in SOURCES}).prepare()


def test_kernels_are_compiled_apart_from_dask():
    for source in SOURCES:
        if source.parts[0] == "kernels":
            assert not {"dask", "distributed", "xarray", "zarr"} & {
                top for top, *_ in imports_of(source)
            }
        else:  # the cache is keyed on the kernels' sources alone
            assert Path("kernels/runtime/jit.py") not in own_imports(source), source


@pytest.mark.parametrize(
    ("private", "fence"),
    [
        (["zarr", "core"], "store/zarr_private.py"),
        (["numba", "core"], "kernels/runtime/numba_private.py"),
    ],
)
def test_what_a_library_does_not_promise_is_used_in_one_file(private, fence):
    users = {str(s) for s in SOURCES for name in imports_of(s) if name[:2] == private}
    assert users == {str(Path(fence))}


def test_importing_loads_nothing_optional_or_slow():
    code = "import sys, dask_hclust.fit.run; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    slow = {"sklearn", "matplotlib", "distributed", "dask.array", "zarr", "fsspec", "h5py"}
    assert not slow & set(loaded)
