"""What it takes to run the CUDA kernels: NVRTC's build of them, the extras, and CuPy's version."""

import re
import tomllib
import types

import numpy as np
import pytest
from packaging.requirements import Requirement

import libraries
import nvrtc
from rectigauss._engines.cuda import module
from rectigauss._libraries.cupy import CupyLibrary

COMPILERS = {nvrtc.release(path): path for path in nvrtc.installed()}
# The releases and the dtypes share the architectures between them. Those that are slow in float64
# take float32. CUDA 13 has dropped the V100, which is sm_70.
FOR_CUDA_12 = [(70, "float64"), (80, "float64"), (80, "float32")]
FOR_CUDA_13 = [(75, "float32"), (90, "float64"), (120, "float32")]
TARGETS = [
    (release, architecture, np.dtype(dtype))
    for release in COMPILERS
    for architecture, dtype in (FOR_CUDA_12 if release.startswith("12.") else FOR_CUDA_13)
]


@pytest.mark.nvrtc
@pytest.mark.parametrize(("release", "architecture", "dtype"), TARGETS or [(None,) * 3], ids=str)
@pytest.mark.slow
def test_every_kernel_compiles_without_a_spill(dtype, release, architecture):
    compiler = COMPILERS.get(release) or libraries.missing("NVRTC is not installed")
    names = module.kernels_in(dtype)
    kernels = {name: nvrtc.build(compiler, name, dtype, architecture) for name in names}
    assert {name for name, kernel in kernels.items() if kernel.spilled_bytes} == set()
    # In float32 it serves the checks, the sums over inputs or points, and the constants and
    # 1 - |rho| of a smooth activation.
    may_use_double = {"validity", "contraction"}
    may_use_double |= {name for name in names if "network" in name or "Smooth" in name}
    uses_double = {name for name, x in kernels.items() if re.search(r"^\t.*\.f64", x.ptx, re.M)}
    assert uses_double == (set(kernels) if dtype == np.float64 else may_use_double)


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
