"""`by=` gives each group what a fit of its rows alone gives."""

import datetime
import pickle
import shutil

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import dask_hclust as dh

each = pytest.mark.parametrize
pytestmark = pytest.mark.filterwarnings("ignore:.*(pile of equal rows|not n_clusters)")
SIZES = [90, 1, 60, 3, 25, 7, 140]


def sample(seed=0, sizes=SIZES, width=2):
    """Groups that overlap, with ties, equal rows and rows that are left out."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    centres = 6 * rng.integers(1 + groups % 4)
    points = np.round(rng.normal(centres[:, None], 1, (len(groups), width)), 1) + 0.05
    points[groups.argmax(), 0] = np.nan
    return points, groups


POINTS, GROUPS = sample()
FRAME = pd.DataFrame(POINTS, columns=["x", "y"]).assign(ship=np.array(list("gfedcba"))[GROUPS])


def assert_same_clusters(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    np.testing.assert_array_equal(np.minimum(found, 0), np.minimum(expected, 0))
    pairs = set(zip(found, expected, strict=True))
    assert len(pairs) == len(set(found)) == len(set(expected))


def assert_as_if_alone(call, points, groups, weights=None, **options):
    weighted = lambda rows: {} if weights is None else {"sample_weight": weights[rows]}  # noqa: E731
    result = call(points, by=groups, **weighted(slice(None)), **options)
    for group in np.unique(groups):
        own = result.isel(point=(rows := groups == group))
        try:
            alone = call(points[rows], **weighted(rows), **options)
        except ValueError:  # too few rows
            assert "labels" not in own or (own.labels < 0).all()
            continue
        for name in {"core_distances", "probabilities", "outlier_scores", "is_core"} & {*alone}:
            np.testing.assert_array_equal(own[name], alone[name], name)
        if "reachability" in alone:
            np.testing.assert_array_equal(np.sort(own.reachability), np.sort(alone.reachability))
            assert own.reachability[alone.attrs["start"]] == np.inf
        if "labels" in alone:
            assert_same_clusters(own.labels, alone.labels)
            table = result.isel(cluster=(result.cluster_group == group).values)
            assert set(table.cluster.values) == set(own.labels.values) - {-1, -2, -3}
            for name in {"cluster_size", "cluster_stability", "cluster_birth_distance"} & {*alone}:
                np.testing.assert_allclose(table[name], alone[name], 1e-12)
    return result


@each(
    ("call", "options"),
    [
        (dh.hdbscan, {"allow_single_cluster": True}),
        (dh.hdbscan, {"allow_single_cluster": True, "sample_weight": np.arange(len(POINTS)) % 3}),
        (dh.dbscan, {"eps": 0.55}),
        (dh.dbscan, {"eps": 0.55, "sample_weight": np.arange(len(POINTS)) % 3}),
        (dh.optics, {}),
    ],
)
def test_groups_in_cells_give_what_one_node_gives(call, options):
    options = options | {"by": GROUPS, "min_samples": 4}
    expected = call(POINTS, **options)
    with dask.config.set({"hclust.cell-size": 100}):
        found = call(da.from_array(POINTS, 70), mst_on="cells", **options).compute()
    for name in {"core_distances", "labels", "probabilities", "is_core", "point_group"} & {*found}:
        np.testing.assert_array_equal(found[name], expected[name], name)
    if "reachability" in found:
        np.testing.assert_array_equal(np.sort(found.reachability), np.sort(expected.reachability))


@each("mst_on", ["auto", "cells"])
def test_a_fit_with_groups_resumes_from_its_store(tmp_path, monkeypatch, mst_on):
    options = {"min_samples": 4, "store": tmp_path / "r", "mst_on": mst_on}
    with monkeypatch.context() as patch:
        patch.delattr("dask_hclust.stages.clusters.condense.link_nodes")
        with pytest.raises(AttributeError):
            dh.hdbscan(POINTS, by=GROUPS, **options)
    shutil.copytree(tmp_path / "r", tmp_path / "copy")
    result = dh.hdbscan(POINTS, by=GROUPS, **options)
    assert result.attrs["resumed_from"] == "tree"
    expected = dh.hdbscan(POINTS, by=GROUPS, min_samples=4)
    np.testing.assert_array_equal(result.labels, expected.labels)
    other = dh.hdbscan(POINTS, by=GROUPS[::-1], **options | {"store": tmp_path / "copy"})
    assert "resumed_from" not in other.attrs


SELECTIONS = [
    {},
    {"allow_single_cluster": True},
    {"allow_single_cluster": True, "cluster_selection_epsilon": 1.1},
    {"allow_single_cluster": True, "cluster_selection_method": "leaf"},
    {"allow_single_cluster": True, "cluster_selection_epsilon_max": 2.5},
    {"allow_single_cluster": True, "cluster_selection_persistence": 0.4},
    {"cluster_selection_epsilon": 1.5, "max_cluster_size": 50},
    {"n_clusters": 3},
    {"min_cluster_size": 100, "allow_single_cluster": True},
    {"min_cluster_size": 200, "allow_single_cluster": True},
]


@each("options", SELECTIONS, ids=str)
def test_each_group_has_a_root_of_its_own(options):
    result = assert_as_if_alone(dh.hdbscan, POINTS, GROUPS, min_samples=4, **options)
    selected = dh.optics(POINTS, by=GROUPS, min_samples=4).hclust.select(**options)
    xr.testing.assert_equal(selected, result)


@each(
    "options",
    [
        {"min_samples": 1},
        {"min_samples": 30, "resolution": 0.5},
        {"weights": np.arange(sum(SIZES)) % 4 * 1.5, "allow_single_cluster": True},
        {"metric": "chebyshev", "scale": [1, 3]},
        {"metric": "cosine"},
        {"metric": "great_circle"},
        {"metric": "canberra"},
        {"algorithm": "delaunay"},
    ],
    ids=lambda options: str(next(iter(options.items())))[:30],
)
def test_other_options(options):
    assert_as_if_alone(dh.hdbscan, POINTS, GROUPS, **options)


@each(("width", "alone_from"), [(2, 80), (3, 10**6), (20, 80)])
def test_shared_and_own_trees(width, alone_from, monkeypatch, small_buckets):
    monkeypatch.setattr("dask_hclust.fit.groups._ALONE_FROM", alone_from)
    monkeypatch.setattr("dask_hclust.fit.groups._ALONE_FROM_IF_WIDE", alone_from)
    points, groups = sample(width, [*SIZES, 600], width)
    result = assert_as_if_alone(dh.hdbscan, points, groups)
    xr.testing.assert_equal(dh.hdbscan(points, by=groups, n_threads=1), result)
    assert_as_if_alone(dh.dbscan, points, groups, eps=0.4 * width)


def test_the_other_calls():
    assert_as_if_alone(dh.dbscan, POINTS, GROUPS, eps=1e300)
    assert_as_if_alone(dh.dbscan, POINTS, GROUPS, eps=0.1, metric="canberra")
    linked = assert_as_if_alone(dh.single_linkage, POINTS, GROUPS)
    tree = dh.emst(POINTS, by=GROUPS)
    np.testing.assert_array_equal(tree.mst_weights, linked.mst_weights)
    ends = GROUPS[tree.mst_edges]
    np.testing.assert_array_equal(ends[:, 0] != ends[:, 1], np.isinf(tree.mst_weights))
    core = dh.core_distances(POINTS, by=GROUPS)
    np.testing.assert_array_equal(core, dh.optics(POINTS, by=GROUPS, start=9).core_distances)
    assert np.isinf(core[GROUPS == 3]).all()


def test_cut_and_sweep():
    result, rows = dh.hdbscan(POINTS, by=GROUPS), GROUPS == 6
    alone = dh.hdbscan(POINTS[rows])
    for eps in 0.6, 1e9:
        assert_same_clusters(result.hclust.cut(eps)[rows], alone.hclust.cut(eps))
    swept = result.hclust.sweep(min_cluster_size=[4, 20])
    assert_same_clusters(swept.labels[1][rows], alone.hclust.select(min_cluster_size=20).labels)
    both = dh.sweep(POINTS, by=GROUPS, min_samples=[5], min_cluster_size=[4, 20])
    np.testing.assert_array_equal(both.labels[0], swept.labels)


def test_one_group_and_only_tiny_ones():
    assert_as_if_alone(dh.hdbscan, POINTS, np.zeros_like(GROUPS))
    result = dh.hdbscan(POINTS, by=np.arange(len(POINTS)) // 2)
    assert (result.labels < 0).all()
    assert not result.sizes["cluster"]


DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(GROUPS, "D")


@each(
    "keys",
    [
        FRAME.ship.tolist(),
        FRAME.ship.astype("category"),
        DAYS.tz_localize("Europe/Paris"),
        DAYS.date,
        DAYS.to_period("D"),
        pd.cut(GROUPS, 7),
        [(group, "a") if group % 2 else str(group) for group in GROUPS.tolist()],
        da.from_array(GROUPS / 2, 100),
        dd.from_pandas(FRAME, 3).ship,
    ],
    ids=lambda keys: type(keys).__name__,
)
def test_keys_of_any_kind_survive_the_store(keys, tmp_path):
    dh.hdbscan(POINTS, by=keys, store=tmp_path / "r")
    result, expected = dh.open_result(tmp_path / "r").hclust.select(), dh.hdbscan(POINTS, by=GROUPS)
    np.testing.assert_array_equal(result.labels, expected.labels)
    by_row = list(keys.compute() if hasattr(keys, "compute") else keys)
    firsts = [expected.labels.values.tolist().index(label) for label in expected.cluster.values]
    assert list(pd.Index(result.cluster_group.compute().data, tupleize_cols=False)) == [
        by_row[row] for row in firsts
    ]
    predicted = result.hclust.predictor(POINTS).predict(POINTS, by=keys)
    np.testing.assert_array_equal(predicted.labels, expected.labels)


def test_columns_of_any_input(tmp_path):
    frame = FRAME.assign(
        ship=FRAME.ship.where(FRAME.index % 50 > 0), day=DAYS.where(GROUPS < 2, DAYS[0])
    )
    expected = dh.hdbscan(POINTS, by=np.where(frame.ship.isna(), np.nan, GROUPS))
    assert (expected.labels[::50] == -3).all()
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv", index=False)
    inputs = [frame.set_index(["day", "ship"]), frame.to_xarray().chunk(99), *tmp_path.iterdir()]
    for data in inputs:
        result = dh.hdbscan(data, by=["day", "ship"])
        assert result.attrs["features"] == ["x", "y"]
        np.testing.assert_array_equal(result.labels, expected.labels)
        assert (
            result.cluster_group_ship
            == np.array(list("gfedcba"))[expected.cluster_group.astype(int)]
        ).all()
        assert result.cluster_group_day.dtype.kind == "M"
        predicted = result.hclust.predict(data, fitted=data)
        np.testing.assert_array_equal(predicted.labels, expected.labels)
    bare = dh.hdbscan(np.c_[GROUPS, POINTS], by=0, variables=["probabilities"])
    np.testing.assert_array_equal(bare.cluster_group, dh.hdbscan(POINTS, by=GROUPS).cluster_group)


def test_a_frames_own_column_is_its_name():
    for frame in FRAME, dd.from_pandas(FRAME, 2):
        assert dh.hdbscan(frame, by=frame.ship).attrs["features"] == ["x", "y"]
    predictor = dh.hdbscan(FRAME, by=FRAME.ship).hclust.predictor(FRAME)
    by_values = predictor.predict(FRAME[["x", "y"]][:1], by=[FRAME.ship[0]])
    xr.testing.assert_equal(by_values, predictor.predict(FRAME[:1]))


def test_each_step_of_a_cube():
    cube = xr.DataArray(POINTS[:300].reshape(100, 3, 2), dims=["site", "month", "band"])
    result = dh.hdbscan(cube.assign_coords(month=[7, 8, 9]), feature_dim="band", by="month")
    alone = dh.hdbscan(cube.isel(month=1), feature_dim="band")
    assert_same_clusters(result.labels.sel(month=8), alone.labels)
    assert (result.cluster_group == 8).sum() == alone.sizes["cluster"]


def test_on_a_cluster():
    lazy, expected = dd.from_pandas(FRAME, 4), dh.hdbscan(FRAME, by="ship")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "protocol": "tcp",
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        result = dh.hdbscan(lazy, by="ship")
        xr.testing.assert_equal(result.compute(), expected)
        assert (
            result.hclust.assign(lazy).labels.compute().tolist() == expected.labels.values.tolist()
        )
        np.testing.assert_array_equal(
            result.hclust.predict(lazy, fitted=lazy).labels, expected.labels
        )


@each("options", [{}, {"allow_single_cluster": True}, {"metric": "earth"}], ids=str)
def test_new_points_meet_only_their_own_group(options):
    frame = FRAME.rename(columns={"x": "lat", "y": "lon"})
    result, own = dh.hdbscan(frame, by="ship", **options), frame[frame.ship == "g"].iloc[:, :2]
    alone, new = dh.hdbscan(own, **options), frame.iloc[:60, :2] * 1.01
    found = pickle.loads(pickle.dumps(result.hclust.predictor(frame)))(new.assign(ship="g"))
    expected = alone.hclust.predict(new, fitted=own)
    assert_same_clusters(found.labels, expected.labels)
    xr.testing.assert_equal(found.drop_vars("labels"), expected.drop_vars("labels"))
    shares = result.hclust.membership(new.assign(ship="g"), fitted=frame)
    columns = np.append(True, result.cluster_group == "g")
    np.testing.assert_allclose(shares[:, columns], alone.hclust.membership(new, fitted=own))

    strangers = new.dropna()[:3].assign(ship=["z", "f", None])
    for question in result.hclust.predict, result.hclust.nearest_cluster:
        assert question(strangers, fitted=frame).labels.values.tolist() == [-1, -1, -3]
    assert result.hclust.membership(strangers, fitted=frame)[:2, 0].values.tolist() == [1, 1]


@each(
    ("options", "message"),
    [
        ({"by": "boat"}, "by names 'boat'"),
        ({"by": ["ship", "boat"]}, "by names 'boat'"),
        ({"by": GROUPS[1:]}, "by has shape"),
        ({"by": FRAME.ship.set_axis(FRAME.index + 1)}, "different labels"),
        ({"by": [None] * len(FRAME)}, "all are missing"),
        ({"by": [[1]] * len(FRAME)}, "single values"),
        ({"by": len}, "by must be"),
        ({"by": "ship", "scale": "std"}, "scale='std'"),
        ({"by": "ship", "scale": [1e-150, 1]}, "no room"),
        ({"by": "ship", "metric": "precomputed"}, "precomputed"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dh.hdbscan(FRAME, columns=["x", "y"], **options)


def test_refused_questions():
    result = dh.hdbscan(POINTS, by=DAYS)
    with pytest.raises(ValueError, match="Pass by="):
        result.hclust.predict(POINTS, fitted=POINTS)
    with pytest.raises(TypeError, match="same type"):
        result.hclust.predictor(POINTS).predict(POINTS[:1], by=[datetime.time(1)])
    with pytest.raises(ValueError, match="select"):
        result.hclust.cut(n_clusters=3)


@each("other", ["Béa ", "béa", "Be\u0301a", "Béa.", "\uff22éa"])
def test_keys_that_look_alike_are_pointed_out(other):
    with pytest.warns(UserWarning, match="look alike"):
        result = dh.hdbscan(np.arange(20.0)[:, None], by=["Béa", other] * 10)
    assert result.sizes["by_group"] == 2


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_the_values_of_a_row_without_a_key_count_for_nothing(mst_on):
    points, keys = np.random.default_rng(0).random((200, 2)), np.r_[np.nan, np.arange(199) % 2]
    expected = dh.hdbscan(points, by=keys)
    points[0] = 1e300
    found = dh.hdbscan(points, by=keys, mst_on=mst_on)
    np.testing.assert_array_equal(found.labels, expected.labels)
