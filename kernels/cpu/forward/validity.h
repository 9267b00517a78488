// Whether matrices are covariances. _core/exact/validity.py defines the tests.
#pragma once

#include "../base/triangular.h"
#include "../lanes/small_validity.h"

#include "../../normal.h"

namespace RG_TARGET {

// The bounds on the entries of one matrix. Comparisons with NaN fail, so NaN marks a unit to skip.
template <class T>
class Bounds {
  using V = Vector<T>;

 public:
  explicit Bounds(size_t size) : size_(size), rows_(2, size) {}

  // From the diagonal, padded with zeros. Returns whether no variance is negative.
  bool set(const T* variances, rg::Tolerance tolerance) {
    const auto finite = [&](size_t j) { return load(variances + j) + poison(load(variances + j)); };
    V most{};
    for (size_t j = 0; j < size_; j += kWidth<T>) most = at_least(most, finite(j));
    const V largest = splat<V>(lane_max(most));
    const V zero = T(tolerance.zero) * largest;
    unsigned negative = 0;
    for (size_t j = 0; j < padded<T>(size_); j += kWidth<T>) {
      const V variance = finite(j);
      const V sd = root(at_least(variance, V{}));
      const V stretch =
          at_most(T(tolerance.least) * (largest / variance), splat<V>(tolerance.most));
      store(rows_[0] + j, sd);
      store(rows_[1] + j, pick(variance <= T(0), root(zero), sd + sd * stretch));
      negative |= lanes_above(-zero, variance);
    }
    return !negative;
  }

  // Whether a vector of entries from (i, j) on, and their mirror images, are within bounds.
  RG_FN bool hold(size_t i, size_t j, V entry, V mirror) const {
    entry += poison(entry);
    mirror += poison(mirror);
    const V bound = rows_[1][i] * load(rows_[1] + j);
    const V slack = bound - rows_[0][i] * load(rows_[0] + j);
    return !(lanes_above(magnitude(entry), bound) | lanes_above(magnitude(mirror), bound) |
             lanes_above(magnitude(entry - mirror), at_least(slack, V{})));
  }

  T sd(size_t i) const { return rows_[0][i]; }

 private:
  const size_t size_;
  const Matrix<T> rows_;  // the standard deviations, and how far they may stretch
};

template <class T>
class InputCheck {
 public:
  explicit InputCheck(const rg::ValidityJob<T>& job)
      : job_(job),
        bounds_(job.m),
        diagonal_(1, job.m),
        matrix_(padded<T>(job.m), job.m),
        mirror_(padded<T>(job.m), job.m),
        factor_(job.m, job.m),
        scratch_(job.m + 1, job.m) {}

  bool valid(const T* matrix, const Runner& runner) {
    const size_t m = job_.m;
    for (size_t i = 0; i < m; ++i) {
      diagonal_[0][i] = matrix[i * m + i];
      copy_padded(matrix_[i], matrix + i * m, m);
    }
    bool valid = bounds_.set(diagonal_[0], job_.tolerance);
    const size_t size = ceil_divide(m, kWidth<T>) * kWidth<T>;
    transpose(matrix_, size, size, mirror_);
    Vector<T> faults{};
    for (size_t i = 0; i < m; ++i) {
      for (size_t j = i - i % kWidth<T>; j < m; j += kWidth<T>) {
        const Vector<T> entry = load(matrix_[i] + j);
        const Vector<T> mirror = load(mirror_[i] + j);
        valid &= bounds_.hold(i, j, entry, mirror);
        faults += poison(entry) + poison(mirror);
      }
    }
    return valid && (lane_sum(faults) != 0 || definite(runner));
  }

 private:
  // Cholesky's factorisation of the shifted correlations, in double.
  bool definite(const Runner& runner) {
    const size_t m = job_.m;
    double* const inverse = scratch_[m];
    for (size_t i = 0; i < m; ++i) inverse[i] = bounds_.sd(i) > 0 ? 1 / double(bounds_.sd(i)) : 0;
    for (size_t i = 0; i < m; ++i) {
      double* const row = factor_[i];
      const T* const entries = matrix_[i];
      const T* const mirrors = mirror_[i];
      const double own = inverse[i];
      for (size_t j = i - i % kGroup<double>, end = padded<double>(m); j < end; ++j) {
        row[j] = (0.5 * entries[j] + 0.5 * mirrors[j]) * own * inverse[j];
      }
    }
    return factorise(factor_, scratch_, m, [&](size_t, double left) {
      return m > 512 && runner.team.stopped(runner.worker) ? 0 : left + job_.slack;
    });
  }

  const rg::ValidityJob<T>& job_;
  Bounds<T> bounds_;
  const Matrix<T> diagonal_, matrix_, mirror_;
  const Matrix<double> factor_, scratch_;
};

template <class T>
void validity(const rg::ValidityJob<T>& job, rg::Team& team) {
  if (job.m <= kSmallMatrix) return small_validity(job, team);
  const double m = double(job.m);
  const double cost = double(job.n) * (100 + 3 * m * m + m * m * m / 50);
  const int workers = team.workers(job.n, cost);
  const size_t chunk = 1 + 4096 / (job.m * job.m + 16);
  const PerWorker<InputCheck<T>> checks(workers, job);
  Runner{team, 0, workers}.each(ceil_divide(job.n, chunk), cost, [&](size_t index, int worker) {
    for (size_t point = index * chunk; point < smaller(job.n, (index + 1) * chunk); ++point) {
      const T* const matrix = job.matrices + point * job.m * job.m;
      job.valid[point] = checks[worker].valid(matrix, Runner{team, worker, 1});
    }
  });
}

}  // namespace RG_TARGET
