"""Reading stores of format 1. Nothing here may change what it reads."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.chunks import Region
from dask_hclust.store import datasets, json_values
from dask_hclust.store.catalog import Generation
from dask_hclust.store.datasets import StoredArrays
from dask_hclust.store.location import Location
from dask_hclust.store.stored_arrays import shape_of
from dask_hclust.store.zarr_store import ZarrArray, open_arrays

_MASKED = {"f": pd.arrays.FloatingArray, "b": pd.arrays.BooleanArray}


def open_dataset(
    location: Location, generation: Generation, manifest: dict[str, Any]
) -> xr.Dataset:
    arrays = open_arrays(location, generation, manifest, _Array)
    for entry in manifest["variables"]:
        content = entry["content"]
        if content.get("lazy") and entry["role"] != "index":
            layout = arrays[content["path"]].layout
            if layout.encoding in ("number", "time"):  # strings were cut in other chunks
                content["chunks"] = layout.dask_chunks()
        if content["kind"] != "level":  # there it is the coordinate's dtype, as in format 2
            content["extension"] = content.pop("dtype", None)
        if "index_dtype" in content:
            content["dtype"] = json_values.encode(arrays[content["path"]].dtype)
    return datasets.restore(manifest, arrays, _load_column, _load_level)


class _Array(ZarrArray):
    def keys(self, name: str) -> list[str]:
        return [f"{self._generation.folder}/{self.path}/{name}"]

    def decompress(self, chunk: Region, data: bytes) -> np.ndarray:
        import numcodecs

        payload = numcodecs.Blosc().decode(data)
        if self.layout.encoding in ("number", "time"):
            flat = np.frombuffer(payload, self.layout.stored_dtype).copy()
        else:
            encoded = numcodecs.VLenBytes().decode(payload)
            flat = np.array([text.decode(errors="surrogatepass") for text in encoded], object)
        return flat.reshape(self.layout.chunks)[tuple(map(slice, shape_of(chunk))) or ...]


def _load_level(content: dict[str, Any], arrays: StoredArrays) -> tuple[np.ndarray, pd.Index]:
    labels = json_values.as_index(_load_column(content["labels"], arrays))
    return _load_column(content["codes"], arrays), labels


def _load_column(content: dict[str, Any], arrays: StoredArrays) -> Any:
    """An extension array was split into plain ones."""
    kind = content["kind"]
    dtype: Any = content.get("extension") or content.get("dtype")
    if kind == "array":
        column, dtype = arrays[content["path"]].load(), content.get("index_dtype")
        return pd.array(column, json_values.string_dtype(dtype)) if dtype else column
    parts = {part: _load_column(inner, arrays) for part, inner in content["parts"].items()}
    if kind == "categorical":
        categories = json_values.as_index(parts["categories"])
        return pd.Categorical.from_codes(parts["codes"], categories, content["ordered"])
    if kind == "zoned":
        return (
            pd.array(parts["utc"])
            .tz_localize("UTC")
            .tz_convert(json_values.decode(content["zone"]))
        )
    if kind == "period":
        return pd.arrays.PeriodArray(parts["ordinals"], dtype=pd.api.types.pandas_dtype(dtype))
    if kind == "interval":
        return pd.arrays.IntervalArray.from_arrays(parts["left"], parts["right"], content["closed"])
    column = parts["values"]
    if kind == "masked":
        return _MASKED.get(column.dtype.kind, pd.arrays.IntegerArray)(column, parts["missing"])
    if kind == "string":
        column[parts["missing"]] = None
        return pd.array(column, json_values.string_dtype(dtype))
    return column if dtype == "object" else pd.array(column, dtype)
