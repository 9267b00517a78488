// What enters the hidden layer, with a point in each lane. Sigma is A^T times the `factor` Lambda
// A, so one side of that product is the same in all lanes.
#pragma once

#include "lanes.h"
#include "../forward/precision.h"
#include "../forward/sigma_factors.h"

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
        factor(job.m, job.p),
        job_(job),
        weights_(weights),
        scaled_(job.matrix.data && job.scale.data ? job.m : 0, job.m),
        sloped_(job.q, job.p),
        variance_(1, job.p) {}

  // Sets the means and the variances of `units`, which holds a whole vector for each unit.
  void set(Points points, const UnitRows<T>& units) {
    for (size_t k = 0; k < job_.m; ++k) input[0][k] = gather<T>(job_.input, points, k);
    if (!shared || !ready_) set_sigma_factors(points);
    ready_ = true;
    set_means(lanes_of(units.mu));
    std::memcpy(units.variance, variance_[0], job_.p * sizeof(V));
  }

  // J^T = B^T D A^T, which is q by m.
  void set_jacobian(const T* slopes, const LaneMatrix<T>& target) const {
    for (size_t y = 0; y < job_.q; ++y) {
      const T* const b = weights_.bt[y];
      set_row(sloped_[y], job_.p, false,
              [&](size_t j) { return b[j] * load(slopes + j * kWidth<T>); });
    }
    lane_multiply<T>(job_.m, job_.q, job_.p, view_of(weights_.a), sloped_.view().transposed(),
                     target.view().transposed());
  }

  // Sets `target` to Lambda x. The scale comes in twice, since its square may underflow.
  void apply_covariance(const V* x, V* target) const {
    const V* const scales = scale[0];
    for (size_t k = 0, m = job_.m; k < m; ++k) {
      const V inner = job_.matrix.data ? lane_dot(scaled()[k], x, m) : scales[k] * x[k];
      target[k] = scales[k] * inner;
    }
  }

  // Sets job.is_precise from J^T, and from variance(y) or a lower bound on it. Returns the
  // lanes that fail.
  template <class Variance>
  Mask<V> flag_precision(Points points, const UnitRows<T>& units, const LaneMatrix<T>& jacobian,
                         Variance variance) const {
    set_error_scales(job_.activation, units);
    Mask<V> imprecise{};
    for (size_t y = 0; y < job_.q; ++y) {
      RoundingError<V> error_scale;
      for (size_t j = 0; j < job_.p; ++j) {
        error_scale.add_unit(weights_.bt[y][j] * load(units.error_scale + j * kWidth<T>));
      }
      for (size_t k = 0; k < job_.m && job_.matrix.data; ++k) {
        const V scaled = scale[0][k] * jacobian[y][k];
        error_scale.add_input(scaled * matrix[k][k] * scaled);
      }
      imprecise |= error_scale.exceeds(variance(y));
    }
    for (size_t n = 0; n < points.count; ++n) job_.is_precise[points.number(n)] = !imprecise[n];
    return imprecise;
  }

  const bool shared;
  const LaneMatrix<T> input, scale, matrix;
  const LaneMatrix<T> factor;

 private:
  // The matrix times diag(scale).
  const LaneMatrix<T>& scaled() const { return job_.scale.data ? scaled_ : matrix; }

  // Sets the units' means. They are summed in double for either type, so that a scaler's large
  // offset costs no digits.
  void set_means(V* means) const {
    const size_t m = job_.m;
    const size_t p = job_.p;
    if constexpr (sizeof(T) == 8) {
      for (size_t k = 0; k < m; ++k) {
        const T* const a = weights_.a[k];
        const V x = input[0][k];
        set_row(means, p, k > 0, [&](size_t j) { return a[j] * x; });
      }
      const T* const c = weights_.c[0];
      set_row(means, p, m > 0, [&](size_t j) { return splat<V>(c[j]); });
    } else {
      typedef double Doubles __attribute__((vector_size(2 * RG_BYTES)));
      for (size_t j = 0; j < p; ++j) {
        Doubles sum{};
        for (size_t k = 0; k < m; ++k) {
          sum += weights_.first_in_double[k][j] * __builtin_convertvector(input[0][k], Doubles);
        }
        means[j] = __builtin_convertvector(sum + weights_.first_in_double[m][j], V);
      }
    }
  }

  void set_sigma_factors(Points points) {
    const size_t m = job_.m;
    const size_t p = job_.p;
    for (size_t k = 0; k < m; ++k) {
      scale[0][k] = job_.scale.data ? gather<T>(job_.scale, points, k) : splat<V>(1);
      for (size_t l = k; l < m && job_.matrix.data; ++l) {
        matrix[k][l] = matrix[l][k] = T(0.5) * gather<T>(job_.matrix, points, k * m + l) +
                                      T(0.5) * gather<T>(job_.matrix, points, l * m + k);
      }
    }
    const V* const scales = scale[0];
    if (job_.matrix.data) {
      for (size_t k = 0; k < m && job_.scale.data; ++k) {
        for (size_t l = 0; l < m; ++l) scaled_[k][l] = matrix[k][l] * scales[l];
      }
      lane_multiply<T>(p, m, m, view_of(weights_.at), scaled().view().transposed(),
                       factor.view().transposed());
    }
    for (size_t k = 0; k < m; ++k) {
      const T* const a = weights_.a[k];
      const V own = scales[k];
      V* const row = factor[k];
      if (!job_.matrix.data) {
        set_row(row, p, false, [&](size_t j) { return own * (own * a[j]); });
      } else if (job_.scale.data) {
        set_row(row, p, false, [&](size_t j) { return own * row[j]; });
      }
      set_row(variance_[0], p, k > 0, [&](size_t j) { return a[j] * row[j]; });
    }
  }

  const rg::NetworkJob<T>& job_;
  const Weights<T>& weights_;
  const LaneMatrix<T> scaled_, sloped_, variance_;
  bool ready_ = false;
};

}  // namespace RG_TARGET
