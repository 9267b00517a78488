"""Runs `estimate` on two published deep networks, through one library, against the CPU."""

import functools
import itertools

import numpy as np

import deep
import rectigauss as rg
from devices import Absent, Device

from .bench import Bench, milliseconds

# Of each network: the points, and how many of them the CPU computes too. The batch of globalemu is
# more than cuSOLVER factorises at once.
_SIZES = {"globalemu": (40_000, 64), "vcas": (512, 8)}
_MOST_STATED_ERRORS = 6


def run(bench: Bench) -> None:
    if not (bench.options.networks / "plain").is_dir():
        raise Absent(f"{bench.options.networks} does not hold the networks; see --networks")
    dtypes = ["float32"] if bench.simulated else ["float32", "float64"]
    devices = [bench.device(bench.options.library, dtype) for dtype in dtypes]
    for device, name in itertools.product(devices, _SIZES):
        with bench.attempt(f"{name} in {device.dtype}"):
            _estimate(bench, device, name)


def _estimate(bench: Bench, device: Device, name: str) -> None:
    count, checked = _SIZES[name]
    count = bench.size(count, rehearsal=1)
    tolerance = 0.05 if bench.simulated else 1e-3
    model, points, std = deep.problem(bench.options.networks, name, 0.01, count, seed=0)
    points = points.astype(device.dtype).astype(np.float64)
    estimate = functools.partial(rg.estimate, model, tolerance=tolerance)
    call = functools.partial(estimate, device.put(points), std=device.put(std))
    out = call()
    found = rg.Estimate(*(x if x is None else device.get(x) for x in out))
    expected = estimate(points[:checked], std=std, seed=1)
    # A mean is also rounded to the dtype, and the contract allows 1e-5 std beside the error.
    slack = 1e-5 * expected.std + 4 * np.finfo(device.dtype).eps * abs(expected.mean)
    for field in ("mean", "std"):
        difference = abs(getattr(found, field)[:checked] - getattr(expected, field))
        errors = getattr(found, f"{field}_error")[:checked], getattr(expected, f"{field}_error")
        worst = (difference / (np.hypot(*errors) + slack)).max()
        what = f"{name} in {device.dtype}: {field} less the CPU's, in stated errors"
        bench.check(what, worst, _MOST_STATED_ERRORS)
    seconds = bench.seconds(device, call, samples=1)
    print(
        f"{count:,} points at 1 %: {milliseconds(seconds)}, {found.draws.mean():,.0f} draws a "
        f"point, {100 * found.converged.mean():.1f} % converged"
    )
