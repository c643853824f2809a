"""Queries, plots and `save` refuse the same results, and accept the same."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dask_hclust as dh
from dask_hclust.result.build import digests_of

POINTS = np.random.default_rng(0).normal(size=(64, 2)) + np.repeat([[0], [20]], 32, axis=0)
CUBE = xr.DataArray(POINTS.reshape(8, 8, 2), {"y": np.arange(8)}, ("y", "x", "band"))


@pytest.fixture(scope="module", params=["with digests", "without a tree", "of format 1"])
def result(request):
    result = dh.hdbscan(CUBE, feature_dim="band")
    if request.param == "of format 1":
        del result.attrs["digests"]
    tree = ["mst_edges", "mst_weights", "linkage"]
    return result.drop_vars(tree) if request.param == "without a tree" else result


def uses(result, folder):
    return [
        result.hclust.select,
        lambda: result.hclust.cut(1.0),
        lambda: result.hclust.plot_reachability(ax=Figure().subplots()),
        lambda: result.hclust.save(folder / "store"),
    ]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda result: result.isel(y=slice(5)),
        lambda result: result.transpose("x", "y", ...),
        lambda result: result.transpose("x", "y", ...).rename(x="a", y="b"),
        lambda result: result.sortby("y", ascending=False),
        lambda result: result.roll(x=1),
        lambda result: result.isel(position=slice(None, None, -1)),
        lambda result: result.where(result.y > 3),
        lambda result: result.assign(reachability=result.reachability * 2),
        lambda result: result.assign(ordering=result.ordering + 10**6),
    ],
)
def test_a_changed_result_is_refused(result, change, lazy, tmp_path):
    changed = change(result.chunk(y=3) if lazy else result)
    for use in uses(changed, tmp_path):
        with pytest.raises(ValueError, match="sliced, transposed"):
            use()


@pytest.mark.parametrize(
    "change",
    [
        lambda result: result.assign(mine=result.labels * 2),
        lambda result: result.rename(x="a", y="b"),
        lambda result: result.chunk(x=3, y=5, position=7),
        lambda result: result.drop_vars(["probabilities", "node_size"]),
    ],
)
def test_a_harmless_change_is_accepted(result, change, tmp_path):
    selected, *_ = (use() for use in uses(change(result), tmp_path))
    np.testing.assert_array_equal(selected.labels, result.labels)
    change(result)[["labels"]].hclust.save(tmp_path / "subset")
    np.testing.assert_array_equal(dh.open_result(tmp_path / "subset").labels, result.labels)


def test_edited_labels_are_refused_but_an_answer_may_be_drawn(tmp_path):
    result, ax = dh.hdbscan(POINTS), Figure().subplots()
    edited = result.assign(labels=result.labels.clip(max=0))
    for use in (*uses(edited, tmp_path)[2:], lambda: edited.hclust.plot_points(POINTS, ax=ax)):
        with pytest.raises(ValueError, match="variable labels"):
            use()
    assert edited.hclust.select().labels.equals(result.labels)
    with_cut = result.assign(labels=result.hclust.cut(100))
    assert len(with_cut.hclust.plot_points(POINTS, ax=ax).lines) == 1
    with pytest.raises(ValueError, match="sorted"):
        with_cut.roll(point=1).hclust.plot_points(POINTS, ax=ax)


def test_a_missing_variable_is_named_with_its_remedy():
    result = dh.hdbscan(POINTS, sample_weight=np.full(64, 2))
    with pytest.raises(ValueError, match=r"no sample_weight\. Use the whole result"):
        result.drop_vars("sample_weight").hclust.select()
    del result.attrs["digests"]["ordering"]
    with pytest.raises(ValueError, match=r"no ordering.*variables="):
        result.drop_vars("ordering").hclust.cut(1)


@pytest.mark.usefixtures("short_slices")
def test_a_digest_follows_values_and_places_only(pool):
    def digest(array):
        return digests_of(pool, {"array": array})["array"]

    values = np.arange(120.0).reshape(4, 5, 6)
    same = [values.astype(np.int32), values.ravel(), np.asfortranarray(values)]
    same += [da.from_array(values, chunks) for chunks in (2, (3, -1, -1), (-1, 2, -1))]
    assert {digest(array) for array in same} == {digest(values)}
    assert digest(np.array([-np.nan, -0.0])) == digest(np.array([np.nan, 0.0]))
    # Stores hold it, so it can never change.
    assert digest(values) == "47d31806ad92266e"
    flat, seen = values.ravel(), {digest(values), digest(np.zeros(3)), digest(np.zeros(4))}
    for at in range(1, 120):
        swapped, nudged = flat.copy(), flat.copy()
        swapped[[at - 1, at]], nudged[at] = flat[[at, at - 1]], np.nextafter(flat[at], 0)
        seen |= {digest(swapped), digest(nudged)}
    assert len(seen) == 3 + 2 * 119
