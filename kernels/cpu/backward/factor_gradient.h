// The gradients by the factors of Sigma = L^T M L, where L = diag(scale) A, with a point in each
// lane. Let G be the cotangent of Sigma, F = A G and E = diag(scale) F. Then
//
//   dL = 2 M E,   dM = E L^T.
#pragma once

#include "../lanes/lane_inputs.h"
#include "gradient_sums.h"

namespace RG_TARGET {

template <class T>
struct NetworkTargets {
  explicit NetworkTargets(const rg::NetworkGradientJob<T>& job)
      : a(layout.place(job.to_a, job.m * job.p)),
        c(layout.place(job.to_c, job.p)),
        b(layout.place(job.to_b, job.p * job.q)),
        d(layout.place(job.to_d, job.q)),
        input(layout.place(job.to_input, job.m, job.input.step)),
        scale(layout.place(job.to_scale, job.m, job.scale.step)),
        matrix(layout.place(job.to_matrix, job.m * job.m, job.matrix.step)),
        sigma_factors(a.data || scale.data || matrix.data),
        deferred(sigma_factors && !job.scale.step && !job.matrix.step),
        stored(!job.scale.step && !job.matrix.step && job.n > kWidth<T> && job.p <= 1024),
        f(layout.reserve(deferred ? job.p * job.m : 0)),
        g(layout.reserve(deferred && stored ? pair_count(job.p) : 0)) {}

  Layout layout;
  const GradientTarget<T> a, c, b, d, input, scale, matrix;
  const bool sigma_factors;  // whether F is needed
  const bool deferred;       // whether F is summed over the points first
  const bool stored;         // whether Sigma is formed once, and the pairs' part of G is summed too
  const size_t f, g;         // the places of those sums
};

template <class T>
class FactorGradient {
  using V = Vector<T>;
  static constexpr size_t kUnits = 48;  // This many units' columns of F stay in the cache.

 public:
  FactorGradient(const rg::NetworkGradientJob<T>& job, const Weights<T>& weights,
                 const LaneInputs<T>& inputs, const NetworkTargets<T>& targets)
      : f(targets.sigma_factors ? job.m : 0, job.p),
        job_(job),
        weights_(weights),
        inputs_(inputs),
        to_(targets),
        by_matrix_(to_.matrix.data ? job.m : 0, job.m),
        by_scale_(1, job.m),
        by_left_(job.matrix.data ? job.m : 0, smaller(job.p, kUnits)) {}

  // Writes the gradients from the sums of F and of G over all points, as if those were one point.
  void finish_deferred(Sums<T> total, const Runner& runner) const {
    const size_t m = job_.m;
    const size_t p = job_.p;
    Matrix<T> of_pairs;
    if (to_.stored) {
      const Matrix<T> g(p, p);
      const double* entry = total.entries + to_.g;
      for (size_t j = 1; j < p; ++j) {
        for (size_t i = 0; i < j; ++i) g[i][j] = g[j][i] = T(*entry++);
      }
      multiply<T>(runner, m, p, p, view_of(weights_.a), g, of_pairs);
    }
    for (size_t k = 0; k < m; ++k) {
      for (size_t j = 0; j < p; ++j) {
        f[k][j] = V{T(total.entries[to_.f + k * p + j]) + (to_.stored ? of_pairs[k][j] : 0)};
      }
    }
    write({0, 1}, total);
  }

  // Writes the gradients that come from the F of some points.
  void write(Points points, Sums<T> sums) const {
    const size_t m = job_.m;
    const size_t p = job_.p;
    const V* const scale = inputs_.scale[0];
    for (size_t k = 0; k < m; ++k) by_scale_[0][k] = V{};
    for (size_t top = 0; top < p; top += kUnits) {
      const size_t count = smaller(kUnits, p - top);
      for (size_t k = 0; k < m && job_.scale.data; ++k) {
        V* const row = f[k] + top;
        const V own = scale[k];
        set_row(row, count, false, [&](size_t j) { return own * row[j]; });
      }
      if (to_.matrix.data) add_to_matrix(top, count);
      if (to_.a.data || to_.scale.data) add_to_left(top, count, points, sums);
    }
    sums.add(to_.scale, points, 0, m, [&](size_t k) { return by_scale_[0][k]; });
    for (size_t k = 0; k < m; ++k) {
      sums.add(to_.matrix, points, k * m, m, [&](size_t l) {
        return scale[smaller(k, l)] * by_matrix_[smaller(k, l)][larger(k, l)];
      });
    }
  }

  const LaneMatrix<T> f;

 private:
  // Adds some units to A E^T. dM is symmetric, so the upper triangle will do.
  void add_to_matrix(size_t top, size_t count) const {
    constexpr size_t kColumns = 12;
    const View<T> a = view_of(weights_.at, top).transposed();
    for (size_t k = 0; k < job_.m; k += kColumns) {
      const size_t columns = smaller(kColumns, job_.m - k);
      lane_multiply<T>(k + columns, columns, count, a, f.view().from(k, top).transposed(),
                       by_matrix_.view().from(0, k), top > 0);
    }
  }

  // Carries the gradient dL of some units on to A and to the scale.
  void add_to_left(size_t top, size_t count, Points points, Sums<T> sums) const {
    LaneView<T> half = f.view().from(0, top);  // half of dL
    if (job_.matrix.data) {
      lane_multiply<T>(job_.m, count, job_.m, inputs_.matrix.view(), half, by_left_.view());
      half = by_left_.view();
    }
    for (size_t k = 0; k < job_.m; ++k) {
      const V factor = T(2) * inputs_.scale[0][k];
      sums.add(to_.a, points, k * job_.p + top, count,
               [&](size_t n) { return factor * half(k, n); });
      if (!to_.scale.data) continue;
      V sum{};
      for (size_t n = 0; n < count; ++n) sum += weights_.a[k][top + n] * half(k, n);
      by_scale_[0][k] += T(2) * sum;
    }
  }

  const rg::NetworkGradientJob<T>& job_;
  const Weights<T>& weights_;
  const LaneInputs<T>& inputs_;
  const NetworkTargets<T>& to_;
  const LaneMatrix<T> by_matrix_, by_scale_, by_left_;
};

}  // namespace RG_TARGET
