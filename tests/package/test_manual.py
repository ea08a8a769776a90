"""The manual's links and formulas work on a repository's page. `mkdocs build` checks the site."""

import json
import re

import pytest

import jaxenkf as jk

from ..support.processes import ROOT

DOCS, NOTEBOOKS = sorted(ROOT.glob("docs/*.md")), sorted(ROOT.glob("notebooks/*.ipynb"))
each_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *DOCS, *NOTEBOOKS], ids=lambda p: p.name
)


def _prose(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
        text = "\n\n".join("".join(cell["source"]) for cell in cells)
    return re.sub(r"(?ms)^ *```.*?^ *```", "", text)


def _without_code(page):
    return re.sub(r"`[^`]*`", "code", _prose(page))


def _anchors(page):
    """As GitHub makes them of headings."""
    headings = re.findall(r"(?m)^#+ (.*)$", _prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def _links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", _without_code(page)):
        file, _, anchor = link.partition("#")
        yield link, (page.parent / file).resolve() if file else page, anchor


@each_page
def test_links_lead_somewhere_in_the_repository_and_on_the_site(page):
    for link, target, anchor in _links(page):
        assert not link.startswith("/"), link
        assert target.is_file(), link
        assert not anchor or anchor in _anchors(target), link
        on_the_site = target.is_relative_to(ROOT / "docs") or target in NOTEBOOKS
        assert on_the_site or page.name == "README.md", link


def test_the_overview_leads_to_every_page_and_notebook():
    linked = {target for _, target, _ in _links(ROOT / "docs/index.md")}
    assert [page.name for page in DOCS + NOTEBOOKS if page not in linked] == ["index.md"]


@each_page
def test_markdown_leaves_the_formulas_alone(page):
    """GitHub reads a formula as Markdown first, so it drops the backslash of `\\,` or `\\{`."""
    text = _without_code(page)
    assert text.count("$") % 2 == 0
    formulas = [
        display or inline for display, inline in re.findall(r"\$\$([^$]+)\$\$|\$([^$]+)\$", text)
    ]
    assert [
        formula for formula in formulas if re.search(r"\\[^A-Za-z ]|\\operatorname", formula)
    ] == []


def test_every_public_name_is_in_one_table_of_the_reference():
    names = [name for name in jk.__all__ if name != "__version__"]
    last_columns = re.findall(r"(?m)[^|\n]*\|$", _prose(ROOT / "docs/api.md"))
    listed = re.findall(r"`(\w+)`", " ".join(last_columns))
    assert [name for name in names if listed.count(name) != 1] == []
    assert [name for name in listed if not hasattr(jk, name)] == []
