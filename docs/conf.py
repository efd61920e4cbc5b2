"""Sphinx's settings, for `make docs`.

The pages are plain Markdown, to be read in the repository too. So nothing in them is for Sphinx:
the contents come from the README's table of pages, and the reference from `__all__`.
"""

import inspect
import json
import re
import shutil
from pathlib import Path

import spatialpp as spp

REFERENCE = Path(__file__).parent / "api"  # written anew by each build
PINNED = json.loads((Path(__file__).parents[1] / "tests/promises/surface.json").read_text())

project, release = "spatialpp", spp.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
smartquotes_action = "D"  # only dashes, since quotes in docstrings are Python's
python_use_unqualified_type_names = True
default_role = "code"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"spatialpp {release}"
html_show_copyright = html_copy_source = False

# Their constructors are internal, so they are shown without arguments.
RESULTS = {
    "BacktestResult",
    "Cases",
    "FieldStream",
    "Fit",
    "Forecast",
    "Inspection",
    "Runs",
    "Verification",
}
# Of these classes, and of their subclasses, only the attributes that a test pins are public.
PUBLIC_MEMBERS = {
    cls: ", ".join(name.removeprefix(path) for name in PINNED if name.startswith(path))
    for cls, path in [
        (spp.Method, "spp.Method."),
        (spp.Wrapper, "spp.Wrapper."),
        (spp.Cases, "spp.Cases."),
        (spp.dependence.Runs, "spp.dependence.Runs."),
        (spp.distributions.Distribution, "spp.distributions.Distribution."),
    ]
}


def entry(name, thing):
    """Return the directive that documents a function, a class or a constant."""
    if not inspect.isclass(thing):
        return f".. auto{'function' if callable(thing) else 'data'}:: {name}\n"
    if name in RESULTS:
        name += "()"
    if thing in PUBLIC_MEMBERS:
        return f".. autoclass:: {name}\n   :members: {PUBLIC_MEMBERS[thing]}\n"
    if issubclass(
        thing,
        (Exception, spp.dependence.GaussianCopula, spp.dependence.Reordering, *PUBLIC_MEMBERS),
    ):
        return f".. autoclass:: {name}\n"
    return f".. autoclass:: {name}\n   :members:\n   :inherited-members: tuple\n"


def heading(thing):
    """Return the page on which a name of the top level stands."""
    if not inspect.isclass(thing):
        return "Functions"
    if issubclass(thing, Exception):
        return "Errors"
    return "Methods" if issubclass(thing, spp.Method) else "Fits, forecasts and results"


def write_reference():
    """Write a page for each kind of top-level name and each subpackage, and return their names."""
    kinds = "Functions", "Methods", "Fits, forecasts and results", "Errors"
    pages = {kind: (spp, []) for kind in kinds}
    for name in spp.__all__:
        thing = getattr(spp, name)
        if inspect.ismodule(thing):
            pages[thing.__name__] = thing, thing.__all__
        elif name != "__version__":
            pages[heading(thing)][1].append(name)
    shutil.rmtree(REFERENCE, ignore_errors=True)
    REFERENCE.mkdir()
    stems = [re.sub(r"\W+", "-", title.lower()) for title in pages]
    for stem, (title, (module, names)) in zip(stems, pages.items(), strict=True):
        opening = "currentmodule" if module is spp else "automodule"
        parts = [
            f"{title}\n{'=' * len(title)}\n",
            f".. {opening}:: {module.__name__}\n",
            ".. autosummary::\n   :nosignatures:\n\n" + "".join(f"   {name}\n" for name in names),
            *(entry(name, getattr(module, name)) for name in names),
        ]
        (REFERENCE / f"{stem}.rst").write_text("\n".join(parts), "utf-8")
    return stems


def add_contents(app, page, source):
    """Append Sphinx's tables of contents to the README and to the reference's first page."""
    if page == "docs/api":
        pages = "\n".join(f"api/{stem}" for stem in REFERENCE_PAGES)
        source[0] += f"\n```{{toctree}}\n:maxdepth: 1\n{pages}\n```\n"
    if page == root_doc:
        for group in source[0].partition("## Documentation")[2].split("| **")[1:]:
            rows = re.findall(r"\| \[(.+?)\]\((docs/\S+)\.md\)", group)
            pages = "\n".join(f"{title} <{path}>" for title, path in rows)
            caption = group.partition("**")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"


def add_index(app, error):
    """Make the README the page that a browser opens first."""
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    """Connect the steps above."""
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)


REFERENCE_PAGES = write_reference()
