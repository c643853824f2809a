"""The library's messages in the command's terms: flags for parameters, and no calls of Python."""

import ast
import json
import re
import shlex
from typing import Any

_FLAGS = {"columns": "--column", "variables": "--keep", "storage_options": "--storage-option"}
_FLAGS |= {"metric_params": "--metric-param", "read_options": "--read-option"}
# Also ordinary words, so they name a parameter only before an equals sign.
_WORDS = "columns|variables|metric|overwrite|resolution|store|scale|by|where|eps"
_NAMES = (
    r"(?:min|max)_cluster_size|min_samples|cluster_selection_\w+|allow_single_cluster"
    r"|(?<!, )sample_weight|feature_dim|n_threads|memory_limit|mst_on|storage_options"
    r"|metric_params|read_options|boxsize|n_clusters"
)
_QUOTED = r"""'[^']*'|"[^"]*\""""
_VALUE = rf"\[(?:{_QUOTED}|[^\]])*\]|{_QUOTED}|-?\d+(?:\.\d+)?(?:e[+-]\d+)?|True|None"
# Quoted text is the user's own, and is matched only to be left alone.
_TERM = re.compile(
    rf"(?<![^\s(\[])(?:{_QUOTED}|(?P<name>{_NAMES}|(?:{_WORDS})(?==)|(?<=[Ss]et )resolution"
    r"|variables(?= has ')|(?<=combined with )by)"
    rf"(?![\w/-]|\.\w)(?:=(?P<value>{_VALUE})?)?)"
)
_MAPPING = re.compile(r"(read_options|metric_params|scale)=(\{.*?\})")
# Advice that the command cannot follow is a sentence of its own, which opens with these words.
_FOR_PYTHON = re.compile(r" In Python, .*?\.(?= [A-Z]|$)")


def one_line(message: str) -> str:
    """The message on one line, with flags for parameters and without advice for Python."""
    message = _FOR_PYTHON.sub("", " ".join(message.split()))
    return _TERM.sub(_as_flag, _MAPPING.sub(_as_pairs, message))


def advice_line(result: Any) -> str:
    """What `result.hclust` says to try, if anything."""
    from dask_hclust.result.advice import advice, take_census

    return one_line(" ".join(advice(result, take_census(result))))


def _flag(name: str) -> str:
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


def _as_pairs(option: re.Match[str]) -> str:
    flag = _flag(option[1])
    try:
        entries = ast.literal_eval(option[2]).items()
    except (ValueError, SyntaxError, AttributeError):
        return f"{flag} {option[2]}"
    pairs = (
        f"{key}={value if str(value).isprintable() else json.dumps(value)}"
        for key, value in entries
    )
    return " ".join(f"{flag} {shlex.quote(pair)}" for pair in pairs)


def _as_flag(term: re.Match[str]) -> str:
    if (name := term["name"]) is None:
        return term[0]
    flag = _flag(name)
    try:
        value = ast.literal_eval(term["value"] or "True")
    except (ValueError, SyntaxError):
        return f"{flag} {term['value']}"
    if value is True or value == [...]:
        return flag
    values = (value or [""]) if isinstance(value, list) else ["none" if value is None else value]
    return " ".join(f"{flag} {shlex.quote(str(each))}" for each in values)
