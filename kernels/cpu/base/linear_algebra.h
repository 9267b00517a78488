// Small dense linear algebra. It stands in for BLAS, whose threads would compete with ours and
// whose order of summation may change with their number.
#pragma once

#include "workspace.h"

namespace RG_TARGET {

// Entry (i, k) is data[i * row + k * column].
template <class T>
struct View {
  const T* data;
  size_t row, column;
};

template <int Rows, int Vectors, class T>
RG_FN void multiply_tile(size_t depth, View<T> a, const T* b, size_t b_stride, T* c,
                         size_t c_stride, bool add) {
  Vector<T> sum[Rows][Vectors];
  for (int i = 0; i < Rows; ++i) {
    for (int j = 0; j < Vectors; ++j) {
      sum[i][j] = add ? load(c + i * c_stride + j * kWidth<T>) : Vector<T>{};
    }
  }
  for (size_t k = 0; k < depth; ++k) {
    Vector<T> right[Vectors];
    for (int j = 0; j < Vectors; ++j) right[j] = load(b + k * b_stride + j * kWidth<T>);
    for (int i = 0; i < Rows; ++i) {
      const T left = a.data[i * a.row + k * a.column];
      for (int j = 0; j < Vectors; ++j) sum[i][j] += left * right[j];
    }
  }
  for (int i = 0; i < Rows; ++i) {
    for (int j = 0; j < Vectors; ++j) store(c + i * c_stride + j * kWidth<T>, sum[i][j]);
  }
}

// c = a b, or c += a b. The rows of b and c are contiguous, and are used up to a whole vector.
template <class T, int Vectors = RG_BYTES == 64 ? 4 : 3>
void multiply(size_t rows, size_t columns, size_t depth, View<T> a, const T* b, size_t b_stride,
              T* c, size_t c_stride, bool add = false) {
  size_t j = 0;
  for (; j + (Vectors - 1) * kWidth<T> < columns; j += Vectors * kWidth<T>) {
    for (size_t i = 0; i < rows; i += i + 4 <= rows ? 4 : 1) {
      const View<T> part{a.data + i * a.row, a.row, a.column};
      if (i + 4 <= rows) {
        multiply_tile<4, Vectors>(depth, part, b + j, b_stride, c + i * c_stride + j, c_stride,
                                  add);
      } else {
        multiply_tile<1, Vectors>(depth, part, b + j, b_stride, c + i * c_stride + j, c_stride,
                                  add);
      }
    }
  }
  if constexpr (Vectors > 1) {
    if (j >= columns) return;
    multiply<T, Vectors - 1>(rows, columns - j, depth, a, b + j, b_stride, c + j, c_stride, add);
  }
}

// Of two rows that are padded with zeros to a whole vector.
template <class T>
RG_FN T dot(const T* a, const T* b, size_t size) {
  Vector<T> sum{};
  for (size_t j = 0; j < size; j += kWidth<T>) sum += load(a + j) * load(b + j);
  return lane_sum(sum);
}

// Of a matrix whose two sizes are multiples of the vector width.
template <class T>
void transpose(const Matrix<T>& source, size_t rows, size_t columns, const Matrix<T>& target) {
  constexpr int width = kWidth<T>;
  for (size_t i = 0; i < rows; i += width) {
    for (size_t j = 0; j < columns; j += width) {
      Vector<T> tile[width], next[width];
      for (int n = 0; n < width; ++n) tile[n] = load(source[i + n] + j);
      for (int round = 1; round < width; round *= 2) {
        for (int n = 0; n < width / 2; ++n) {
          next[2 * n] = interleave<0>(tile[n], tile[n + width / 2]);
          next[2 * n + 1] = interleave<1>(tile[n], tile[n + width / 2]);
        }
        for (int n = 0; n < width; ++n) tile[n] = next[n];
      }
      for (int n = 0; n < width; ++n) store(target[j + n] + i, tile[n]);
    }
  }
}

// Copies `size` entries, and pads them with zeros to a whole group.
template <class T>
RG_FN void copy_padded(T* target, const T* source, size_t size) {
  size_t j = 0;
  for (; j + kWidth<T> <= size; j += kWidth<T>) store(target + j, load(source + j));
  for (size_t end = j; end < padded<T>(size); end += kWidth<T>) store(target + end, Vector<T>{});
  for (; j < size; ++j) target[j] = source[j];
}

}  // namespace RG_TARGET
