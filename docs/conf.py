"""How Sphinx makes the manual's site, for ``make docs``."""

from typing import Any

import pyomo_rto

project = "pyomo-rto"
release = pyomo_rto.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "pyomo-rto"
html_show_copyright = False
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "imported-members": True}
autodoc_typehints = "none"  # the docstrings say what each argument is
napoleon_google_docstring = False
# Both sections become plain lists, in which one entry may describe several names.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False


def _data_class(thing: Any) -> Any:
    """Pyomo generates a block's class. The docstring and the methods are its data class's."""
    return getattr(thing, "_ComponentDataClass", None) if isinstance(thing, type) else None


def _describe_blocks(app: Any, source_name: str, source: list[str]) -> None:
    """Fill in the page of the blocks from ``pyomo_rto.blocks.__all__``."""
    if source_name != "reference/blocks":
        return
    for name in pyomo_rto.blocks.__all__:
        data = _data_class(getattr(pyomo_rto.blocks, name)) or getattr(pyomo_rto.blocks, name)
        source[0] += f"\n{name}\n{'-' * len(name)}\n\n"
        source[0] += f".. autoclass:: {data.__module__}::{data.__name__}()\n"


def setup(app: Any) -> None:
    """Connect the hook."""
    app.connect("source-read", _describe_blocks)
