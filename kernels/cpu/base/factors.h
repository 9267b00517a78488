// Factors of small matrices: Cholesky's with pivots, and Householder's reflections.
#pragma once

#include "linear_algebra.h"

#include "../../normal.h"

namespace RG_TARGET {

// These serve scalars, for which simd.h defines no such functions. NaN in x stays.
RG_FN double at_least(double x, double low) { return x < low ? low : x; }
RG_FN double at_most(double x, double high) { return x > high ? high : x; }
RG_FN double magnitude(double x) { return __builtin_fabs(x); }
RG_FN double root(double x) { return __builtin_sqrt(x); }
RG_FN double nonzero(double x) { return x == 0 ? 1 : x; }

inline bool all_finite(const double* x, size_t count) {
  bool finite = true;
  for (size_t j = 0; x && j < count; ++j) finite &= magnitude(x[j]) < __builtin_inf();
  return finite;
}

// Scales x to a length of 1, unless it is 0. No square leaves the range of a double.
inline bool normalise(double* x, size_t count) {
  double size = 0;
  double square = 0;
  for (size_t j = 0; j < count; ++j) size = at_least(size, magnitude(x[j]));
  if (!(size > 1e-300)) return false;
  for (size_t j = 0; j < count; ++j) {
    x[j] *= 1 / size;
    square += x[j] * x[j];
  }
  for (size_t j = 0; j < count; ++j) x[j] *= 1 / root(square);
  return true;
}

// Finds F with F^T F near a matrix of correlations. It ends where what is left is noise, so its
// cost grows with the rank. See _core/roots.py.
class Cholesky {
 public:
  // cov(i, j) is an entry. What is left of a variance counts as noise if it is under `floor`. It
  // takes at most `most` rows, and returns whether they leave only such noise.
  template <class Entry>
  bool set(Entry cov, size_t size, double floor, size_t most) {
    rows.reshape(smaller(size, most), size);
    work_.reshape(3, size, kZeros);
    double* const sd = work_[0];
    double* const inverse = work_[1];
    double* const left = work_[2];
    for (size_t j = 0; j < size; ++j) {
      sd[j] = root(at_least(cov(j, j), 0.0));
      if (sd[j] > 0 && sd[j] < __builtin_inf()) {
        inverse[j] = 1 / sd[j];
        left[j] = 1;
      }
    }
    for (rank = 0;; ++rank) {
      size_t pivot = 0;
      double noise = floor;
      for (size_t j = 0; j < size; ++j) {
        pivot = left[j] > left[pivot] ? j : pivot;
        noise = at_least(noise, -left[j]);
      }
      const double largest = left[pivot];
      const double scale = 1 / root(largest);
      if (!(largest > noise)) return noise == floor;
      if (rank == smaller(size, most)) return false;
      double* const row = rows[rank];
      multiply<double>(1, size, rank, {rows[0] + pivot, 0, rows.stride}, rows[0], rows.stride, row,
                       0);
      for (size_t j = 0; j < size; ++j) {
        const double entry = cov(pivot, j) * inverse[j] * inverse[pivot] - row[j];
        row[j] = entry == entry ? scale * at_most(at_least(entry, -largest), largest) : 0;
      }
      row[pivot] = root(largest);
      for (size_t j = 0; j < size; ++j) left[j] -= row[j] * row[j];
      left[pivot] = 0;
    }
  }

  // Factorises a contiguous matrix.
  void set(const double* cov, size_t size, double floor) {
    set([=](size_t i, size_t j) { return cov[i * size + j]; }, size, floor, size);
  }

  double sd(size_t j) const { return work_[0][j]; }

  Matrix<double> rows;
  size_t rank = 0;

 private:
  Matrix<double> work_;
};

// Reflects `count` rows from `first` on, so that their combination by x comes to lie in the first
// of them. x has a length of 1 and is overwritten. `sums` is scratch for a row.
inline void reflect(const Matrix<double>& rows, size_t first, size_t count, size_t columns,
                    double* x, double* sums) {
  x[0] += x[0] < 0 ? -1 : 1;
  multiply<double>(1, columns, count, {x, 0, 1}, rows[first], rows.stride, sums, 0);
  const double scale = -1 / magnitude(x[0]);
  for (size_t i = 0; i < count; ++i) x[i] *= scale;
  multiply<double>(count, columns, 1, {x, 1, 0}, sums, 0, rows[first], rows.stride, true);
}

// Orthonormal axes, of which the first few are near the leading eigenvectors of a matrix.
class Axes {
 public:
  // The matrix must be positive semidefinite, padded with zeros, and near 1 in size. It is
  // overwritten.
  void set(const Matrix<double>& matrix, size_t size) {
    constexpr size_t kOrdered = 16;
    constexpr int kSteps = 4;
    rows.reshape(size, size, kZeros);
    work_.reshape(4, size, kZeros);
    for (size_t j = 0; j < size; ++j) rows[j][j] = 1;
    double* const x = work_[1];
    double* const y = work_[2];
    double* const scratch = work_[3];
    for (size_t axis = 0; axis < smaller(size, kOrdered); ++axis) {
      size_t pivot = 0;
      for (size_t j = 0; j < size; ++j) pivot = matrix[j][j] > matrix[pivot][pivot] ? j : pivot;
      if (!(matrix[pivot][pivot] > 1e-9)) return;
      std::memcpy(y, matrix[pivot], size * sizeof(double));
      for (int step = 0; step < kSteps; ++step) {
        const double scale = 1 / root(dot(y, y, size));
        for (size_t j = 0; j < size; ++j) x[j] = scale * y[j];
        multiply<double>(1, size, size, {x, 0, 1}, matrix[0], matrix.stride, y, 0);
      }
      // We deflate the matrix. What remains is still semidefinite, and maps x to 0.
      const double value = work_[0][axis] = dot(x, y, size);
      for (size_t j = 0; j < size; ++j) scratch[j] = -y[j] / value;
      multiply<double>(size, size, 1, {scratch, 1, 0}, y, 0, matrix[0], matrix.stride, true);
      for (size_t i = axis; i < size; ++i) y[i - axis] = dot(rows[i], x, size);
      if (normalise(y, size - axis)) reflect(rows, axis, size - axis, size, y, scratch);
    }
  }

  // The eigenvalue, or 0 for an axis that is not ordered.
  double value(size_t axis) const { return work_[0][axis]; }

  Matrix<double> rows;

 private:
  Matrix<double> work_;
};

}  // namespace RG_TARGET
