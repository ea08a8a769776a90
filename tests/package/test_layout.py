"""What keeps the code easy to find one's way in."""

import ast
import collections
import re

from ..support.processes import ROOT

MOST_FILES = 14  # about a dozen, beside `__init__.py`


def _sources(top):
    return [path for path in (ROOT / top).rglob("*.py") if path.name != "__init__.py"]


def test_a_folder_can_be_taken_in_at_a_glance():
    counts = collections.Counter(path.parent for path in _sources("jaxenkf") + _sources("tests"))
    crowded = {str(folder.relative_to(ROOT)): n for folder, n in counts.items() if n > MOST_FILES}
    assert crowded == {}


def test_tests_lie_in_the_packages_folders():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    floors = {folder.parts[0] for folder in folders if folder.parts}
    strays = {floor for floor in floors if not (ROOT / "jaxenkf" / floor).is_dir()}
    assert strays == {"package"}


def _annotations(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if annotation := getattr(node, "annotation", None) or getattr(node, "returns", None):
            yield annotation


def _holds_any(annotation):
    return "Any" in re.findall(r"\w+", ast.unparse(annotation))


def test_few_annotations_say_nothing():
    found = [(path, each) for path in _sources("jaxenkf") for each in _annotations(path)]
    vague = collections.Counter(
        str(path.relative_to(ROOT)) for path, annotation in found if _holds_any(annotation)
    )
    assert vague.total() <= 0.05 * len(found), vague.most_common(20)
