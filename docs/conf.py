"""Settings of the manual's build. The command is in contributing.md."""

import locale
import os
import sys
from dataclasses import fields
from pathlib import Path

import sip_model

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))
# The examples' small matrices gain nothing from threads. NumPy reads this when it is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Sphinx adopts the user's locale, and PySCIPOpt fails to restore C.UTF-8 after it reads a file.
locale.setlocale(locale.LC_NUMERIC, "C")

project = "sip-model"
release = version = sip_model.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "mathml",
    "plain_markdown",
]
# gallery.md stands in for the gallery's own index.
exclude_patterns = ["_build", "_gallery/index.rst"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Quotation marks stay straight, since those in docstrings are Python's.
smartquotes_action = "De"

# In a docstring, `Name` is code, and a link if the reference has that name.
default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "_gallery",
    "backreferences_dir": "_gallery/backreferences",
    "filename_pattern": r"\.py$",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "notebook_extensions": set(),
    "min_reported_time": float("inf"),
    "write_computation_times": False,
    "show_signature": False,
    "thumbnail_size": (600, 400),
}

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False


def show_options(app, kind, name, item, options, signature, annotation):
    """A method's class checks its keywords through a catch-all signature, which hides them."""
    if kind == "class" and item.__module__.startswith("transcriptions.methods."):
        defaults = ", ".join(f"{field.name}={field.default!r}" for field in fields(item))
        return f"({defaults})", None
    return None


def setup(app):
    app.connect("autodoc-process-signature", show_options)
