"""What a release pickled still loads, and today's pickles name no internal class.

`format_2.pickles.gz` was written by the release of format 2, and is never written again.
"""

import gzip
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SAMPLES = Path(__file__).with_name("format_2.pickles.gz")
KEPT = pickle.loads(gzip.decompress(SAMPLES.read_bytes()))
# These also hold objects of pandas or xarray, which older releases of those cannot load.
FOREIGN = ("earth_by_ship", "estimator", "estimator_after_predict", "lazy_result")


def assert_answers(model, new, expected):
    answer = (
        model if new is None else model.predict(pd.DataFrame(new) if isinstance(new, dict) else new)
    )
    for name, values in expected.items():
        found = answer if isinstance(answer, np.ndarray) else answer[name]
        np.testing.assert_allclose(found, values, rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in FOREIGN)) for name in KEPT]
)
def test_a_released_pickle_answers_as_it_did(name):
    pickled, new, expected = KEPT[name]
    assert_answers(model := pickle.loads(pickled), new, expected)
    assert_answers(pickle.loads(pickle.dumps(model)), new, expected)


def test_a_predictor_pickles_as_plain_values():
    for name in ("box", "dbscan"):
        pickled = pickle.dumps(pickle.loads(KEPT[name][0]))
        words = {word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)}
        assert [word for word in words if "dask_hclust" in word] == ["dask_hclust.query.predict"]


@pytest.mark.slow
def test_it_loads_before_the_library_is_imported():
    code = "import gzip, pickle, sys; pickle.loads(pickle.load(gzip.open(sys.argv[1]))['box'][0])"
    subprocess.run([sys.executable, "-c", code, SAMPLES], check=True)


@pytest.mark.parametrize(
    "name",
    [
        "blocks:_read_region",
        "catalog:Generation",
        "format_1:_Array",
        "location:Location",
        "netcdf_file:_Array",
        "published:_Array",
        "stored_arrays:Chunking",
        "website:Website",
        "zarr_store:ZarrArray",
    ],
)
def test_what_the_pickle_of_an_opened_result_named_is_found(name):
    module, member = name.split(":")
    assert pickle.loads(f"cdask_hclust.store.{module}\n{member}\n.".encode()).__name__ == member
