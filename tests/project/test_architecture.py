"""The layout of the package. Imports point one way, and those inside functions count too."""

import ast
import collections
import graphlib
import importlib.util
import inspect
import re

import pytest

import rectigauss as rg
from libraries import ROOT
from rectigauss._arguments import stages

SOURCE = ROOT / "src"
PACKAGE = SOURCE / "rectigauss"
LEVELS = {
    "_core": 0,
    "_engines": 1,
    "_libraries": 2,
    "_sampler": 3,
    "_arguments": 4,
    "_folding": 5,
    "_model": 5,
    "_results": 5,
    "_calls": 6,
    "_readers": 6,
    "_tables": 6,
    "__init__": 8,
    "_cli": 9,
    "__main__": 10,
}
PUBLIC_CALLS = 7
STAGES = ["read", "align", "convert", "check", "batch"]
ARRAY_LIBRARIES = {"numpy", "jax", "torch", "cupy", "dask"}


def imports(source):
    """What each module imports. `from package import name` means the submodule, if there is one."""
    paths = {
        ".".join(path.relative_to(source).with_suffix("").parts).removesuffix(".__init__"): path
        for path in source.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        package = ".".join(path.relative_to(source).parts[:-1])
        found = set()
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
    return LEVELS.get(folder(module), PUBLIC_CALLS)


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


def test_the_top_of_the_package_has_one_file_for_each_public_call():
    calls = [name for name in rg.__all__ if inspect.isfunction(getattr(rg, name))]
    files = {path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "__main__"}
    assert files == {f"_{name}" for name in calls}
    for name in calls:
        assert getattr(rg, name).__module__ == f"rectigauss._{name}"


def repeated(names):
    return [name for name, count in collections.Counter(names).items() if count > 1]


def test_no_two_classes_of_the_package_share_a_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
    classes = [x for tree in trees for x in ast.walk(tree) if isinstance(x, ast.ClassDef)]
    assert len(classes) > 100
    assert repeated(x.name.lstrip("_") for x in classes) == []


def test_no_two_classes_of_the_kernels_share_a_name():
    sources = [x for x in (ROOT / "kernels").rglob("*") if x.suffix in (".h", ".cpp", ".cu")]
    definition = re.compile(r"^ *(?:struct|class|enum) (\w+)(?: : [^{;]+)? \{", re.M)
    # A file may define a class once for each instruction set.
    names = [name for x in sources for name in set(definition.findall(x.read_text("utf-8")))]
    assert len(names) > 100
    assert repeated(names) == []


def test_an_argument_passes_each_stage_once_and_in_order(monkeypatch):
    entries = {
        "read": "read_uncertainty",
        "align": "aligned",
        "convert": "in_units",
        "check": "with_checked_shapes",
        "batch": "batch_of",
    }
    passed = []

    def watched(stage, function):
        assert function.__module__.startswith(f"rectigauss._arguments.{stage}.")
        return lambda *arguments: (passed.append(stage), function(*arguments))[1]

    for stage, name in entries.items():
        monkeypatch.setattr(stages, name, watched(stage, getattr(stages, name)))
    model = rg.MLP([([[1.0], [2.0]], [0.0]), ([[1.0]], [0.0])], input_names=["a", "b"])
    result = rg.propagate(model, {"b": 5.0, "a": 10.0}, std={"a": "1%", "b": 0.0})
    assert result.std == pytest.approx([0.1])
    assert passed == STAGES
