"""Sphinx's settings. The source folder is the repository's root, so links work on GitHub too."""

from importlib import metadata

project, release = "ecgjax", metadata.version("ecgjax")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md"]
exclude_patterns = [".*", "site"]
html_theme = "furo"

myst_heading_anchors = 3
smartquotes = False
default_role = "code"
autodoc_mock_imports = ["torch"]
autodoc_typehints = "none"  # the docstrings give the shapes in words
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "special-members": "__call__, __getitem__"}
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

NAVIGATION = {
    "Guides": "which-method api tuning evaluation own-methods own-model pytorch files scale",
    "Reference": "reference/*",
    "Methods": "methods/* training papers figures",
    "Development": "architecture execution development ../CHANGELOG",
}


def add_navigation(app, name, source):
    """Append the sidebar's contents to the README, where GitHub would show them as code."""
    if name == root_doc:
        for caption, pages in NAVIGATION.items():
            entries = "\n".join(f"docs/{page}" for page in pages.split())
            options = f":hidden:\n:glob:\n:caption: {caption}"
            source[0] += f"\n```{{toctree}}\n{options}\n\n{entries}\n```\n"


def is_generated(app, kind, name, member, skip, options):
    """Skip the descriptions that Python writes for a named tuple's fields."""
    return True if (member.__doc__ or "").startswith("Alias for field number") else None


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-skip-member", is_generated)
