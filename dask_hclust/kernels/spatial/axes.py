"""The few directions along which points of many features vary most.

They only speed up a filter, so they need not be the best ones, nor the same on every machine.
"""

from typing import NamedTuple

import numpy as np

_STAGES = 8, 16, 32, 64, 128
SAMPLE, FEWEST_POINTS = 2048, 2048


class Axes(NamedTuple):
    directions: np.ndarray  # (feature, axis): orthonormal, the strongest first
    stages: np.ndarray  # ascending numbers of axes, after each of which a filter should look


def no_axes(n_features: int) -> Axes:
    return Axes(np.empty((n_features, 0)), np.empty(0, np.int64))


def principal_axes(sample: np.ndarray) -> Axes:
    """From centred points. There are none unless a few axes hold most of their spread."""
    n_features = sample.shape[1]
    stages = np.array([stage for stage in _STAGES if 3 * stage <= 2 * min(sample.shape)], np.int64)
    lengths = np.linalg.norm(sample, axis=1, keepdims=True)
    if not len(stages) or not (usual := np.median(lengths)):
        return no_axes(n_features)
    sample = sample / np.maximum(lengths, usual)  # or one outlier would take an axis
    fitted, held_out = np.delete(sample, slice(None, None, 8), axis=0), sample[::8]
    directions = _strongest(fitted, stages[-1])
    spread = np.square(held_out @ directions).sum(axis=0).cumsum()[stages - 1]
    left = 1 - spread / max(np.square(held_out).sum(), 1e-300)
    pays = np.flatnonzero((left < 0.5) & (left < 0.8 * np.append(1, left[:-1])))
    if not len(pays) or not _is_orthonormal(directions):
        return no_axes(n_features)
    return Axes(directions[:, : stages[pays[-1]]], stages[: pays[-1] + 1])


def _strongest(points: np.ndarray, count: int) -> np.ndarray:
    """By two steps of subspace iteration, whose cost is linear in the features."""
    points = (points / np.abs(points).max(initial=1e-300)).astype(np.float32)
    basis = points[:: max(len(points) // (count + 16), 1)][: count + 16].T
    basis = np.linalg.qr(points.T @ (points @ basis))[0]
    basis = np.linalg.qr((points.T @ (points @ basis)).astype(np.float64))[0]
    projected = points @ basis.astype(np.float32)
    spread = (projected.T @ projected).astype(np.float64)
    return basis @ np.linalg.eigh(spread)[1][:, : -count - 1 : -1]


def _is_orthonormal(directions: np.ndarray) -> bool:
    """To the precision on which the floors rely."""
    return bool(np.abs(directions.T @ directions - np.eye(directions.shape[1])).max() < 1e-13)
