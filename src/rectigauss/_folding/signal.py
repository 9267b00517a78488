"""A tensor inside a network, known exactly as an affine function of the last hidden layer.

A reader replays its source on a `Signal` for one sample. Scalers, reshapes and consecutive dense
layers fold together in float64, and an operation that no MLP can represent raises ValueError.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.activations.catalogue import SELU
from .._core.ops import Affine, Array
from .._model.activations import ELU, Choice, LeakyReLU
from .limits import check_shape
from .refusals import unsupported

# We shift a clip's bound to 0 only if it is within this distance, since a far shift costs digits.
_FAR = 1e3
_UFUNCS = dict(
    add="add", subtract="sub", multiply="mul", divide="truediv", matmul="matmul", negative="neg"
)


def real(value: Any) -> Array:
    """Convert a constant of the source to float64."""
    array = np.asarray(value)
    if array.dtype.kind in "cOSU":
        raise ValueError(f"a constant has dtype {array.dtype}; expected real numbers")
    check_shape("a constant", array.shape)
    return array.astype(np.float64)


@dataclass(frozen=True, eq=False)
class _Stage:
    """The inputs or a hidden layer, and the layers that lead to it."""

    width: int
    layers: tuple[Affine, ...] = ()
    activations: tuple[Choice, ...] = ()
    before: "_Stage | None" = None  # the stage that the last of the layers starts from


@dataclass(frozen=True, eq=False)
class Signal:
    """A tensor that depends on the network's input.

    Its entry e is scale[e] * (stage @ base)[index[e]] + offset[e]. A `base` of None is the
    identity.
    """

    stage: _Stage
    base: Array | None
    index: Array
    scale: Array
    offset: Array
    # "softmax" if that was applied. The model can then be read only without it.
    ending: str | None = None

    @classmethod
    def input(cls, shape: Sequence[int]) -> "Signal":
        check_shape("the input", (3, *shape))
        return cls._of(_Stage(math.prod(shape)), None, shape)

    @classmethod
    def _of(cls, stage: _Stage, base: Array | None, shape: Sequence[int]) -> "Signal":
        index = np.arange(math.prod(shape)).reshape(shape)
        return cls(stage, base, index, np.ones(shape), np.zeros(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def ndim(self) -> int:
        return self.index.ndim

    def rearranged(self, move: Callable[[Array], Array]) -> "Signal":
        """Apply a NumPy operation that only moves, repeats or drops entries."""
        index, scale, offset = (np.asarray(move(x)) for x in (self.index, self.scale, self.offset))
        return replace(self, index=index, scale=scale, offset=offset)

    def reshape(self, *shape: Any) -> "Signal":
        return self.rearranged(lambda x: x.reshape(*shape))

    def _refuse_after_softmax(self) -> None:
        if self.ending:
            raise unsupported(f"the {self.ending} before it, which is not the last step,")

    def _broadcast(self, shape: Sequence[int]) -> "Signal":
        self._refuse_after_softmax()
        whole = np.broadcast_shapes(self.shape, shape)
        check_shape("a tensor", whole)
        return self.rearranged(lambda x: np.broadcast_to(x, whole))

    def affine(self) -> Affine:
        """Return the weights and the bias that take the stage to the flattened entries."""
        index = self.index.ravel()
        scale = self.scale.ravel()
        check_shape("a layer", (self.stage.width, index.size))
        if self.base is not None:
            return self.base[:, index] * scale, self.offset.flatten()
        weights = np.zeros((self.stage.width, index.size))
        weights[index, np.arange(index.size)] = scale
        return weights, self.offset.flatten()

    def equals(self, other: "Signal") -> bool:
        """Return whether two signals are the same function of the input, to rounding."""
        if other.stage is not self.stage or (other.shape, other.ending) != (
            self.shape,
            self.ending,
        ):
            return False
        return np.allclose(np.vstack(self.affine()), np.vstack(other.affine()), rtol=1e-12, atol=0)

    def __add__(self, other: Any) -> "Signal":
        if not isinstance(other, Signal):
            x = self._broadcast(np.shape(other))
            return replace(x, offset=x.offset + real(other))
        x, y = _on_one_stage([self._broadcast(other.shape), other._broadcast(self.shape)])
        return Signal._of(x.stage, x.affine()[0] + y.affine()[0], x.shape) + (x.offset + y.offset)

    def __mul__(self, other: Any) -> "Signal":
        if isinstance(other, Signal):
            return self._gating(other) if self.stage.before is other.stage else other._gating(self)
        x = self._broadcast(np.shape(other))
        factor = real(other)
        return replace(x, scale=x.scale * factor, offset=x.offset * factor)

    def over(self, other: "Signal") -> Array | None:
        """Return the constant for each entry by which this is a multiple of `other`, or None."""
        if (self.stage, self.shape) != (other.stage, other.shape):
            return None
        ours = np.vstack(self.affine())
        theirs = np.vstack(other.affine())
        largest = abs(theirs).argmax(axis=0), np.arange(self.index.size)
        ratio = ours[largest] / np.where(theirs[largest] == 0, 1.0, theirs[largest])
        return ratio.reshape(self.shape) if self.equals(other * ratio.reshape(self.shape)) else None

    def _gating(self, other: "Signal") -> "Signal":
        """Recognise SiLU in the product of sigmoid(z) with a multiple of z."""
        bare = self.follows("sigmoid") and not self.offset.any()
        if bare and (ratio := other.over(z := self.entered())) is not None:
            return z.activated("silu") * (ratio * self.scale)
        raise unsupported("a product of two branches")

    def _dividing(self, other: "Signal") -> "Signal":
        """Recognise softsign in the quotient of a multiple of z by one of 1 + |z|."""
        bare = self.follows("abs") and (self.scale * self.offset > 0).all()
        if bare and (ratio := other.over(z := self.entered())) is not None:
            return (z * (self.scale / self.offset)).activated("softsign") * (ratio / self.scale)
        raise unsupported("a quotient of two branches")

    def __truediv__(self, other: Any) -> "Signal":
        if isinstance(other, Signal):
            return other._dividing(self)
        if not (divisor := real(other)).all():
            raise ValueError("it divides by zero")
        x = self._broadcast(divisor.shape)
        return replace(x, scale=x.scale / divisor, offset=x.offset / divisor)

    def __rtruediv__(self, other: Any) -> "Signal":
        raise unsupported("a division by a value that depends on the input")

    def __neg__(self) -> "Signal":
        return self * -1.0

    def __sub__(self, other: Any) -> "Signal":
        return self + (-other if isinstance(other, Signal) else -real(other))

    def __rsub__(self, other: Any) -> "Signal":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> "Signal":
        self._refuse_after_softmax()
        if isinstance(other, Signal):
            raise unsupported("a product of two branches")
        matrix = real(other)
        if matrix.ndim == 1:
            return (self @ matrix[:, None]).rearranged(lambda x: x[..., 0])
        if self.shape[-1:] != matrix.shape[-2:-1] or math.prod(matrix.shape[:-2]) != 1:
            raise ValueError(
                f"weights of shape {matrix.shape} do not fit values of shape {self.shape}"
            )
        offset = self.offset @ matrix
        check_shape("a layer", (self.stage.width, offset.size))
        matrix = matrix.reshape(matrix.shape[-2:])
        columns = []
        for index, scale in zip(
            *(x.reshape(-1, len(matrix)) for x in (self.index, self.scale)), strict=True
        ):
            if self.base is None:
                columns.append(np.zeros((self.stage.width, matrix.shape[1])))
                np.add.at(columns[-1], index, scale[:, None] * matrix)
            else:
                columns.append((self.base[:, index] * scale) @ matrix)
        return Signal._of(self.stage, np.hstack(columns), offset.shape) + offset

    def __rmatmul__(self, other: Any) -> "Signal":
        matrix = real(other)
        if self.ndim == 1:
            return self @ matrix.T
        product = self.rearranged(np.matrix_transpose) @ (matrix.mT if matrix.ndim > 1 else matrix)
        return product.rearranged(np.matrix_transpose) if matrix.ndim > 1 else product

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> "Signal":
        name = _UFUNCS.get(ufunc.__name__)
        if name is None or method != "__call__" or options:
            raise unsupported(ufunc.__name__)
        if inputs[0] is self:
            return getattr(self, f"__{name}__")(*inputs[1:])
        return getattr(self, f"__r{name}__")(inputs[0])

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise unsupported("a step that needs the values themselves")

    def __bool__(self) -> bool:
        raise unsupported("a branch on the values")

    def _compared(self, other: object) -> bool:
        raise unsupported("a comparison of the values")

    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _compared

    def activated(self, activation: Choice) -> "Signal":
        """Apply an activation, which starts a new hidden layer."""
        self._refuse_after_softmax()
        stage = self.stage
        if activation == "identity":
            return self
        rectified = self.follows("relu", "relu6", "abs", "sigmoid", "softplus") and self._is_stage()
        if rectified and (activation in ("relu", "abs") or isinstance(activation, LeakyReLU)):
            return self  # This activation leaves values unchanged that are not negative.
        stage = _Stage(
            self.index.size, (*stage.layers, self.affine()), (*stage.activations, activation), stage
        )
        return Signal._of(stage, None, self.shape)

    def follows(self, *activations: str) -> bool:
        """Return whether each entry is the result of one unit with such an activation."""
        bare = self.base is None and not self.ending
        return bare and any(f in activations for f in self.stage.activations[-1:])

    def entered(self) -> "Signal":
        """Return, for each entry, what entered the activation that it follows."""
        weights, bias = self.stage.layers[-1]
        index = self.index.ravel()
        assert self.stage.before is not None
        return Signal._of(self.stage.before, weights[:, index], self.shape) + bias[self.index]

    def _is_stage(self) -> bool:
        whole = self.base is None and np.array_equal(
            self.index.ravel(), np.arange(self.stage.width)
        )
        return whole and bool((self.scale == 1).all() and not self.offset.any())

    def clipped(self, low: Any = -np.inf, high: Any = np.inf) -> "Signal":
        """Clip the entries, by a shifted and scaled ReLU or ReLU6, or by a few ReLUs."""
        self._refuse_after_softmax()
        # Exporters write the largest float32 for a missing bound.
        low = real(low)
        high = real(high)
        floor = low > -3e38
        cap = high < 3e38
        if floor.any() != floor.all() or cap.any() != cap.all() or (low >= high).any():
            raise unsupported("a clip with these bounds")
        on_relu = self.follows("relu") and self._is_stage()
        if on_relu and cap.all() and (low <= 0).all() and (high > 0).all():
            # A cap on a ReLU becomes one clip of that ReLU's input, so it needs no second layer.
            return self.entered().clipped(0.0, high)
        pivot = np.clip(0.0, low, high)
        if (floor & (pivot - low > _FAR)).any() or (cap & (high - pivot > _FAR)).any():
            return self._clipped_widely(low, pivot, high)
        if floor.all() and cap.all():
            step = (high - low) / 6
            return ((self - low) / step).activated("relu6") * step + low
        if floor.all():
            return (self - low).activated("relu") + low
        return high - (high - self).activated("relu") if cap.all() else self

    def _clipped_widely(self, low: Array, pivot: Array, high: Array) -> "Signal":
        """Clip by ReLUs that go outward from a pivot near 0. A far shift would cost digits."""
        terms = []
        for side, bound in ((1.0, high), (-1.0, low)):
            if (bound != pivot).any():
                terms.append((side, (self - pivot) * side))
                if (abs(bound) < 3e38).all():
                    terms.append((-side, (self - bound) * side))
        return _rectified(terms) + pivot

    def leaky(self, slope: Any, cap: float | None = None) -> "Signal":
        """Apply a leaky ReLU.

        With several slopes or a cap, each unit becomes two or three ReLUs.
        """
        slope = real(slope)
        if (slope == slope.flat[0]).all():
            if not slope.any():
                return self.clipped(0.0, np.inf if cap is None else cap)
            if cap is None:
                return self.activated(LeakyReLU(slope.flat[0]))
        capped = [] if cap is None else [(-1.0, self - cap)]
        return _rectified([(1.0, self), (-slope, -self), *capped])

    def elu(self, alpha: Any = 1.0, gain: Any = 1.0) -> "Signal":
        """Apply gain times ELU. SELU's two constants mean SELU, even if rounded to float32."""
        if np.allclose([alpha, gain], [SELU.alpha, SELU.gain], rtol=1e-7, atol=0):
            return self.activated("selu")
        return self.activated(ELU(float(alpha))) * gain

    def celu(self, alpha: Any = 1.0) -> "Signal":
        if not alpha > 0:
            raise unsupported(f"a CELU with alpha = {alpha}")
        return (self / alpha).elu() * alpha

    def ended(self, name: str) -> "Signal":
        """Record that a softmax is applied. No further step may follow it."""
        self._refuse_after_softmax()
        return replace(self, ending=name)

    def layers(self) -> tuple[list[Affine], tuple[Choice, ...]]:
        """Return the layers and activations that give the flat entries, less any softmax."""
        return [*self.stage.layers, self.affine()], self.stage.activations


