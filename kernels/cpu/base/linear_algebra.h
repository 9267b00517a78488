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

// c = a b on a team, in parts that stay in the cache. It shapes c.
template <class T>
void multiply(const Runner& runner, size_t rows, size_t columns, size_t depth, View<T> a,
              const Matrix<T>& b, Matrix<T>& c) {
  constexpr size_t kRows = 64, kDepth = 128;
  c.reshape(rows, columns, depth ? kUnset : kZeros);
  runner.each(pieces(rows, kRows), 0.05 * rows * columns * depth, [&](size_t index, int) {
    for (size_t top = index * kRows, k = 0; k < depth; k += kDepth) {
      multiply<T>(smaller(kRows, rows - top), columns, smaller(kDepth, depth - k),
                  {a.data + top * a.row + k * a.column, a.row, a.column}, b[k], b.stride, c[top],
                  c.stride, k > 0);
    }
  });
}

constexpr size_t kDots = 3;  // along each side of a tile of dot products

// A row beyond the last is the last again.
template <class T>
RG_LARGE_FN void dot_tile(const Matrix<T>& a, size_t top, size_t a_rows, const Matrix<T>& b,
                          size_t first, size_t b_rows, size_t size, T (&dots)[kDots][kDots]) {
  const T *left[kDots], *right[kDots];
  for (size_t n = 0; n < kDots; ++n) {
    left[n] = a[smaller(top + n, a_rows - 1)], right[n] = b[smaller(first + n, b_rows - 1)];
  }
  Vector<T> sums[kDots][kDots] = {};
  for (size_t k = 0; k < size; k += kWidth<T>) {
    Vector<T> y[kDots];
    for (size_t j = 0; j < kDots; ++j) y[j] = load(right[j] + k);
    for (size_t i = 0; i < kDots; ++i) {
      const Vector<T> x = load(left[i] + k);
      for (size_t j = 0; j < kDots; ++j) sums[i][j] += x * y[j];
    }
  }
#pragma GCC unroll 9
  for (size_t n = 0; n < kDots * kDots; ++n) {
    dots[n / kDots][n % kDots] = lane_sum(sums[n / kDots][n % kDots]);
  }
}

enum Entries { kAll, kAboveDiagonal };

// Calls visit(i, j, a[i] . b[j]) on a team, for rows that are padded with zeros to a whole vector.
template <class T, class Visit>
void each_dot(const Runner& runner, const Matrix<T>& a, size_t a_rows, const Matrix<T>& b,
              size_t b_rows, size_t size, Entries entries, Visit visit) {
  constexpr size_t kRows = 8 * kDots;
  const auto wanted = [&](size_t i, size_t j) { return entries == kAll || j > i; };
  const auto tile = [&](size_t top, size_t first) {
    T dots[kDots][kDots];
    dot_tile(a, top, a_rows, b, first, b_rows, size, dots);
    for (size_t i = top; i < smaller(top + kDots, a_rows); ++i) {
      for (size_t j = first; j < smaller(first + kDots, b_rows); ++j) {
        if (wanted(i, j)) visit(i, j, dots[i - top][j - first]);
      }
    }
  };
  runner.each(pieces(a_rows, kRows), 0.04 * a_rows * b_rows * size, [&](size_t index, int) {
    const size_t top = index * kRows, bottom = smaller(top + kRows, a_rows);
    for (size_t j = entries == kAll ? 0 : top + 1; j < b_rows; j += kDots) {
      for (size_t i = top; i < bottom && wanted(i, j + kDots - 1); i += kDots) tile(i, j);
    }
  });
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

// Copies whole vectors of doubles, or as many floats, from either type to either.
template <class From, class To>
RG_FN void convert(const From* source, size_t size, To* target) {
  typedef From Before __attribute__((vector_size(sizeof(From) * kWidth<double>)));
  typedef To After __attribute__((vector_size(sizeof(To) * kWidth<double>)));
  for (size_t j = 0; j < size; j += kWidth<double>) {
    Before before;
    std::memcpy(&before, source + j, sizeof before);
    const After after = __builtin_convertvector(before, After);
    std::memcpy(target + j, &after, sizeof after);
  }
}

// Shapes `target` like the first rows and columns of `source`, and rounds them to float.
inline void narrow(const Matrix<double>& source, size_t rows, size_t columns,
                   Matrix<float>& target) {
  target.reshape(rows, columns, kZeros);
  for (size_t i = 0; i < rows; ++i) convert(source[i], columns, target[i]);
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
