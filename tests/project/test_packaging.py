"""Each way to install gives a working package, in a clean environment outside the checkout."""

import os
import subprocess
import sys
import tarfile
import venv
from pathlib import Path

import pytest

from libraries import ROOT, missing, need_fused

pytestmark = [pytest.mark.packaging, pytest.mark.slow]
REQUIRED = "RECTIGAUSS_REQUIRE_KERNELS"


def run(*command, folder, **environment):
    # What is tested is that the files are all there, so build one instruction set, unoptimised.
    defines = "CMAKE_CXX_FLAGS_RELEASE=-O0;IS_X86_64=OFF"
    environment = {**os.environ, "SKBUILD_CMAKE_DEFINE": defines, **environment}
    environment.pop("PYTHONPATH", None)
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def wheel_from_the_sdist(folder):
    """Build both in the folder, unless DIST_FOLDER names one in which CI has built them."""
    if built := os.environ.get("DIST_FOLDER"):
        folder = Path(built)
    else:
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT, folder=folder)
    (sdist,) = folder.glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        assert not [name for name in archive.getnames() if name.endswith(".so")]
    (wheel,) = folder.glob("*.whl")
    return wheel


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """The interpreter of a new environment. It only ever gets the package and its dependencies."""
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder)
    return folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


@pytest.fixture
def install(python, tmp_path):
    """A function that installs from a source, runs the README's example, and returns the `info`."""
    pip = sys.executable, "-m", "pip", "--python", python

    def install(source, kernel, **environment):
        run(*pip, "install", "--no-compile", source, folder=tmp_path, **environment)
        job = ROOT / "tests/helpers/installed.py", ROOT / "README.md", kernel
        run(python, "-P", *job, folder=tmp_path, PATH=str(python.parent))  # It has no compiler.
        return run(python.with_name("rectigauss"), "info", folder=tmp_path)

    yield install
    run(*pip, "uninstall", "--yes", "rectigauss", folder=tmp_path)


def test_a_wheel_from_the_sdist_has_the_fused_kernel(install, tmp_path):
    need_fused()
    info = install(wheel_from_the_sdist(tmp_path), "fused")
    assert "kernel: fused" in info
    assert "jax: not installed" in info


def test_from_git_without_a_compiler(install):
    if not (ROOT / ".git").exists():
        missing("this is not a git checkout")
    lack = {"CC": "/absent/cc", "CXX": "/absent/c++", REQUIRED: "0"}
    assert "kernel: portable" in install(f"git+{ROOT.as_uri()}", "portable", **lack)


def test_without_any_tool(install):
    lack = {"PATH": "", "CXX": "", REQUIRED: "0"}
    assert "kernel: portable" in install(ROOT, "portable", **lack)


def test_a_build_that_fails_halfway(install, tmp_path):
    broken = {"CXXFLAGS": "-Dnamespace=broken -Wfatal-errors", REQUIRED: "0"}
    assert "kernel: portable" in install(ROOT, "portable", **broken)
    with pytest.raises(AssertionError, match="error: .*broken"):
        run(sys.executable, "-m", "pip", "wheel", ROOT, folder=tmp_path, **broken | {REQUIRED: "1"})
