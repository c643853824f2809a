"""Run the notebooks, and save them with their outputs."""

import base64
import io
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image


def with_a_palette(png: str) -> str:
    """The same picture in a third of the bytes."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    image.quantize(255, Image.Quantize.MAXCOVERAGE).save(out := io.BytesIO(), "png", optimize=True)
    return base64.b64encode(out.getvalue()).decode()


def is_timing(output: dict) -> bool:
    """How long a fit or a worker's exit took tells only how busy the machine was."""
    text = output.get("text") or output.get("data", {}).get("text/plain", "")
    return text.startswith("Done in ") or "Worker process still alive" in text


for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
    notebook = NotebookClient(nbformat.read(path, 4), record_timing=False).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if not is_timing(output)]
        for output in cell.outputs:
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_a_palette(output.data["image/png"])
    nbformat.write(notebook, path)
