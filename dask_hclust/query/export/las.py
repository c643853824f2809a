"""A point cloud with further fields. Each point's record is copied byte for byte."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dask_hclust.query.export.tables import names_beside, next_rows
from dask_hclust.query.export.target import Target

_LONGEST_NAME = 32  # bytes


def write_cloud(
    target: Target, header: Any, records: Iterable[Any], added: Mapping[str, Any]
) -> None:
    """`added` become extra dimensions, and the header keeps all else that it says."""
    import laspy

    header = _with_fields(header, added)
    with target.local_file() as path, laspy.open(path, "w", header=header) as writer:
        for points, values in next_rows(records, added):
            wider = laspy.ScaleAwarePointRecord.zeros(len(points), header=header)
            own = (
                np.ascontiguousarray(points.array).view(np.uint8).reshape(-1, points.array.itemsize)
            )
            wider.array.view(np.uint8).reshape(-1, wider.array.itemsize)[:, : own.shape[1]] = own
            for name in values:
                wider.array[name] = values[name]
            writer.write_points(wider)
        if header.evlrs:
            writer.write_evlrs(header.evlrs)


def _with_fields(header: Any, added: Mapping[str, Any]) -> Any:
    import laspy

    header = copy.deepcopy(header)
    # COPC's index holds the places of the chunks in the old file.
    for records in filter(None, (header.vlrs, header.evlrs)):
        records[:] = [record for record in records if record.user_id != "copc"]
    fields = header.point_format.dimensions
    for name in added:
        if (
            name in header.point_format.standard_dimension_names
            or len(name.encode()) > _LONGEST_NAME
        ):
            raise ValueError(f"A further field of a LAS file cannot be named {name!r}. Rename it.")
    names = names_beside([field.name for field in fields], added, warns=True)
    fields[:] = [field._replace(name=name) for field, name in zip(fields, names, strict=True)]
    types = {name: np.uint8 if own.dtype == bool else own.dtype for name, own in added.items()}
    earlier = [
        own for record in header.vlrs.get("ExtraBytesVlr") for own in record.extra_bytes_structs
    ]
    header.add_extra_dims([laspy.ExtraBytesParams(name, types[name]) for name in added])
    # laspy describes all the fields anew, and forgets their no-data values.
    described = header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs
    for at, own in enumerate(earlier):
        own.name, described[at] = described[at].name, own
    return header
