// The few dimensions in which a point's uncertainty lies. With Z standard normal in k of them, unit
// j receives mu_j + sigma_j d_j . Z, where d_j has a length of 1. So rho_ij = d_i . d_j.
#pragma once

#include "../base/factors.h"
#include "sigma_factors.h"

namespace RG_TARGET {

template <class T>
class Directions {
  using V = Vector<T>;

 public:
  // Returns whether `most` dimensions hold the uncertainty, to within its rounding.
  bool find(const rg::NetworkJob<T>& job, const SigmaFactors<T>& sigma_factors, size_t most) {
    const auto entry = [&](size_t i, size_t j) -> double {
      if (job.scale.data && (sigma_factors.scale[0][i] == 0 || sigma_factors.scale[0][j] == 0))
        return 0;
      return job.matrix.data ? sigma_factors.matrix[i][j] : i == j;
    };
    return factor_.set(entry, job.m, sizeof(T) == 8 ? 0x1p-50 : 0x1p-21, most);
  }

  size_t rank() const { return factor_.rank; }

  // Fills `rows` with sigma_j d_j.
  void project(const rg::NetworkJob<T>& job, const SigmaFactors<T>& sigma_factors) {
    const size_t k = rank();
    const size_t size = padded<T>(job.p);
    axes_.reshape(k, job.m);
    rows.reshape(k, size);
    for (size_t axis = 0; axis < k; ++axis) {
      for (size_t i = 0; i < job.m; ++i) axes_[axis][i] = T(factor_.rows[axis][i] * factor_.sd(i));
    }
    multiply<T>(k, size, job.m, {axes_[0], axes_.stride, 1}, sigma_factors.scaled()[0],
                sigma_factors.scaled().stride, rows[0], rows.stride);
  }

  // Rotates the axes of the projected units, so that the first takes the most of their variance.
  void rotate(size_t p) {
    const size_t k = rank();
    const size_t size = padded<T>(p);
    if (k < 2) return;
    products_.reshape(k, k, kZeros);
    double trace = 0;
    for (size_t axis = 0; axis < k; ++axis) trace += dot(rows[axis], rows[axis], p);
    for (size_t n = 0; n < k * k; ++n)
      products_[n / k][n % k] = dot(rows[n / k], rows[n % k], p) / trace;
    principal_.set(products_, k);
    for (size_t n = 0; n < k * k; ++n) axes_[n / k][n % k] = T(principal_.rows[n / k][n % k]);
    before_.reshape(k, size);
    for (size_t axis = 0; axis < k; ++axis) copy_padded(before_[axis], rows[axis], size);
    multiply<T>(k, size, k, view_of(axes_), before_[0], before_.stride, rows[0], rows.stride);
  }

  // The largest |entry| of a row.
  double extent(size_t axis, size_t p) const {
    V most{};
    for (size_t j = 0; j < p; j += kWidth<T>)
      most = at_least(most, magnitude(load(rows[axis] + j)));
    return lane_max(most);
  }

  // Leaves d_j in `rows`, or 0 for a unit that has no uncertainty.
  void normalise(size_t p) {
    const size_t k = rank();
    const size_t size = padded<T>(p);
    for (size_t j = 0; j < size; j += kWidth<T>) {
      V square{};
      for (size_t axis = 0; axis < k; ++axis) square += load(rows[axis] + j) * load(rows[axis] + j);
      const V inverse = pick(square > T(0), T(1) / root(square), V{});
      for (size_t axis = 0; axis < k; ++axis) store(rows[axis] + j, inverse * load(rows[axis] + j));
    }
  }

  Matrix<T> rows;  // one for each dimension, with an entry for each unit

 private:
  Cholesky factor_;
  Axes principal_;
  Matrix<double> products_;
  Matrix<T> axes_, before_;
};

}  // namespace RG_TARGET
