"""Sphinx's settings. ``make docs`` builds the site."""

from prtree import __version__

project, release, copyright = "softforest", __version__, "The softforest developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["templates"]
exclude_patterns = ["templates"]
myst_heading_anchors = 3
autodoc_typehints, toc_object_entries_show_parents = "none", "hide"
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_rtype = False, True, False

html_theme, html_title = "pydata_sphinx_theme", f"softforest {release}"
html_show_sourcelink = False
html_sidebars = {page: [] for page in ("index", "tutorial", "benchmarks", "changelog")}
html_theme_options = {"header_links_before_dropdown": 6, "navbar_align": "left"}


def _skip_scikit_learns(app, what, name, member, skip, options):
    """Leave out inherited methods, which scikit-learn documents."""
    module = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return skip or not module.startswith(("prtree", "softforest"))


def setup(app):
    """Connect the filter."""
    app.connect("autodoc-skip-member", _skip_scikit_learns)
