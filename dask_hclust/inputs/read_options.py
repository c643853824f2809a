"""`read_options`: the one place that settles what an ambiguous file leaves open."""

from collections.abc import Mapping
from typing import Any

from dask_hclust.options import one_of

ReadOptions = Mapping[str, Any]

TEXT, ZARR = "text files", "Zarr"
_ENTRIES = {
    TEXT: ("encoding", "sep", "decimal", "thousands", "header", "skiprows", "date_format"),
    ZARR: ("absent_chunks", "fill_value"),
}
_CHOICES = {"absent_chunks": ("fill", "missing"), "fill_value": ("number", "missing")}


def options_for(kind: str | None, given: Any, remembered: ReadOptions | None) -> dict[str, Any]:
    """The entries for an input of this kind: those given, or else those that a fit had."""
    own = _ENTRIES.get(kind or "", ())
    if given is None or (isinstance(given, Mapping) and not given):
        return {key: value for key, value in (remembered or {}).items() if key in own}
    if not isinstance(given, Mapping):
        raise TypeError(f"read_options must be a dict, such as {{'sep': ';'}}, not {given!r:.60}.")
    for key, value in given.items():
        if (meant := next((each for each in _ENTRIES if key in _ENTRIES[each]), None)) is None:
            taken = ", ".join(entry for entries in _ENTRIES.values() for entry in entries)
            raise ValueError(f"read_options has {key!r}, but takes only: {taken}.")
        if meant != kind:
            raise ValueError(
                f"read_options has {key!r}, which is for {meant}, and this input is something "
                "else. Leave it out."
            )
        if key in _CHOICES:
            one_of(f"read_options[{key!r}]", value, _CHOICES[key])
    return dict(given)
