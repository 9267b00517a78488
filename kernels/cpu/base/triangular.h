// Cholesky's factorisation without pivots, and the product with its factor.
#pragma once

#include "linear_algebra.h"

namespace RG_TARGET {

constexpr size_t kPanelRows = 4;  // This many rows are finished at a time.

// Replaces the upper triangle of a matrix by R, with R^T R equal to the matrix. `negated` is
// scratch of the same size. pivot(i, left) is given what is left of diagonal entry i, and returns
// the pivot to use. If that is not positive, the factorisation ends and returns false.
template <class T, class Pivot>
bool factorise(const Matrix<T>& rows, const Matrix<T>& negated, size_t size, Pivot pivot) {
  using V = Vector<T>;
  for (size_t top = 0; top < size; top += kPanelRows) {
    const size_t count = smaller(kPanelRows, size - top);
    const size_t start = top - top % kWidth<T>;
    multiply<T>(count, size - start, top, view_of(negated).transposed().from(top), rows[0] + start,
                rows.stride, rows[top] + start, rows.stride, true);
    for (size_t i = top; i < top + count; ++i) {
      T* const row = rows[i];
      T* const opposite = negated[i];
      const T chosen = pivot(i, row[i]);
      if (!(chosen > 0)) return false;
      const T scale = 1 / T(__builtin_sqrt(chosen));
      for (size_t j = start; j < size; j += kWidth<T>) {
        const V entries = pick(lane_numbers<T>() + T(j) >= T(i), scale * load(row + j), V{});
        store(row + j, entries);
        store(opposite + j, -entries);
      }
      for (size_t later = i + 1; later < top + count; ++later) {
        T* const target = rows[later];
        const T weight = opposite[later];
        for (size_t j = start; j < size; j += kWidth<T>)
          store(target + j, load(target + j) + weight * load(row + j));
      }
    }
  }
  return true;
}

// Sets c = R b for some columns of b, where R is the factor that `factorise` has left.
template <class T, int Vectors = RG_BYTES == 64 ? 4 : 3>
RG_LARGE_FN void multiply_upper(const Matrix<T>& factor, size_t size, size_t columns, const T* b,
                                size_t b_stride, T* c, size_t c_stride) {
  const View<T> r = view_of(factor);
  for (; columns >= Vectors * kWidth<T>; columns -= Vectors * kWidth<T>) {
    size_t top = 0;
    for (; top + kPanelRows <= size; top += kPanelRows) {
      multiply_tile<kPanelRows, Vectors>(size - top, View<T>{r.from(top).data + top, r.row, 1},
                                         b + top * b_stride, b_stride, c + top * c_stride, c_stride,
                                         false);
    }
    multiply<T>(size - top, top < size ? Vectors * kWidth<T> : 0, size - top,
                {r.from(top).data + top, r.row, 1}, b + top * b_stride, b_stride,
                c + top * c_stride, c_stride);
    b += Vectors * kWidth<T>;
    c += Vectors * kWidth<T>;
  }
  if constexpr (Vectors > 1)
    multiply_upper<T, Vectors - 1>(factor, size, columns, b, b_stride, c, c_stride);
}

}  // namespace RG_TARGET
