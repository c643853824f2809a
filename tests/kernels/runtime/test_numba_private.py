"""What we rely on in Numba's internals. If one of these fails, the cap on Numba must not rise."""

import collections
import contextlib
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba import njit

import dask_hclust
from dask_hclust.kernels.runtime.jit import inline
from dask_hclust.kernels.runtime.numba_private import compile_kernel

Pair = collections.namedtuple("Pair", ["values", "number"])


class ShelfInMemory:
    def __init__(self):
        self.saved, self.claimed = {}, []

    def claim(self, variant):
        self.claimed.append(variant)
        return contextlib.nullcontext()

    def load(self, variant):
        return pickle.loads(self.saved[variant]) if variant in self.saved else None

    def save(self, variant, pickled):
        self.saved[variant] = pickled


def halve(value):
    return value / 2


def test_a_kernel_is_claimed_saved_and_loaded_for_each_signature():
    shelf = ShelfInMemory()
    first, second = compile_kernel(halve, shelf), compile_kernel(halve, shelf)
    assert (first(3), first(5.0)) == (1.5, 2.5)
    assert shelf.claimed == list(shelf.saved)[1::2]  # each after its bitcode
    assert len(shelf.saved) == 4
    assert second(7) == 3.5
    assert (len(second.stats.cache_hits), len(second.stats.cache_misses)) == (1, 0)


def test_only_kernels_pass_named_tuples_whole():
    """Code that others compile, and may have cached, must keep Numba's own convention."""
    pair, total = Pair(np.ones(3), 2), inline(lambda pair: pair.values[0] + pair.number)
    assert compile_kernel(lambda pair: total(pair), ShelfInMemory())(pair) == 3
    plain = njit(lambda pair: pair.number)
    assert plain(pair) == 2
    assert "arg.pair.1" in plain.inspect_llvm(plain.signatures[0])


def test_a_negative_index_does_not_count_from_the_end():
    item = inline(lambda array, index: array[index])
    call, tail = njit(lambda array, index: item(array, index)), np.arange(5.0)[2:]
    if numba.config.BOUNDSCHECK:
        with pytest.raises(IndexError):
            call(tail, -1)
    else:
        assert call(tail, -1) == 1


def test_reference_counting_is_switched_off():
    allocate = inline(lambda: np.empty(3).size)
    with pytest.raises(numba.NumbaError, match="NRT required"):
        njit(lambda: allocate())()


def test_no_other_module_reaches_into_numba():
    sources = Path(dask_hclust.__file__).parent.rglob("*.py")
    reaching = [s.name for s in sources if re.search(r"numba\.(core|np|cpython)", s.read_text())]
    assert reaching == ["numba_private.py"]


@pytest.mark.slow
def test_disabling_the_compiler_is_refused_by_name():
    code = "import dask_hclust; print('imported'); dask_hclust.emst([[0.0], [1.0]])"
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert run.stdout.split() == [b"imported"]
    assert b"RuntimeError: dask_hclust cannot run with NUMBA_DISABLE_JIT=1" in run.stderr
