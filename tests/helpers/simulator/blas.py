"""The matrix products of cuBLAS, computed by NumPy. Matrices are stored by columns."""

import ctypes
import functools
import types
from typing import Any, NamedTuple

import numpy as np

from .device import Counts, Device, Event

# By their cudaDataType.
_DTYPES: dict[int, np.dtype[Any]] = {0: np.dtype(np.float32), 1: np.dtype(np.float64)}
_CONSTANTS = {
    "CUBLAS_GEMM_DEFAULT": -1,
    "CUBLAS_GEMM_DEFAULT_TENSOR_OP": 99,
    "CUBLAS_COMPUTE_32F": 68,
    "CUBLAS_COMPUTE_32F_PEDANTIC": 69,
    "CUBLAS_COMPUTE_64F": 70,
    "CUBLAS_COMPUTE_64F_PEDANTIC": 71,
    "CUBLAS_COMPUTE_32F_FAST_TF32": 77,
}


class _Operand(NamedTuple):
    addresses: list[int]  # one for each product of a batch
    leading: int
    transposed: int = 0

    def matrix(self, number: int, rows: int, columns: int, dtype: np.dtype[Any]) -> Any:
        if self.transposed:
            return self._replace(transposed=0).matrix(number, columns, rows, dtype).T
        size = ((columns - 1) * self.leading + rows) * dtype.itemsize
        memory = memoryview((ctypes.c_char * size).from_address(self.addresses[number]))
        strides = dtype.itemsize, self.leading * dtype.itemsize
        return np.ndarray((rows, columns), dtype, memory, strides=strides)


def _multiply(
    device: Device, dtype: np.dtype[Any], sizes: Any, operands: list[_Operand], tf32: bool = False
) -> None:
    """CuPy's `matmul` asks for nothing but C = A B."""
    work = functools.partial(_products, device, dtype, sizes, operands, tf32)
    device.submit(device.current_stream(), "a product", work)


def _products(
    device: Device, dtype: np.dtype[Any], sizes: Any, operands: list[_Operand], tf32: bool
) -> dict[int, int]:
    (m, n, k) = sizes
    (a, b, c) = operands
    for number, address in enumerate(c.addresses):
        factors = a.matrix(number, m, k, dtype), b.matrix(number, k, n, dtype)
        if tf32:  # which keeps 11 bits
            factors = tuple((x.view(np.int32) & -(2**13)).view(dtype) for x in factors)
        with np.errstate(all="ignore"):
            c.matrix(number, m, n, dtype)[...] = factors[0] @ factors[1]
        device.mark_written(address, ((n - 1) * c.leading + m) * dtype.itemsize)
    slots = len(c.addresses) * m * n * k
    fp64_slots = slots * (dtype == np.float64)
    device.note(Event("product", counts=Counts(slots, fp64_slots, fp64_slots)))
    return device.uses(a.addresses[:1] + b.addresses[:1], c.addresses[:1])


def _single(device: Device, *arguments: int) -> None:
    _, turn_a, turn_b, m, n, k, _, a, _, lda, b, _, ldb, _, c, kind, ldc, precision, _ = arguments
    operands = [_Operand([a], lda, turn_a), _Operand([b], ldb, turn_b), _Operand([c], ldc)]
    tf32 = precision == _CONSTANTS["CUBLAS_COMPUTE_32F_FAST_TF32"]
    _multiply(device, _DTYPES[kind], (m, n, k), operands, tf32)


def _strided(device: Device, *arguments: int) -> None:
    (_, turn_a, turn_b, *sizes) = arguments[:6]
    (count, precision, _) = arguments[-3:]

    def operand(fields: tuple[int, ...], turn: int = 0) -> _Operand:
        address, kind, leading, step = fields
        addresses = [address + n * step * _DTYPES[kind].itemsize for n in range(count)]
        return _Operand(addresses, leading, turn)

    a = arguments[7:11]
    b = arguments[11:15]
    c = arguments[16:20]
    operands = [operand(a, turn_a), operand(b, turn_b), operand(c)]
    tf32 = precision == _CONSTANTS["CUBLAS_COMPUTE_32F_FAST_TF32"]
    _multiply(device, _DTYPES[c[1]], sizes, operands, tf32)


def _listed(device: Device, dtype: np.dtype[Any], *arguments: Any) -> None:
    _, turn_a, turn_b, m, n, k, _, a, lda, b, ldb, _, c, ldc, count = arguments
    operands = [
        _Operand(list((ctypes.c_uint64 * count).from_address(table)), leading, turn)
        for table, leading, turn in ((a, lda, turn_a), (b, ldb, turn_b), (c, ldc, 0))
    ]
    _multiply(device, dtype, (m, n, k), operands)


def module(device: Device, name: str) -> types.ModuleType:
    cublas = types.ModuleType(name)
    vars(cublas).update(
        _CONSTANTS,
        create=lambda: 1,
        destroy=lambda handle: None,
        gemmEx=functools.partial(_single, device),
        gemmStridedBatchedEx=functools.partial(_strided, device),
        sgemmBatched=functools.partial(_listed, device, _DTYPES[0]),
        dgemmBatched=functools.partial(_listed, device, _DTYPES[1]),
    )
    return cublas
