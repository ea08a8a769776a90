"""The filters' files can be read in one order."""

import ast
import graphlib
import importlib.util

from ..support.processes import ROOT


def test_no_files_import_each_other_in_a_circle():
    imports = {}
    for path in ROOT.glob("jaxenkf/filters/**/*.py"):
        *package, name = path.relative_to(ROOT).with_suffix("").parts
        imports[".".join([*package, name])] = {
            importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(package))
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
        }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("jaxenkf.filters.schemes") < order.index("jaxenkf.filters.cycle")
