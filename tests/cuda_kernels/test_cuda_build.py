"""What it takes to run the CUDA kernels: NVRTC's build of them, the extras, and CuPy's version."""

import re
import tomllib
import types

import numpy as np
import pytest
from packaging.requirements import Requirement

import libraries
from rectigauss._engines.cuda import module
from rectigauss._libraries.cupy import CupyLibrary


def nvrtc_compile(ctype, architecture):
    """The PTX, the registers and the spilled bytes of each kernel."""
    nvrtc, names = libraries.need("cupy").cuda.nvrtc, module.kernel_names(ctype)
    program = nvrtc.createProgram(module.source(), "driver.cu", [], [])
    try:
        for name in names.values():
            nvrtc.addNameExpression(program, name)
        options = [*module.OPTIONS, f"-arch=sm_{architecture}", "-ftz=true", "--ptxas-options=-v"]
        nvrtc.compileProgram(program, options)
        log, ptx, found = nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode(), {}
        for key, name in names.items():
            lowered = nvrtc.getLoweredName(program, name)
            report = log.split(f"Function properties for {lowered}")[1]
            spilled = re.search(r"(\d+) bytes spill stores, (\d+) bytes spill loads", report)
            found[key] = types.SimpleNamespace(
                ptx=ptx.split(f".entry {lowered}")[1].partition(".entry")[0],
                registers=int(re.search(r"Used (\d+) registers", report)[1]),
                spilled=sum(map(int, spilled.groups())),
            )
        return found
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.nvrtc
@pytest.mark.parametrize("architecture", [75, 80, 90])
@pytest.mark.parametrize("ctype", ["float", "double"])
@pytest.mark.slow
def test_every_kernel_compiles_without_a_spill(ctype, architecture):
    kernels = nvrtc_compile(ctype, architecture)
    print({name: kernel.registers for name, kernel in kernels.items()})
    assert {kernel.spilled for kernel in kernels.values()} == {0}
    # In float32, only the checks, the sums of a first layer and a smooth pair's 1 - |rho| need it.
    may_use_double = {"validity", "network Kinks", "network Smooth", "moments Smooth"}
    uses_double = {name for name, x in kernels.items() if re.search(r"^\t.*\.f64", x.ptx, re.M)}
    assert uses_double == (set(kernels) if ctype == "double" else may_use_double)


def test_no_extra_brings_cupy_unasked_and_those_for_it_bring_the_toolkit():
    project = tomllib.loads((libraries.ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]

    def cupys(texts):
        found = []
        for x in map(Requirement, texts):
            if x.name == "rectigauss":
                found += [item for extra in x.extras for item in cupys(extras[extra])]
            elif x.name.startswith("cupy"):
                found.append((x.name, x.extras))
        return found

    assert not cupys(project["dependencies"])
    assert {name: cupys(texts) for name, texts in extras.items() if cupys(texts)} == {
        "cupy": [("cupy-cuda13x", {"ctk"})],
        "cupy-cuda12": [("cupy-cuda12x", {"ctk"})],
        "simulator": [("cupy-cuda13x", set())],
    }


def test_a_cupy_that_is_too_old():
    with pytest.raises(ImportError, match=r"needs CuPy 14 or later, and this is CuPy 13\.6\.0"):
        CupyLibrary(types.SimpleNamespace(__version__="13.6.0"), np)


def test_the_report_for_a_gpu(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(libraries.ROOT / "benchmarks")
    write, path = libraries.need("gpu_report").write_report, tmp_path / "report.md"
    good, bad = ("Good", ["-c", "print(6 * 7)"]), ("Bad", ["-c", "raise OSError('no device')"])
    assert write([good, bad, good], path) == ["Bad"]
    assert re.findall(r"## .*|42|OSError: .*", path.read_text()) == [
        *("## Good: passed", "42"),
        *("## Bad: failed with status 1", "OSError: no device"),
        *("## Good: passed", "42"),
    ]
    assert write([bad, good], path) == ["Bad"]
    assert "Good" not in path.read_text()
