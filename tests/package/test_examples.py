"""Every example in the README and the docs runs, and so does every notebook, at a small size."""

import re

import jax
import pytest

from ..support.processes import ROOT

pytestmark = pytest.mark.examples

PAGES = {
    path.name: re.findall(r"(?ms)^```python\n(.*?)^```", path.read_text(encoding="utf-8"))
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [name for name, blocks in PAGES.items() if blocks])
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)  # as a reader has it
    try:
        with jax.numpy_rank_promotion("allow"):
            exec(compile("\n".join(PAGES[page]), page, "exec"), {"__name__": "example"})
    finally:
        jax.config.update("jax_enable_x64", True)
    assert not re.search(r"\bnan ±|\d+ of \d+ runs broke", capsys.readouterr().out)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")  # Jupyter's
def test_a_notebook_runs_and_draws_the_figures_that_it_shows(path, tmp_path, monkeypatch):
    nbclient, nbformat = (pytest.importorskip(name) for name in ("nbclient", "nbformat"))
    monkeypatch.setenv("JAXENKF_SIZE", "small")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)

    def figures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    shown = figures()
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures() == shown > 0
