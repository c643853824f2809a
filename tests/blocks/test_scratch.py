"""The next fit removes the scratch of a killed process, and no other."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import pytest

import dask_hclust as dh
from dask_hclust.blocks import journal, scratch
from tests.shapes import make


@pytest.fixture
def process():
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as started:
        yield started
        started.kill()


def folder_of(process):
    """As that process would have made it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "getpid", lambda: process.pid)
        folder = scratch.Folder()
    folder.remove.detach()
    folder.directory.write("left", [b"."])
    return Path(folder.directory.path)


@pytest.mark.skipif(sys.platform == "win32", reason="has no user ids")
def test_only_a_dead_process_of_this_user_and_host_loses_its_folder(tmp_path, process, monkeypatch):
    def fit():
        dh.core_distances(da.from_array(make("blobs", 100, 2)))

    with dask.config.set({"temporary-directory": str(tmp_path)}):
        here = folder_of(process)
        with monkeypatch.context() as patch:
            patch.setattr(scratch, "this_host", lambda: "0" * 12)
            elsewhere = folder_of(process)
        fit()
        assert here.exists()
        process.kill()
        process.wait()
        with monkeypatch.context() as patch:
            patch.setattr(os, "getuid", lambda: here.stat().st_uid + 1)
            journal.reclaim_scratch()
        assert here.exists()
        fit()
    assert list(tmp_path.iterdir()) == [elsewhere]
