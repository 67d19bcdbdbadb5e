"""What import-linter does not see: circles between files, and private names that leave theirs."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parent.parent


def trees(folder, package):
    """By the name of each module in a package, its syntax."""
    found = {}
    for path in (folder / package).rglob("*.py"):
        name = ".".join(path.relative_to(folder).with_suffix("").parts)
        found[name] = ast.parse(path.read_text("utf-8"))
    return found


TREES = trees(ROOT, "fastkm") | trees(ROOT / "kernels", "_fastkm_kernels")
OF_NUMBA = {"_cache", "_cache_file", "_data_name", "_source_stamp", "_load_overload"}
OF_NUMBA |= {"_reduce", "_rebuild", "_rebuild_env", "_unique_ids", "_overload_func"}
"""The caches of kernels and of equations work through these, and their tests watch them."""
OF_NAMED_TUPLES = {"_replace", "_asdict", "_getframe", "_make", "_fields", "_field_defaults"}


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
        strays += [(name, x) for x in private - own - OF_NAMED_TUPLES - OF_NUMBA]
    assert strays == []
