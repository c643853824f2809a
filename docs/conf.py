"""The settings of the site, which `make docs` builds."""

from pathlib import Path
from typing import Any

project = html_title = "dask_hclust"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

html_theme = "furo"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
nb_execution_mode = "off"  # the notebooks are committed with their outputs
myst_heading_anchors = 3  # the same anchors as the Markdown has in the repository

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
maximum_signature_line_length = 80
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
strip_signature_backslash = True  # keeps the last character of names such as labels_


def setup(app: Any) -> None:
    """Sphinx takes pages only from this folder, so it gets copies of the notebooks."""
    copies = Path(app.srcdir, "notebooks")
    copies.mkdir(exist_ok=True)
    for path in Path(app.srcdir, "..", "notebooks").glob("*.ipynb"):
        (copies / path.name).write_bytes(path.read_bytes().replace(b"](../docs/", b"](../"))

    def link_to_copies(_app: Any, _page: str, source: list[str]) -> None:
        source[0] = source[0].replace("](../notebooks/", "](notebooks/")

    app.connect("source-read", link_to_copies)
