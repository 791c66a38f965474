"""Sphinx settings. The reference is made from the docstrings, and the gallery from ``examples/``."""

import ast
import inspect
import shutil
from pathlib import Path

import stochfem

DOCS = Path(__file__).parent
GENERATED = DOCS / "generated"

project = "stochfem"
release = stochfem.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
html_theme = "furo"
html_title = f"stochfem {release}"
html_show_copyright = False
html_show_sourcelink = False


def _write(name: str, *paragraphs: str) -> None:
    (GENERATED / f"{name}.md").write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8")


def _contents(prefix: str, *options: str) -> str:
    return "\n".join(["```{toctree}", ":glob:", *options, "", f"{prefix}-*", "```"])


def _write_reference() -> None:
    rows = ["| Name | What it is |", "|---|---|"]
    for name in sorted(stochfem.__all__, key=str.lower):
        thing = getattr(stochfem, name)
        directive = f".. autofunction:: stochfem.{name}"
        if inspect.isclass(thing):
            inherited = "object, Mapping, BaseException, ValueError, RuntimeError"
            directive = f".. autoclass:: stochfem.{name}\n   :members:\n   :inherited-members: {inherited}"
        _write(f"api-{name}", f"# {name}", f"```{{eval-rst}}\n{directive}\n```")
        summary = " ".join(inspect.getdoc(thing).split("\n\n")[0].split()).replace("|", r"\|")
        rows.append(f"| [`{name}`](api-{name}.md) | {summary} |")
    note = "In the examples, `np` is NumPy and `sf` is stochfem."
    _write("reference", "# Reference", note, "\n".join(rows), _contents("api", ":hidden:"))


def _write_gallery() -> None:
    cards = []
    for script in sorted((DOCS.parent / "examples").glob("*.py")):
        name = script.stem
        summary = ast.get_docstring(ast.parse(script.read_text(encoding="utf-8"))).split("\n\n")[0]
        title = name.replace("_", " ").capitalize()
        pictures = [f"![{title}](../images/{name}.png)"] * (DOCS / "images" / f"{name}.png").exists()
        code = f"```{{literalinclude}} ../../examples/{script.name}\n```"
        _write(f"example-{name}", f"# {title}", summary, *pictures, f"`python examples/{script.name}`", code)
        cards += [f"## [{title}](example-{name}.md)", summary, *pictures]
    _write("gallery", "# Gallery", *cards, _contents("example", ":hidden:"))


shutil.rmtree(GENERATED, ignore_errors=True)
GENERATED.mkdir()
_write_reference()
_write_gallery()