def _on_one_stage(signals: Sequence[Signal]) -> list[Signal]:
    """Merge hidden layers that stand side by side, with one activation, into one layer."""
    stages = list(dict.fromkeys(x.stage for x in signals))
    if not stages[1:]:
        return list(signals)
    first = stages[0]
    sizes = [stage.width for stage in stages]
    if any((s.before, s.activations) != (first.before, first.activations) for s in stages):
        raise unsupported("a branch, which joins values from different layers,")
    weights, bias = (
        np.hstack(x) for x in zip(*(stage.layers[-1] for stage in stages), strict=True)
    )
    stage = replace(first, width=sum(sizes), layers=(*first.layers[:-1], (weights, bias)))
    results = []
    for x in signals:
        start = sum(sizes[: stages.index(x.stage)])
        if x.base is None:
            results.append(replace(x, stage=stage, index=x.index + start))
        else:
            rows = (start, stage.width - start - x.stage.width)
            results.append(replace(x, stage=stage, base=np.pad(x.base, (rows, (0, 0)))))
    return results


def _rectified(terms: Sequence[tuple[Any, Signal]]) -> Signal:
    """Return the sum of factor * relu(x) over the terms, as one hidden layer."""
    shape = np.broadcast_shapes(*(x.shape for _, x in terms))
    units = joined([x._broadcast(shape).reshape(1, *shape) for _, x in terms], 0).activated("relu")
    parts = (units.rearranged(operator.itemgetter(n)) * f for n, (f, _) in enumerate(terms))
    return functools.reduce(operator.add, parts)


