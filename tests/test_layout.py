"""The source stays easy to find one's way in."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("rtfmri", "calibration", "bci_apps", "simulator")
MODULES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8"))
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}
CLASSES = [
    node for module in MODULES.values() for node in module.body if isinstance(node, ast.ClassDef)
]


def test_no_two_classes_share_a_name():
    counts = Counter(node.name.lstrip("_") for node in CLASSES)
    assert len(counts) > 200
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_module_and_every_class_that_others_may_use_has_a_docstring():
    assert [path for path, module in MODULES.items() if not ast.get_docstring(module)] == []
    shared = [node for node in CLASSES if not node.name.startswith("_")]
    assert [node.name for node in shared if not ast.get_docstring(node)] == []
