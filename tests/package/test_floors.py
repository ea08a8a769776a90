"""The package's floors, and what importing it does."""

import ast
import graphlib
import importlib.util
import re

from ..support.processes import ROOT, finish, start

FLOORS = [
    "_jax", "base", "numerics", "execution", "records", "models", "filters", "runs", "inversion",
    "studies", "tuning", "plot", "cli",
]  # fmt: skip


def _module(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def _imported_by(path):
    """The package's modules, and the names that are taken from them."""
    package = _module(path).rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [module, *(f"{module}.{alias.name}" for alias in node.names)]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.startswith("jaxenkf"))


def _floors_imported_by(path):
    return (name.split(".")[1] for name in _imported_by(path) if "." in name)


def test_no_files_import_each_other_in_a_circle():
    imports = {_module(path): set(_imported_by(path)) for path in ROOT.glob("jaxenkf/**/*.py")}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("jaxenkf.filters.enkf") < order.index("jaxenkf.filters.cycle")


def test_a_floor_imports_only_from_floors_below():
    paths = list(ROOT.glob("jaxenkf/*/**/*.py"))
    assert {path.relative_to(ROOT).parts[1] for path in paths} == set(FLOORS)
    for path in paths:
        allowed = FLOORS[: FLOORS.index(path.relative_to(ROOT).parts[1]) + 1]
        assert set(_floors_imported_by(path)) <= {*allowed, "reference"}, path


INTERNALS = re.compile(
    r"""\.(eqns|invars|outvars|primitive|aval|consts|co_code|co_consts|co_names)\b"""
    r"""|jax\.(extend|core|_src|interpreters)|from jax import .*\b(core|extend)\b|["']xla_"""
    r"""|import dis\b|\bequations\(|\b(open|inner)_jaxpr|optimization_barrier"""
)


def _lines_with(pattern):
    lines = (
        (path.relative_to(ROOT / "jaxenkf").as_posix(), line)
        for path in ROOT.glob("jaxenkf/**/*.py")
        for line in path.read_text(encoding="utf-8").splitlines()
    )
    return [(name, line) for name, line in lines if re.search(pattern, line)]


def test_one_folder_reads_traces_and_bytecode_and_names_xlas_options():
    assert {name.split("/")[0] for name, _ in _lines_with(INTERNALS)} == {"_jax"}


def test_one_function_chooses_paths_by_the_platform():
    found = {name for name, _ in _lines_with(r'(default_backend\(\)|\.platform) [!=]= "cpu"')}
    # The others ask where arrays and memory lie, which no setting changes.
    assert found == {"_jax/paths.py", "base/memory.py", "execution/compilation.py"}


def test_the_reference_shares_no_code_with_what_it_checks():
    assert list(_floors_imported_by(ROOT / "jaxenkf/reference.py")) == []


def test_importing_changes_no_setting_and_loads_nothing_optional():
    code = """
import os, sys, jax, equinox
before = dict(jax.config.values), dict(os.environ)
import jaxenkf
assert (dict(jax.config.values), dict(os.environ)) == before
assert not {"pandas", "xarray", "matplotlib", "optax", "scipy.special"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused if a backend has started
print(jax.device_count("cpu"))
"""
    assert finish(start("-c", code))[0].strip() == "3"