def joined(parts: Sequence[Any], axis: int) -> Signal:
    """Concatenate constants and signals that come from one layer."""
    first = next(x for x in parts if isinstance(x, Signal))

    def signal(x: Any) -> Signal:
        if isinstance(x, Signal):
            x._refuse_after_softmax()
            return x
        zeros = np.zeros(np.shape(x))
        return replace(first, index=zeros.astype(int), scale=zeros, offset=real(x))

    signals = _on_one_stage(list(map(signal, parts)))
    first = signals[0]
    base = signals[0].base
    check_shape("a tensor", [sum(x.index.size for x in signals)])
    if any(x.base is not base for x in signals):
        check_shape("a layer", (first.stage.width, sum(x.index.size for x in signals)))
        base = np.hstack([x.affine()[0] for x in signals])
        start = 0
        for n, x in enumerate(signals):
            fresh = Signal._of(x.stage, base, x.shape)
            signals[n] = replace(fresh, index=fresh.index + start, offset=x.offset)
            start += x.index.size
    fields = zip(*((x.index, x.scale, x.offset) for x in signals), strict=True)
    index, scale, offset = (np.concatenate(arrays, axis) for arrays in fields)
    return Signal(first.stage, base, index, scale, offset)


def normalised(x: Signal, axis: int, epsilon: float, *statistics: Any) -> Signal:
    """Apply batch normalisation in inference mode, from its mean, variance, gain and bias."""
    shape = [-1] + [1] * (x.ndim - 1 - axis % x.ndim)
    mean, variance, gain, bias = (real(value).reshape(shape) for value in statistics)
    return (x - mean) / np.sqrt(variance + epsilon) * gain + bias


def check_softplus_threshold(threshold: Any) -> None:
    """Refuse a low threshold, beyond which PyTorch's softplus is x itself.

    At the default of 20 the jump is only 2e-9.
    """
    if not np.all(real(threshold) >= 20):
        raise unsupported(f"a softplus with the threshold {threshold}, where it jumps,")
