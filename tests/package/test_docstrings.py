"""Every public name has a docstring of its own, and every function an example that runs."""

import ast
import doctest
import inspect
import re
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from .interface import public

CLASSES = {name: value for name, value in public().items() if inspect.isclass(value)}
FUNCTIONS = {
    name: value for name, value in public().items() if callable(value) and name not in CLASSES
}


def _written(value):
    """The docstring in the source: `__doc__` may be inherited, or made up from the fields."""
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]) or ""


def _section(function, title):
    found = re.search(rf"(?m)^{title}:\n((?:    .*\n|\n)+)", _written(function) + "\n")
    return found[1] if found else ""


def test_every_public_name_has_a_written_docstring():
    assert [name for name, value in (CLASSES | FUNCTIONS).items() if not _written(value)] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_its_result_and_an_example(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    documented = re.findall(r"(?m)^    \**(\w+): \S", _section(function, "Args"))
    assert sorted(documented) == sorted(signature.parameters)
    assert _section(function, "Returns") or signature.return_annotation in (None, "None")
    assert f"jk.{name}(" in _section(function, "Example")


_WITH_EXAMPLES = {name: v for name, v in (CLASSES | FUNCTIONS).items() if ">>>" in _written(v)}


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")  # the studies are too small to trust
@pytest.mark.parametrize("name", sorted(_WITH_EXAMPLES, key=lambda name: name == "clear_caches"))
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"jk": jk, "jax": jax, "jnp": jnp, "np": np}
    example = doctest.DocTestParser().get_doctest(_written(public()[name]), scope, name, None, 0)
    report = []
    jax.config.update("jax_enable_x64", False)  # as a reader has it, in every thread
    try:
        failed, _ = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert not failed, "".join(report)
