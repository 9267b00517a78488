"""Each way to install gives a working package, in a clean environment outside the checkout."""

import os
import subprocess
import sys
import tarfile
import venv

import pytest

from libraries import ROOT, missing, need_fused

pytestmark = [pytest.mark.packaging, pytest.mark.slow]

JOB = """
import importlib.resources, math, rectigauss as rg
from rectigauss._engines.cuda import module
model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])
out = rg.propagate(model, [[0.0]] * 1000, std=1, kernel="{}")
assert abs(out.var - (1 - 2 / math.pi)).max() < 1e-14
assert "__global__" in module.source()
assert importlib.resources.files(rg).joinpath("py.typed").is_file()
"""


def run(*command, folder, **environment):
    # What is tested is that the files are all there, so build one instruction set, unoptimised.
    defines = "CMAKE_CXX_FLAGS_RELEASE=-O0;IS_X86_64=OFF"
    environment = {**os.environ, "SKBUILD_CMAKE_DEFINE": defines, **environment}
    environment.pop("PYTHONPATH", None)
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def build(kind, folder):
    run(
        sys.executable, "-m", "build", f"--{kind}", "--outdir", folder / "dist", ROOT, folder=folder
    )
    (path,) = (folder / "dist").iterdir()
    return path


def install(source, folder, kernel, **environment):
    """Runs the main job in a new environment, and returns what `rectigauss info` says there."""
    venv.create(folder / "env")
    python = folder / "env" / "bin" / "python"
    pip = sys.executable, "-m", "pip", "--python", python
    run(*pip, "install", "--no-compile", source, folder=folder, **environment)
    run(python, "-c", JOB.format(kernel), folder=folder)
    return run(python.with_name("rectigauss"), "info", folder=folder)


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_with_the_fused_kernel(kind, tmp_path):
    need_fused()
    if kind == "git" and not (ROOT / ".git").exists():
        missing("this is not a git checkout")
    source = f"git+{ROOT.as_uri()}" if kind == "git" else build(kind, tmp_path)
    if kind == "sdist":
        with tarfile.open(source) as archive:
            assert not [name for name in archive.getnames() if name.endswith(".so")]
    info = install(source, tmp_path, "fused")
    assert "kernel: fused" in info
    assert "jax: not installed" in info


def test_without_a_compiler(tmp_path):
    assert "kernel: portable" in install(ROOT, tmp_path, "auto", CC="/absent/cc", CXX="/absent/c++")
