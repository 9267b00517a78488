// What enters the hidden layer, with a point in each lane. As in spread.h, Sigma is the product of
// two factors, but here they have a row for each unit.
#pragma once

#include "lanes.h"
#include "../forward/doubts.h"
#include "../forward/spread.h"

namespace RG_TARGET {

template <class T>
class LaneInputs {
  using V = Vector<T>;

 public:
  LaneInputs(const rg::NetworkJob<T>& job, const Weights<T>& weights)
      : shared(!job.scale.step && !job.matrix.step),
        input(1, job.m),
        scale(1, job.m),
        matrix(job.matrix.data ? job.m : 0, job.m),
        left(job.p, job.m),
        job_(job),
        weights_(weights),
        right_(job.matrix.data ? job.p : 0, job.m),
        variance_(1, job.p) {}

  const LaneMatrix<T>& right() const { return job_.matrix.data ? right_ : left; }

  // Sets the means and the variances of `units`, which holds a whole vector for each unit.
  void set(Points points, const UnitRows<T>& units) {
    for (size_t k = 0; k < job_.m; ++k) input[0][k] = gather<T>(job_.input, points, k);
    if (!shared || !ready_) set_spread(points);
    ready_ = true;
    for (size_t j = 0; j < job_.p; ++j) {
      store(units.mu + j * kWidth<T>, mean(j));
      store(units.variance + j * kWidth<T>, variance_[0][j]);
    }
  }

  // J^T = B^T D A^T, which is q by m.
  void set_jacobian(const T* slopes, const LaneMatrix<T>& target) const {
    for (size_t y = 0; y < job_.q; ++y) {
      for (size_t k = 0; k < job_.m; ++k) {
        const T *const a = weights_.a[k], *const b = weights_.bt[y];
        V sum{};
        for (size_t j = 0; j < job_.p; ++j) sum += a[j] * b[j] * load(slopes + j * kWidth<T>);
        target[y][k] = sum;
      }
    }
  }

  // Sets job.sound from J^T diag(scale), and from variance(y) or a lower bound on it. Returns the
  // lanes that fail.
  template <class Variance>
  Mask<V> judge(Points points, const UnitRows<T>& units, const LaneMatrix<T>& jacobian,
                Variance variance) const {
    set_doubts(job_.activation, units);
    Mask<V> doubtful{};
    for (size_t y = 0; y < job_.q; ++y) {
      Doubt<V> doubt;
      for (size_t j = 0; j < job_.p; ++j) {
        doubt.add_unit(weights_.bt[y][j] * load(units.doubt + j * kWidth<T>));
      }
      for (size_t k = 0; k < job_.m && job_.matrix.data; ++k) {
        doubt.add_input(jacobian[y][k] * matrix[k][k] * jacobian[y][k]);
      }
      doubtful |= doubt.exceeds(variance(y));
    }
    for (size_t n = 0; n < points.count; ++n) job_.sound[points.number(n)] = !doubtful[n];
    return doubtful;
  }

  const bool shared;
  const LaneMatrix<T> input, scale, matrix, left;

 private:
  // In double for either type, so that a scaler's large offset costs no digits.
  RG_FN V mean(size_t j) const {
    if constexpr (sizeof(T) == 8) {
      V sum{};
      for (size_t k = 0; k < job_.m; ++k) sum += weights_.at[j][k] * input[0][k];
      return sum + weights_.c[0][j];
    } else {
      typedef double Wide __attribute__((vector_size(2 * RG_BYTES)));
      Wide sum{};
      for (size_t k = 0; k < job_.m; ++k) {
        sum += weights_.wide[k][j] * __builtin_convertvector(input[0][k], Wide);
      }
      return __builtin_convertvector(sum + weights_.wide[job_.m][j], V);
    }
  }

  void set_spread(Points points) {
    const size_t m = job_.m, p = job_.p;
    for (size_t k = 0; k < m; ++k) {
      scale[0][k] = job_.scale.data ? gather<T>(job_.scale, points, k) : splat<V>(1);
      for (size_t l = k; l < m && job_.matrix.data; ++l) {
        matrix[k][l] = matrix[l][k] = T(0.5) * gather<T>(job_.matrix, points, k * m + l) +
                                      T(0.5) * gather<T>(job_.matrix, points, l * m + k);
      }
    }
    for (size_t j = 0; j < p && (job_.scale.step || !ready_); ++j) {
      for (size_t k = 0; k < m; ++k) left[j][k] = scale[0][k] * weights_.at[j][k];
    }
    if (job_.matrix.data) lane_multiply<T>(p, m, m, left.view(), matrix.view(), right_.view());
    for (size_t j = 0; j < p; ++j) variance_[0][j] = lane_dot(left[j], right()[j], m);
  }

  const rg::NetworkJob<T>& job_;
  const Weights<T>& weights_;
  const LaneMatrix<T> right_, variance_;
  bool ready_ = false;
};

}  // namespace RG_TARGET
