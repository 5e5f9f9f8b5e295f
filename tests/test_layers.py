"""The package keeps the structure that its manual describes."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torch_hbq"
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def nodes(path, kind):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def imports(path):
    """The package's modules that a file imports, if only for type checkers or on demand."""
    return {
        whole if (whole := f"{node.module}.{alias.name}") in FILES else node.module
        for node in nodes(path, ast.ImportFrom)
        for alias in node.names
        if node.module in FILES
    }


def test_imports_point_down_the_manuals_table():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("## Layers")[1].split("\n## ")[0], re.MULTILINE)
    level = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    inner = {name: path for name, path in FILES.items() if "." in name and "__" not in name}
    assert set(level) == {name.split(".")[1] for name in inner}
    upwards = [
        (name, other)
        for name, path in inner.items()
        for other in imports(path) - {"torch_hbq"}
        if level[other.split(".")[1]] < level[name.split(".")[1]]
    ]
    assert upwards == []


def test_there_is_no_circle_of_imports():
    graph = {name: imports(path) - {name} for name, path in FILES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)


def test_one_package_changes_the_partition():
    callers = {
        path.parent
        for path in FILES.values()
        if any(node.attr == "branch" for node in nodes(path, ast.Attribute))
    }
    assert callers == {PACKAGE / "run" / "cuts"}
