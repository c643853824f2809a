"""Warnings that point at the user's own line, however deep they are raised."""

import inspect
import warnings

_PASSED_OVER = ("dask_hclust.", "contextlib")


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
