"""Sums of products on the device, as `einsum` gives them. See kernels/cuda/contraction.h."""

import math
from typing import TypeAlias

from ..._core.ops import Array
from .module import THREADS, Fields, Module, address, double_bits

# An array, and a letter for each of its axes. An axis of length 1 broadcasts, and two axes with one
# letter give their diagonal.
Operand: TypeAlias = tuple[Array, str]

_KEPT_AXES = 5  # This must equal kKeptAxes in the CUDA source.
_SUMMED_AXES = 2
_FACTORS = 3
_TERMS_A_LANE = 32


def contract(
    module: Module, result: Operand, *operands: Operand, scale: float = 1.0, add: bool = False
) -> None:
    """Set the result to the product of up to three operands, summed over the axes that it lacks.

    An operand whose array is None is left out. A term whose first operand is 0 counts as 0, even if
    another one is NaN.
    """
    factors = [x for x in operands if x[0] is not None]
    sizes = {" ": 1}
    for array, letters in (result, *factors):
        for letter, size in zip(letters, array.shape, strict=True):
            sizes[letter] = size if sizes.get(letter, 1) == 1 else sizes[letter]
    kept = "".join(dict.fromkeys(result[1])).ljust(_KEPT_AXES)
    others = sorted((x for x in sizes if x not in kept + " "), key=lambda x: -sizes[x])
    axes = kept + "".join(others).ljust(_SUMMED_AXES)
    assert len(axes) == _KEPT_AXES + _SUMMED_AXES
    assert len(factors) <= _FACTORS

    def strided(array: Array | None, letters: str) -> Fields:
        steps = dict.fromkeys(axes, 0)
        for n, letter in enumerate(letters):
            assert array is not None
            steps[letter] += array.strides[n] // array.itemsize if array.shape[n] > 1 else 0
        return [address(array), *(steps[letter] for letter in axes)]

    lanes = min(THREADS, 1 << (sizes[axes[_KEPT_AXES]] // _TERMS_A_LANE).bit_length())
    job: Fields = [*(sizes[letter] for letter in axes), lanes]
    for operand in (*factors, *[(None, "")] * (_FACTORS - len(factors)), result):
        job += strided(*operand)
    entries = math.prod(sizes[letter] for letter in kept)
    module.launch(
        "contraction", math.ceil(entries * lanes / THREADS), [*job, *double_bits(scale), int(add)]
    )
