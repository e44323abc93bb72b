"""Imports go down the list of packages in docs/architecture.md, and the solvers' core has no circles."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
CORE = "solvers", "objectives", "driver", "programs"


def imports():
    """For each module, the modules of the library that it imports, also inside functions."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "jaxtucker").rglob("*.py")
    }
    found = {}
    for module, path in files.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        pairs = [(f"{node.module}.{alias.name}", node.module) for node in nodes for alias in node.names]
        found[module] = {inner if inner in files else outer for inner, outer in pairs} & files.keys()
    del found["jaxtucker"]
    return found


def package(module):
    return [*module.split("."), ""][1]


def test_imports_go_down_the_documented_list():
    table = (ROOT / "docs/architecture.md").read_text().split("|---|---|\n")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)`", line.split("|")[1]) for line in table.splitlines()]
    depth = {name: i for i, names in enumerate(rows) for name in names}

    def level(module):
        return len(rows) if package(module).startswith("_") else depth[package(module)]

    upward = [(a, b) for a, used in imports().items() for b in used if level(b) < level(a)]
    assert upward == []


def test_no_files_of_the_core_import_each_other_in_a_circle():
    graph = {module: used for module, used in imports().items() if package(module) in CORE}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("jaxtucker.solvers.state") < order.index("jaxtucker.solvers.minimize")


def test_each_stage_of_complete_imports_only_from_those_before_it():
    stages = [
        "basics",
        *re.findall(r"^\| \d\. \w+ \| `(\w+)/`", (ROOT / "docs/architecture.md").read_text(), re.M),
    ]

    def stage(module):
        return [*module.split("."), "", ""][2] if package(module) == "completion" else ""

    pairs = {(stage(a), stage(b)) for a, used in imports().items() for b in used}
    inside = [(stages.index(a), stages.index(b)) for a, b in pairs if a not in ("", "complete") and b]
    assert len(stages) == 8 and inside and all(b <= a for a, b in inside)
