"""The notebooks run from top to bottom, and are kept with small outputs, so that plots show."""

import json
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Run after each notebook: what its text says must be true.
CLAIMS = {
    "1-quick-start": "assert result.sizes['cluster'] == 4 and coarse.sizes['cluster'] == 2",
    "2-zarr-on-a-cluster": "assert result.sizes['cluster'] == 8",
    "3-world-cities": (
        "assert regions.sizes['cluster'] == sweep.n_clusters.sel(min_cluster_size=400) >= 10"
    ),
}

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_every_notebook_is_found():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)


@each_notebook
def test_the_stored_outputs_are_whole_small_and_of_no_machine(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert path.stat().st_size < 400_000
    outputs = [output for cell in cells for output in cell.outputs]
    pictures = [output.get("data", {}).pop("image/png", None) for output in outputs]
    assert any(pictures)
    assert not re.search(r"(?i:warning)|Error|Compiling|://|(?<![\w<])/\w+/", json.dumps(outputs))


@pytest.mark.slow
@each_notebook
def test_runs_without_warnings(path, tmp_path, monkeypatch):
    spec = tmp_path / "kernels" / "under-test" / "kernel.json"
    spec.parent.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec.write_text(json.dumps({"argv": command, "display_name": "test", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))

    NotebookClient(notebook, kernel_name="under-test", timeout=600).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for cell in notebook.cells:  # progress leaves one line
        shown = [output.get("data", {}).get("text/plain", "") for output in cell.get("outputs", [])]
        assert sum(text.startswith("Done in") or " s] " in text for text in shown) <= 1
    assert not [output for output in outputs if "\r" in output.get("text", "")]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
