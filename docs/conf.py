"""The manual as a site: sphinx-build -W docs site"""

from typing import Any

project = "neuroctl"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "neuroctl"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_param = False


def _is_skipped(_app: Any, _kind: str, name: str, _member: Any, skipped: bool, _options: Any) -> bool:
    return skipped or name.startswith("model_")  # pydantic's own


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_skipped)
