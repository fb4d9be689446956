"""The rules of docs/architecture.md that a reader relies on."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

from helpers import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "airfl").rglob("*.py")
}
FOLDERS = [
    "theory",
    "phy",
    "scaling",
    "channel",
    "link",
    "schemes",
    "compression",
    "sums",
    "network",
    "flower",
    "lab",
]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("airfl"):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module


def test_imports_have_no_cycle_and_folders_use_only_those_below():
    graph = {name: set(imports(tree)) - {name, "airfl"} for name, tree in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
    rank = {f"airfl.{folder}": place for place, folder in enumerate(FOLDERS)}
    for name, used in graph.items():
        own, *others = (rank.get(".".join(m.split(".")[:2]), -1) for m in (name, *used))
        assert own == -1 or own >= max(others, default=-1), name


def test_no_module_reads_the_private_state_of_another():
    for name, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        attributes = [n for n in nodes if isinstance(n, ast.Attribute)]
        own = {n.attr for n in attributes if getattr(n.value, "id", "") in ("self", "cls")}
        own |= {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        private = {n.attr for n in attributes if n.attr[0] == "_" and n.attr[1] != "_"}
        of_python = {"_exit", "_getframe", "_replace", "_asdict"}
        of_tensors = {"_version", "_backward_hooks"}  # for which torch has no public name
        assert private - own <= of_python | of_tensors, name


def test_no_two_classes_share_a_name():
    nodes = [node for tree in MODULES.values() for node in ast.walk(tree)]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
