"""What docs/architecture.md promises of the source, beyond the order that import-linter holds."""

import ast
import re
from collections import Counter
from pathlib import Path

import ngdiag

SOURCE, TESTS = Path(ngdiag.__file__).parent, Path(__file__).parent
PACKAGES = sorted(path.parent.name for path in SOURCE.glob("*/__init__.py"))


def test_no_two_classes_share_a_name():
    modules = (ast.parse(path.read_text(encoding="utf-8")) for path in SOURCE.rglob("*.py"))
    classes = (node for module in modules for node in module.body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_manual_gives_each_package_its_job():
    page = (TESTS.parent / "docs/architecture.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `(\w+)` \|", page, re.M)) == PACKAGES


def test_the_folders_of_tests_are_those_of_the_source():
    def folders(paths, root):
        parts = (path.parent.relative_to(root).parts for path in paths)
        return {"/".join(name.lstrip("_") for name in names) for names in parts}

    tested = folders(TESTS.rglob("test_*.py"), TESTS)
    assert tested - folders(SOURCE.rglob("__init__.py"), SOURCE) == {"interface"}
