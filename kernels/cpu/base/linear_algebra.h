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

  RG_FN T operator()(size_t i, size_t k) const { return data[i * row + k * column]; }
  RG_FN View from(size_t i) const { return {data + i * row, row, column}; }
  RG_FN View transposed() const { return {data, column, row}; }
};

// The rows of a matrix from `top` on.
template <class T>
RG_FN View<T> view_of(const Matrix<T>& matrix, size_t top = 0) {
  return {matrix[top], matrix.stride, 1};
}

template <int Rows, int Vectors, class T>
RG_FN void multiply_tile(size_t depth, View<T> a, const T* b, size_t b_stride, T* c,
                         size_t c_stride, bool add) {
  Vector<T> sum[Rows][Vectors];
  RG_UNROLL
  for (int n = 0; n < Rows * Vectors; ++n) {
    const int i = n / Vectors;
    const int j = n % Vectors;
    sum[i][j] = add ? load(c + i * c_stride + j * kWidth<T>) : Vector<T>{};
  }
  for (size_t k = 0; k < depth; ++k) {
    Vector<T> right[Vectors];
    RG_UNROLL
    for (int j = 0; j < Vectors; ++j) right[j] = load(b + k * b_stride + j * kWidth<T>);
    RG_UNROLL
    for (int n = 0; n < Rows * Vectors; ++n) {
      const int i = n / Vectors;
      const int j = n % Vectors;
      sum[i][j] += a.data[i * a.row + k * a.column] * right[j];
    }
  }
  RG_UNROLL
  for (int n = 0; n < Rows * Vectors; ++n) {
    const int i = n / Vectors;
    const int j = n % Vectors;
    store(c + i * c_stride + j * kWidth<T>, sum[i][j]);
  }
}

// Computes a panel of c that is `Vectors` vectors wide. Each tile has enough rows to keep about a
// dozen sums in registers.
template <int Vectors, class T>
RG_LARGE_FN void multiply_panel(size_t rows, size_t depth, const View<T>& left, const T* b,
                                size_t b_stride, T* c, size_t c_stride, bool add) {
  constexpr size_t kRows = Vectors == 1 ? 8 : Vectors == 2 ? 6 : 4;
  const View<T> a{left.data, left.row, left.column};
  size_t i = 0;
  for (; i + kRows <= rows; i += kRows) {
    multiply_tile<kRows, Vectors>(depth, a.from(i), b, b_stride, c + i * c_stride, c_stride, add);
  }
  if (kRows > 4 && i + 4 <= rows) {
    multiply_tile<4, Vectors>(depth, a.from(i), b, b_stride, c + i * c_stride, c_stride, add);
    i += 4;
  }
  for (; i < rows; ++i) {
    multiply_tile<1, Vectors>(depth, a.from(i), b, b_stride, c + i * c_stride, c_stride, add);
  }
}

// c = a b, or c += a b. The rows of b and c are contiguous, and are used up to a whole vector.
// Each entry is summed in the order of k, whichever tile it falls in.
template <class T>
void multiply(size_t rows, size_t columns, size_t depth, const View<T>& a, const T* b,
              size_t b_stride, T* c, size_t c_stride, bool add = false) {
  constexpr int kMost = RG_BYTES == 64 ? 4 : 3;
  constexpr int kOfOneRow = 8;
  for (size_t left = ceil_divide(columns, kWidth<T>); left;) {
    // A last panel of one vector would be slow, so we leave two.
    size_t taken = left == kMost + 1 ? kMost - 1 : smaller(left, kMost);
    if (rows == 1 && left >= kOfOneRow) {
      taken = kOfOneRow;
      multiply_tile<1, kOfOneRow>(depth, a, b, b_stride, c, c_stride, add);
    } else {
      const auto panel = taken == 1   ? multiply_panel<1, T>
                         : taken == 2 ? multiply_panel<2, T>
                         : taken == 3 ? multiply_panel<3, T>
                                      : multiply_panel<kMost, T>;
      panel(rows, depth, a, b, b_stride, c, c_stride, add);
    }
    left -= taken;
    b += taken * kWidth<T>;
    c += taken * kWidth<T>;
  }
}

// Returns the dot product of two rows that are padded with zeros to a whole vector.
template <class T>
RG_FN T dot(const T* a, const T* b, size_t size) {
  Vector<T> sum{};
  for (size_t j = 0; j < size; j += kWidth<T>) sum += load(a + j) * load(b + j);
  return lane_sum(sum);
}

// The dot product of `vector` with each of some rows. All are padded with zeros to a whole vector.
template <class T>
void dots(const Matrix<T>& rows, size_t count, const T* vector, size_t size, T* results) {
  constexpr size_t kRows = 8;
  size_t i = 0;
  for (; i + kRows <= count; i += kRows) {
    Vector<T> sums[kRows] = {};
    for (size_t j = 0; j < size; j += kWidth<T>) {
      RG_UNROLL
      for (size_t n = 0; n < kRows; ++n) sums[n] += load(rows[i + n] + j) * load(vector + j);
    }
    RG_UNROLL
    for (size_t n = 0; n < kRows; ++n) results[i + n] = lane_sum(sums[n]);
  }
  for (; i < count; ++i) results[i] = dot(rows[i], vector, size);
}

