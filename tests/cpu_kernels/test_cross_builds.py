"""The kernels for other machines, built by our own CMake rules, and run under qemu-user or Wine."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from libraries import ROOT, missing, need_fused
from rectigauss._sampler import fused

pytestmark = pytest.mark.slow
NATIVE = ROOT / "tests/helpers/native"
MINGW = "x86_64-w64-mingw32-g++-posix"


def tool(name):
    return shutil.which(name) or missing(f"{name} is not installed")


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build(folder, **settings):
    """Build one instruction set, unoptimised. The native builds test the rest."""
    settings |= dict(RECTIGAUSS_AVX2_ONLY="ON")
    defines = (f"-D{name}={value}" for name, value in settings.items())
    output(tool("cmake"), "-S", NATIVE, "-B", folder, "-DCMAKE_BUILD_TYPE=None", *defines)
    output("cmake", "--build", folder)


def check(rng, sets, *command, **options):
    for p in (7, 70):  # points along the lanes, and units
        (a, c), last = truth.network(rng, 2, p, 2).layers
        mean = rng.normal(size=(5, 2))
        cov = truth.covariances(rng, 5, 2)
        step = 1e-6 * rng.normal(size=a.shape)
        numbers = [5, 2, p, 2, *np.concatenate([a, c, *last, mean, cov], axis=None)]
        numbers += fused.scrambles(2, 0).ravel().tolist()
        text = output(*command, input=" ".join(map(str, numbers)), **options)
        lines = [line.split() for line in text.splitlines()]
        assert [x[:2] for x in lines] == [[x, name] for x in sets for name in ("relu", "tanh")]
        for _, name, *values in lines:
            found, sampled, errors = np.split(np.array(values, float), [-20, -10])
            here, up, down = (
                rg.propagate(rg.MLP([(x, c), last], name), mean, cov, kernel="portable")
                for x in (a, a + step, a - step)
            )
            covs, slopes = np.split(found, [here.cov.size])
            assert_allclose(covs, here.cov.ravel(), rtol=0, atol=1e-13 * here.cov.max())
            assert_allclose(slopes @ step.ravel(), (up.cov - down.cov).sum() / 2, rtol=1e-6)
            assert (errors <= 1e-3 * here.std.ravel()).all()
            assert (abs(sampled - here.mean.ravel()) <= 4 * errors + 1e-5).all()


def test_arm(tmp_path, rng):
    emulator = tool("qemu-aarch64")
    compiler = tool("aarch64-linux-gnu-g++")
    build(
        tmp_path,
        CMAKE_SYSTEM_NAME="Linux",
        CMAKE_CXX_COMPILER=compiler,
        CMAKE_EXE_LINKER_FLAGS="-static",
    )
    check(rng, ["simd128"], emulator, tmp_path / "driver")


@pytest.fixture(scope="module")
def wine_environment(tmp_path_factory):
    tool("wine")
    prefix = tmp_path_factory.mktemp("wine")
    environment = os.environ | dict(WINEPREFIX=str(prefix), WINEDEBUG="-all")
    environment["WINEDLLOVERRIDES"] = "mscoree,mshtml="  # It then sets up neither .NET nor HTML.
    yield environment
    subprocess.run(["wineserver", "--kill"], env=environment, check=False)
    shutil.rmtree(prefix, ignore_errors=True)


@pytest.fixture
def under_wine(tmp_path, rng, wine_environment):
    """A function that checks the driver that has been built."""
    if "avx2" not in need_fused().native.instruction_sets:
        pytest.skip("this processor has no avx2")
    return lambda: check(rng, ["avx2"], "wine", tmp_path / "driver.exe", env=wine_environment)


def test_mingw(tmp_path, under_wine):
    build(tmp_path, CMAKE_SYSTEM_NAME="Windows", CMAKE_CXX_COMPILER=tool(MINGW))
    under_wine()
    # A misaligned spill crashes only by chance.
    code = output(tool("x86_64-w64-mingw32-objdump"), "-d", tmp_path / "driver.exe")
    assert re.search(r"vmovup[sd] .*%ymm", code)
    assert not re.search(
        r"vmov(ap[sd]|dqa\d*) .*%[yz]mm.*\(|vmov(ap[sd]|dqa\d*) .*\(.*%[yz]mm", code
    )


def test_clang_cl(tmp_path, under_wine, monkeypatch):
    """For Microsoft's ABI. native/msvc says what stands in for Microsoft's own library.

    The tools lie where Visual Studio has them, and the build must find them there. It has no mt.
    """
    folder = tmp_path / "Microsoft Visual Studio/2022/BuildTools/VC/Tools/Llvm/x64/bin"
    folder.mkdir(parents=True)
    for name in ("clang-cl", "lld-link", "llvm-lib", "llvm-rc"):
        (folder / name).symlink_to(tool(name.removesuffix("-cl")))
    monkeypatch.setenv("ProgramFiles", str(tmp_path))
    monkeypatch.delenv("CXX", raising=False)
    own, system = (
        Path(output(tool(MINGW), f"-print-file-name={name}").strip()).resolve().parent
        for name in ("libstdc++.a", "libucrtbase.a")
    )
    headers = own / "include/c++", own / "include/c++/x86_64-w64-mingw32", system.parent / "include"
    flags = (
        "--target=x86_64-pc-windows-msvc /EHsc /GR- /GS- /U_MSC_VER -fno-ms-compatibility "
        "/clang:-fgnuc-version=12 /D__MINGW32__ /D__MINGW64__ /D_UCRT"
    )
    # CMake must see _MSC_VER to know the compiler, so the flags come later, from a file.
    flags = " ".join([*flags.split(), *(f"/imsvc{x}" for x in (NATIVE / "msvc", *headers))])
    (later := tmp_path / "flags.cmake").write_text(
        f'set(CMAKE_CXX_FLAGS "{flags}")\n'
        "add_link_options(/nodefaultlib /alternatename:__chkstk=___chkstk_ms)"
    )
    # MinGW's import library leaves out the functions that it has its own versions of.
    (more := tmp_path / "more.def").write_text(
        "LIBRARY ucrtbase.dll\nEXPORTS ceil exp ldexp pow sqrt"
    )
    output(tool("llvm-dlltool"), "-m", "i386:x86-64", "-d", more, "-l", more.with_suffix(".lib"))
    libraries = system / "libucrtbase.a", system / "libkernel32.a", own / "libgcc.a", "more.lib"
    build(
        tmp_path,
        CMAKE_SYSTEM_NAME="Windows",
        CMAKE_FIND_USE_SYSTEM_ENVIRONMENT_PATH="OFF",
        CMAKE_FIND_USE_CMAKE_SYSTEM_PATH="OFF",
        CMAKE_MAKE_PROGRAM=tool("make"),
        CMAKE_MT="absent",
        CMAKE_TRY_COMPILE_TARGET_TYPE="STATIC_LIBRARY",
        MORE_SETTINGS=later,
        CMAKE_CXX_STANDARD_LIBRARIES=" ".join(map(str, libraries)),
        MORE_SOURCES=NATIVE / "msvc/runtime.cpp",
    )
    cache = (tmp_path / "CMakeCache.txt").read_text()
    for variable in ("CMAKE_RC_COMPILER", "CMAKE_LINKER", "CMAKE_AR"):
        assert re.search(f"^{variable}:[A-Z]+={re.escape(str(folder))}", cache, re.M)
    under_wine()
