"""The package's floors, and what importing it does."""

import ast
import importlib.util

from ..support.processes import ROOT, finish, start

FLOORS = [
    "base", "numerics", "replicates", "records", "models", "filters", "runs", "studies", "tuning",
    "plot", "cli",
]  # fmt: skip


def _floors_imported_by(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (f"{name}.".split(".")[1] for name in names if name.startswith("jaxenkf"))


def test_a_floor_imports_only_from_floors_below():
    paths = list(ROOT.glob("jaxenkf/*/**/*.py"))
    assert {path.relative_to(ROOT).parts[1] for path in paths} == set(FLOORS)
    for path in paths:
        allowed = FLOORS[: FLOORS.index(path.relative_to(ROOT).parts[1]) + 1]
        assert set(_floors_imported_by(path)) <= set(allowed), path


def test_the_reference_shares_no_code_with_what_it_checks():
    assert list(_floors_imported_by(ROOT / "jaxenkf/reference.py")) == []


def test_importing_changes_no_setting_and_loads_nothing_optional():
    code = """
import os, sys, jax, equinox, optax
before = dict(jax.config.values), dict(os.environ)
import jaxenkf
assert (dict(jax.config.values), dict(os.environ)) == before
assert not {"pandas", "xarray", "matplotlib"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused if a backend has started
print(jax.device_count("cpu"))
"""
    assert finish(start("-c", code))[0].strip() == "3"