// c = a b on a team, in parts that stay in the cache. It shapes c.
template <class T>
void multiply(const Runner& runner, size_t rows, size_t columns, size_t depth, View<T> a,
              const Matrix<T>& b, Matrix<T>& c) {
  constexpr size_t kRows = 64;
  constexpr size_t kDepth = 128;
  c.reshape(rows, columns, depth ? kUnset : kZeros);
  runner.each(ceil_divide(rows, kRows), 0.05 * rows * columns * depth, [&](size_t index, int) {
    for (size_t top = index * kRows, k = 0; k < depth; k += kDepth) {
      multiply<T>(smaller(kRows, rows - top), columns, smaller(kDepth, depth - k),
                  {a.data + top * a.row + k * a.column, a.row, a.column}, b[k], b.stride, c[top],
                  c.stride, k > 0);
    }
  });
}

constexpr size_t kDots = 3;  // A tile has this many dot products along each side.

// Takes the dot products of a tile of rows. The last row stands in for any beyond it.
template <class T>
RG_LARGE_FN void dot_tile(const Matrix<T>& a, size_t top, size_t a_rows, const Matrix<T>& b,
                          size_t first, size_t b_rows, size_t size, T (&dots)[kDots][kDots]) {
  const T *left[kDots], *right[kDots];
  for (size_t n = 0; n < kDots; ++n) {
    left[n] = a[smaller(top + n, a_rows - 1)];
    right[n] = b[smaller(first + n, b_rows - 1)];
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
  runner.each(ceil_divide(a_rows, kRows), 0.04 * a_rows * b_rows * size, [&](size_t index, int) {
    const size_t top = index * kRows;
    const size_t bottom = smaller(top + kRows, a_rows);
    for (size_t j = entries == kAll ? 0 : top + 1; j < b_rows; j += kDots) {
      for (size_t i = top; i < bottom && wanted(i, j + kDots - 1); i += kDots) tile(i, j);
    }
  });
}

// Loads the transpose of a square whose side is one vector.
template <class T>
RG_FN void load_transposed(const T* corner, size_t stride, Vector<T> (&tile)[kWidth<T>]) {
  constexpr int width = kWidth<T>;
  Vector<T> next[width];
  for (int n = 0; n < width; ++n) tile[n] = load(corner + n * stride);
  for (int round = 1; round < width; round *= 2) {
    for (int n = 0; n < width / 2; ++n) {
      next[2 * n] = interleave<0>(tile[n], tile[n + width / 2]);
      next[2 * n + 1] = interleave<1>(tile[n], tile[n + width / 2]);
    }
    for (int n = 0; n < width; ++n) tile[n] = next[n];
  }
}

// Transposes a matrix whose two sizes are multiples of the vector width.
template <class T>
void transpose(const Matrix<T>& source, size_t rows, size_t columns, const Matrix<T>& target) {
  for (size_t i = 0; i < rows; i += kWidth<T>) {
    for (size_t j = 0; j < columns; j += kWidth<T>) {
      Vector<T> tile[kWidth<T>];
      load_transposed(source[i] + j, source.stride, tile);
      for (int n = 0; n < kWidth<T>; ++n) store(target[j + n] + i, tile[n]);
    }
  }
}

// Sets `target` to the mean of a contiguous square matrix and its transpose.
template <class T>
void symmetrise(const T* source, size_t size, const Matrix<T>& target) {
  const size_t whole = size - size % kWidth<T>;
  const size_t stride = target.stride;
  T* const rows = target[0];
  // We prefetch the matrix, since the processor would not foresee the reads down its columns.
  for (size_t n = 0; n < smaller(size * size, 1 << 14); n += 64 / sizeof(T))
    __builtin_prefetch(source + n);
  for (size_t i = 0; i < whole; i += kWidth<T>) {
    for (size_t j = 0; j < whole; j += kWidth<T>) {
      Vector<T> mirror[kWidth<T>];
      load_transposed(source + j * size + i, size, mirror);
      for (int n = 0; n < kWidth<T>; ++n) {
        const Vector<T> own = load(source + (i + n) * size + j);
        store(rows + (i + n) * stride + j, T(0.5) * own + T(0.5) * mirror[n]);
      }
    }
  }
  for (size_t j = whole; j < size; ++j) {
    for (size_t i = 0; i <= j; ++i) {
      target[i][j] = target[j][i] = T(0.5) * source[i * size + j] + T(0.5) * source[j * size + i];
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
inline void round_to_float(const Matrix<double>& source, size_t rows, size_t columns,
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
