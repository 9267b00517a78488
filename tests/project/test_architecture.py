"""Imports point one way, with no cycle. Those inside functions count too."""

import ast
import graphlib
import importlib.util

import pytest

from libraries import ROOT

SOURCE = ROOT / "src"
LEVELS = {
    "_core": 0,
    "_engines": 1,
    "_libraries": 2,
    "_sampler": 3,
    "_arguments": 4,
    "_readers": 6,
    "_tables": 6,
    "__init__": 7,
    "_cli": 8,
    "__main__": 9,
}
PUBLIC_NAMES = 5
ARRAY_LIBRARIES = {"numpy", "jax", "torch", "cupy", "dask"}


def imports(source):
    """What each module imports. `from package import name` means the submodule, if there is one."""
    paths = {
        ".".join(path.relative_to(source).with_suffix("").parts).removesuffix(".__init__"): path
        for path in source.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        package, found = ".".join(path.relative_to(source).parts[:-1]), set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names = (f"{base}.{alias.name}" for alias in node.names)
                found |= {name if name in paths else base for name in names}
        graph[module] = found
    return graph


def folder(module):
    return [*module.split("."), "__init__"][1]


def level(module):
    """The sampler's call.py is the part that its public calls share, so it stands with them."""
    is_public = module == "rectigauss._sampler.call"
    return PUBLIC_NAMES if is_public else LEVELS.get(folder(module), PUBLIC_NAMES)


def test_there_is_no_import_cycle():
    order = list(graphlib.TopologicalSorter(imports(SOURCE)).static_order())
    assert order.index("rectigauss._core.ops") < order.index("rectigauss._cli")


def test_a_cycle_through_a_function_would_be_seen(tmp_path):
    (tmp_path / "pack").mkdir()
    (tmp_path / "pack" / "a.py").write_text("from .b import f")
    (tmp_path / "pack" / "b.py").write_text("def f():\n    from . import a")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(tmp_path)).prepare()


def test_imports_point_one_way():
    for module, targets in imports(SOURCE).items():
        for target in (name for name in targets if name.startswith("rectigauss")):
            assert level(module) >= level(target), f"{module} imports {target}"
            assert {folder(module), folder(target)} != {"_readers", "_tables"}


@pytest.mark.parametrize(("place", "allowed"), [("_core", set()), ("_engines", {"numpy"})])
def test_the_core_and_the_engines_import_no_other_array_library(place, allowed):
    found = [names for module, names in imports(SOURCE).items() if folder(module) == place]
    assert {name.partition(".")[0] for name in set().union(*found)} & ARRAY_LIBRARIES == allowed
