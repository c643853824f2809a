"""The library's messages in the command's terms: flags for parameters, and no calls of Python."""

import ast
import json
import re
import shlex
from typing import Any

_FLAGS = {"columns": "--column", "variables": "--keep", "storage_options": "--storage-option"}
_FLAGS |= {"metric_params": "--metric-param"}
# Also ordinary words, so they name a parameter only before an equals sign.
_WORDS = "columns|variables|metric|overwrite|resolution|store|scale|by"
_NAMES = (
    r"(?:min|max)_cluster_size|min_samples|cluster_selection_\w+|allow_single_cluster"
    r"|(?<!, )sample_weight|feature_dim|n_threads|memory_limit|mst_on|storage_options"
    r"|metric_params|boxsize|n_clusters"
)
_QUOTED = r"""'[^']*'|"[^"]*\""""
_VALUE = rf"\[(?:{_QUOTED}|[^\]])*\]|{_QUOTED}|-?\d+(?:\.\d+)?|True|None"
# Quoted text is the user's own, and is matched only to be left alone.
_TERM = re.compile(
    rf"(?<![^\s(\[])(?:{_QUOTED}|(?P<name>{_NAMES}|(?:{_WORDS})(?==)|(?<=[Ss]et )resolution"
    r"|variables(?= has '))"
    rf"(?![\w/-]|\.\w)(?:=(?P<value>{_VALUE})?)?)"
)
_READ_OPTIONS = re.compile(r"read_options=(\{.*?\})")
_REMEDIES = {
    r"metric_params=\{'V': .*": "--metric-param 'V=[...]'.",
    r"scale=\{'([^']*)': '(\w+)'\}": r"--scale '\1=\2'",
    r"scale=frame\[features\]\.std\(\)": "--scale NAME=DIVISOR",
    r"(?<=cannot be combined with )by\b": "--by",
    r"; or pass a function of two rows": "",
    r" Here select\(\) does[^.]*\.": "",
    r"If it is one point, .*on a Series\.": "If each value is a point, pass feature_dim=[].",
    r"'auto', None, a number": "'auto', 'none', a number",
    r" Dask turns vectors into text[^.]*\.convert[^.]*\.": "",
    r", and Dask or Zarr input\. Start a Client and pass such input": ". Pass --scheduler local",
    r"(?<=which defaults to min_cluster_size) in hdbscan": "",
    r"Rename it first, for example with \.rename\(.*\)\.": "Rename it in the input.",
    r"Give it exactly those, for example with \S+": "Choose a variable that has exactly those.",
    r"(?<![\w-])read_options(?!=)": "--read-option",
    r", or open it in Python with .* and pass the points": "",
    r",? (or )?(open (it|them) in Python|and pass the object)[^.]*(\.open_mfdataset)?": "",
}


def one_line(message: str) -> str:
    message = " ".join(message.split())
    for python, plain in _REMEDIES.items():
        message = re.sub(python, plain, message)
    return _READ_OPTIONS.sub(_as_read_flags, _TERM.sub(_as_flag, message))


def _as_read_flags(options: re.Match[str]) -> str:
    try:
        entries = ast.literal_eval(options[1]).items()
    except (ValueError, SyntaxError, AttributeError):
        return f"--read-option {options[1]}"
    pairs = (
        f"{key}={value if str(value).isprintable() else json.dumps(value)}"
        for key, value in entries
    )
    return " ".join(f"--read-option {shlex.quote(pair)}" for pair in pairs)


def advice_line(result: Any) -> str:
    """What `result.hclust` says to try, if anything."""
    from dask_hclust.query.overview import advice, take_census

    return one_line(" ".join(advice(result, take_census(result))))


def _as_flag(term: re.Match[str]) -> str:
    if (name := term["name"]) is None:
        return term[0]
    flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
    try:
        value = ast.literal_eval(term["value"] or "True")
    except (ValueError, SyntaxError):
        return f"{flag} {term['value']}"
    if value is True or value == [...]:
        return flag
    values = (value or [""]) if isinstance(value, list) else ["none" if value is None else value]
    return " ".join(f"{flag} {shlex.quote(str(each))}" for each in values)
