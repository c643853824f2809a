"""Kernels are loaded only from where no other user can write, and only for this very code."""

import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numba
import pytest

import dask_hclust
from dask_hclust.kernels.runtime import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="has no modes")
choose_folder = cache.cache_folder.__wrapped__


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "first"))
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda _: tmp_path / "second")
    return choose_folder()


@pytest.mark.parametrize(("which", "mode"), [(".", 0o770), (".", 0o707), ("..", 0o777)])
def test_a_folder_that_others_can_write_is_passed_over(folder, tmp_path, which, mode):
    assert folder.is_relative_to(tmp_path / "first")
    (folder / which).chmod(mode)
    assert choose_folder().parent == tmp_path / "second"


def test_a_file_that_others_own_or_can_write_is_not_loaded(folder, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: folder)
    monkeypatch.setattr(cache, "known_folders", lambda: [folder])
    (files := cache.KernelFiles("kernel")).save("variant", pickle.dumps("code"))
    assert files.load("variant") == "code"
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
        patch.setattr(cache, "_SUPERUSER", folder.stat().st_uid + 2)
        assert files.load("variant") is None
    next(folder.iterdir()).chmod(0o666)
    assert files.load("variant") is None


def test_what_the_superuser_compiled_serves_a_user_who_can_write_nowhere(folder, monkeypatch):
    monkeypatch.setattr(cache, "_SUPERUSER", builder := os.geteuid())
    monkeypatch.setattr(cache, "cache_folder", lambda: folder)
    (files := cache.KernelFiles("kernel")).save("variant", pickle.dumps("code"))
    monkeypatch.setattr(os, "geteuid", lambda: builder + 1)
    monkeypatch.setattr(cache, "cache_folder", lambda: None)
    monkeypatch.setattr(cache, "known_folders", cache.known_folders.__wrapped__)
    assert files.load("variant") == "code"
    folder.chmod(0o775)
    assert files.load("variant") is None


@pytest.mark.slow
def test_a_zipped_install_is_keyed_on_its_code(tmp_path):
    package = Path(dask_hclust.__file__).parent
    with zipfile.ZipFile(zipped := tmp_path / "release.zip", "w") as archive:
        for file in package.rglob("*.py"):
            archive.write(file, file.relative_to(package.parent))
    code = (
        "from dask_hclust.kernels.runtime import cache; print(cache.code_digest(), cache.__file__)"
    )
    environment = os.environ | {"PYTHONPATH": str(zipped)}
    command = [sys.executable, "-c", code]
    printed = subprocess.check_output(command, env=environment, cwd=tmp_path, text=True)
    assert printed.startswith(f"{cache.code_digest()} {zipped}")
