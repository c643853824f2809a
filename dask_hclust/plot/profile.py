"""A reachability plot of any length, as a few figures for each stretch of its positions."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.blocks.columns import Arrays, Columns, Each, each, overlaps
from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.result.in_blocks import in_blocks
from dask_hclust.result.read import read_labels

Among = Literal["all", "finite", "clustered"]  # the last are finite too

_MOST_SAMPLED = 10_000


class Peaks(NamedTuple):
    """The first highest bar of each stretch. The height is -inf where no bar counts."""

    positions: np.ndarray
    heights: np.ndarray
    labels: np.ndarray


class Sampled(NamedTuple):
    step: int
    labels: np.ndarray


@dataclass(frozen=True)
class Profile:
    columns: Columns  # by position: "rows", "bars" and, if the result has clusters, "labels"

    @property
    def length(self) -> int:
        return len(self.columns["rows"])

    @property
    def _starts(self) -> Each:
        return self.columns["rows"].starts

    def rows(self) -> np.ndarray:
        return self._at("rows", np.arange(self.length))

    def sampled_labels(self) -> Sampled | None:
        if "labels" not in self.columns:
            return None
        step = self.length // _MOST_SAMPLED + 1
        return Sampled(step, self._at("labels", np.arange(0, self.length, step)))

    def peaks(self, bounds: np.ndarray, among: Among) -> Peaks:
        peaks = Peaks(bounds[:-1].copy(), *(np.full(len(bounds) - 1, v) for v in (-np.inf, NOISE)))
        for found in each(_peaks, self._starts, self.columns, bounds, among):
            for stretch, (position, height, label) in found.items():
                if height > peaks.heights[stretch]:
                    peaks.positions[stretch], peaks.heights[stretch] = position, height
                    peaks.labels[stretch] = label
        return peaks

    def majorities(self, bounds: np.ndarray) -> np.ndarray:
        """The label of over half of each stretch, or -1. Clusters are runs: it is the middle's."""
        if "labels" not in self.columns:
            return np.full(len(bounds) - 1, NOISE)
        middles = self._at("labels", (bounds[:-1] + bounds[1:]) // 2)
        agreeing = sum(each(_agreeing, self._starts, self.columns["labels"], bounds, middles))
        return np.where(2 * agreeing > np.diff(bounds), middles, NOISE)

    def _at(self, name: str, positions: np.ndarray) -> np.ndarray:
        return np.concatenate(each(_values_at, self._starts, self.columns[name], positions))


@contextlib.contextmanager
def open_profile(result: xr.Dataset) -> Iterator[Profile]:
    with in_blocks(result) as held:
        ordering, bars = held.read("ordering", "reachability").values()
        rows, labels = held.hold(ordering), read_labels(result, held.is_large)
        by_row = {"bars": bars} | ({} if labels is None else {"labels": labels})
        yield Profile(held.by_position(rows, by_row) | {"rows": rows})


def _stretches(bounds: np.ndarray, first: int, length: int) -> Iterator[tuple[int, slice]]:
    """Each stretch that a block has some of, and which part of the block that is."""
    for stretch, cut in overlaps(bounds, max(first, bounds[0]), min(first + length, bounds[-1])):
        offset = bounds[stretch] - first
        yield stretch, slice(offset + cut.start, offset + cut.stop)


def _peaks(
    first: int, columns: Arrays, bounds: np.ndarray, among: Among
) -> dict[int, tuple[int, float, int]]:
    bars, labels = columns["bars"], columns.get("labels")
    if among != "all":
        bars = np.where(np.isposinf(bars), -np.inf, bars)
    if among == "clustered":
        bars[columns["labels"] < 0] = -np.inf
    found = {}
    for stretch, part in _stretches(bounds, first, len(bars)):
        at = part.start + bars[part].argmax()
        found[stretch] = first + at, bars[at], NOISE if labels is None else labels[at]
    return found


def _agreeing(
    first: int, labels: np.ndarray, bounds: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    counts = np.zeros(len(expected), np.int64)
    for stretch, part in _stretches(bounds, first, len(labels)):
        counts[stretch] = np.count_nonzero(labels[part] == expected[stretch])
    return counts


def _values_at(first: int, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return values[positions[(positions >= first) & (positions < first + len(values))] - first]
