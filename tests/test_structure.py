"""What import-linter does not see: circles between files, and private names that leave theirs."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parent.parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("fastkm/**/*.py")
}
OF_NAMED_TUPLES = {"_replace", "_asdict", "_getframe"}


def test_no_files_import_each_other_in_a_circle():
    graph = {
        name: {
            target
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for target in (node.module, *(f"{node.module}.{each.name}" for each in node.names))
            if target in TREES
        }
        for name, tree in TREES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_private_names_stay_in_their_file():
    strays = []
    for name, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        attributes = [n for n in nodes if isinstance(n, ast.Attribute)]
        own |= {n.attr for n in attributes if getattr(n.value, "id", "") == "self"}
        used = {n.attr for n in attributes} | {n.name for n in nodes if isinstance(n, ast.alias)}
        private = {x for x in used if x[0] == "_" and not x.startswith(("__", "_fastkm"))}
        strays += [(name, x) for x in private - own - OF_NAMED_TUPLES]
    assert strays == []
