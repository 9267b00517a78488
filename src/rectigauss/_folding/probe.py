"""A comparison of what was read with its source, on seeded points at the model's own scale."""

import contextlib
import random
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from .._core.ops import Array
from .._libraries.numpy import NUMPY
from .._model.activations import definition
from .refusals import Unsupported
from .signal import Signal

# The test points have these widths, in units of what enters the first layer.
_WIDTHS = (0.3, 1.0, 5.0)
# Each width gets this many rows. Few layers have this size, so a batch is not mistaken for one.
_ROWS = 7


@contextlib.contextmanager
def unobserved() -> Iterator[None]:
    """Keep the global random state as it is, and silence the warnings of other libraries."""
    states = random.getstate(), np.random.get_state()
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def values(signal: Signal, x: Array) -> Array:
    """Return the signal's entries at the inputs x, (n, m)."""
    layers, activations = signal.layers()
    for activation, (a, c) in zip((None, *activations), layers, strict=True):
        x = (x if activation is None else definition(activation).value(NUMPY, x)) @ a + c
    return x


def softmax(z: Array) -> Array:
    return np.exp(z - np.logaddexp.reduce(z, axis=1, keepdims=True))


def points(signal: Signal) -> Array:
    """Return probe points, (groups, rows, m).

    Three groups lie about the place where the first layer's units are 0, and the last about 0
    itself.
    """
    a, c = signal.layers()[0][0]
    rng = np.random.default_rng(0)
    if not (np.isfinite(a).all() and np.isfinite(c).all()):
        return np.empty((0, _ROWS, len(a)))  # Such weights get an error of their own later.
    size = np.sqrt((a * a).mean(axis=1) * len(a))
    scale = 1 / np.where(size > 0, size, 1.0)
    # A scaler's offset gives all units nearly the same zero. We leave out the units with a far
    # bias, as from a clip, which would drag the centre away.
    near = rng.permutation(np.flatnonzero(abs(c) <= 1e3 * np.median(abs(c))))[:256]
    centre = scale * np.linalg.lstsq((scale[:, None] * a[:, near]).T, -c[near], rcond=1e-6)[0]
    noise = rng.normal(size=(len(_WIDTHS) + 1, _ROWS, len(a)))
    groups = (centre + width * scale * z for width, z in zip(_WIDTHS, noise, strict=False))
    return np.stack([*groups, noise[-1]])


def compare(
    signal: Signal, x: Array, expected: Array, link: Callable[[Array], Array] = np.asarray
) -> None:
    """Raise unless the source's results at the points, in float64, are `link` of the signal."""
    if not x.size:
        return
    flat = x.reshape(-1, x.shape[-1])
    found = link(values(signal, flat))
    if np.size(expected) != found.size:
        raise Unsupported(
            f"it gives {np.size(expected) / len(flat):g} values for a point, where its steps lead "
            f"to {found.shape[1]}"
        )
    # Moving the inputs a little shows how far rounding may move the results.
    moved = flat * (1 + 1e-11 * np.random.default_rng(1).choice([-1, 1], flat.shape))
    shape = (*x.shape[:2], -1)
    noise = abs(link(values(signal, moved)) - found)
    found, noise, expected = (np.reshape(y, shape) for y in (found, noise, expected))
    # Where the source overflows, there is nothing to compare.
    expected = np.where(np.isinf(expected), found, expected)
    extent = np.ptp(np.nan_to_num(expected), axis=1, keepdims=True)
    allowed = 1e-4 * extent + 1e-6 * extent.max(axis=0) + noise.max(axis=1, keepdims=True)
    excess = abs(found - expected) / (allowed + 1e-9 * abs(expected) + 1e-13)
    if not (excess <= 1).all():
        worst = np.unravel_index(np.argmax(excess), excess.shape)
        raise Unsupported(
            f"it gives {expected[worst]:.6g} at a probe point where the steps that could be read "
            f"from it give {found[worst]:.6g}. So it does something more, such as a change in "
            "place to a shared value, a random draw, a branch on the type or labels of its input, "
            "or a use of the whole batch, and that cannot be represented exactly"
        )
