"""The kernels for 64-bit ARM, cross-compiled and run under qemu-user."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from libraries import ROOT, missing
from rectigauss._engines import cpu_sampler

pytestmark = pytest.mark.slow
COMPILER, EMULATOR = "aarch64-linux-gnu-g++", "qemu-aarch64"


def test_values_gradients_and_estimates(tmp_path, rng):
    if not (shutil.which(COMPILER) and shutil.which(EMULATOR)):
        missing(f"{COMPILER} or {EMULATOR} is not installed")
    sources = (
        "tests/helpers/native/driver.cpp",
        "kernels/cpu/target.cpp",
        "kernels/cpu/base/team.cpp",
        "kernels/cpu/sampler/quantiles.cpp",
    )
    flags = (
        "-std=c++17 -O2 -static -pthread -fno-math-errno -DRG_TARGET=rg_arm -DRG_KERNELS=portable"
    )
    subprocess.run(
        [COMPILER, *flags.split(), *sources, "-o", tmp_path / "driver"], cwd=ROOT, check=True
    )
    for p in (7, 70):  # points along the lanes, and units
        (a, c), last = truth.network(rng, 2, p, 2).layers
        mean, cov, step = (
            rng.normal(size=(5, 2)),
            truth.covariances(rng, 5, 2),
            1e-6 * rng.normal(size=a.shape),
        )
        numbers = [5, 2, p, 2, *np.concatenate([a, c, *last, mean, cov], axis=None)]
        numbers += cpu_sampler.scrambles(2, 0).ravel().tolist()
        text = subprocess.check_output(
            [EMULATOR, tmp_path / "driver"], input=" ".join(map(str, numbers)), text=True
        )
        for name, line in zip(("relu", "tanh"), text.splitlines(), strict=True):
            found, sampled, errors = np.split(np.array(line.split(), float), [-20, -10])
            here, up, down = (
                rg.propagate(rg.MLP([(x, c), last], name), mean, cov, kernel="portable").cov
                for x in (a, a + step, a - step)
            )
            assert_allclose(found[: here.size], here.ravel(), rtol=0, atol=1e-13 * here.max())
            assert_allclose(found[here.size :] @ step.ravel(), (up - down).sum() / 2, rtol=1e-6)
            exact = rg.propagate(rg.MLP([(a, c), last], name), mean, cov)
            assert (errors <= 1e-3 * exact.std.ravel()).all()
            assert (abs(sampled - exact.mean.ravel()) <= 4 * errors + 1e-5).all()
