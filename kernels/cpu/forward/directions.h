// The few dimensions in which a point's uncertainty lies. With Z standard normal in k of them, unit
// j receives mu_j + sigma_j d_j . Z, where d_j has a length of 1. So rho_ij = d_i . d_j.
#pragma once

#include "../base/factors.h"
#include "spread.h"

namespace RG_TARGET {

template <class T>
class Directions {
  using V = Vector<T>;

 public:
  // Returns whether `most` dimensions hold the uncertainty, to within its rounding.
  bool find(const rg::NetworkJob<T>& job, const Spread<T>& spread, size_t most) {
    const auto entry = [&](size_t i, size_t j) -> double {
      if (job.scale.data && (spread.scale[0][i] == 0 || spread.scale[0][j] == 0)) return 0;
      return job.matrix.data ? spread.matrix[i][j] : i == j;
    };
    return factor_.set(entry, job.m, sizeof(T) == 8 ? 0x1p-50 : 0x1p-21, most);
  }

  size_t rank() const { return factor_.rank; }

  // Fills `rows`, with 0 for a unit that has no uncertainty.
  void project(const rg::NetworkJob<T>& job, const Spread<T>& spread) {
    const size_t k = rank(), size = padded<T>(job.p);
    axes_.reshape(k, job.m), rows.reshape(k, size);
    for (size_t axis = 0; axis < k; ++axis) {
      for (size_t i = 0; i < job.m; ++i) axes_[axis][i] = T(factor_.rows[axis][i] * factor_.sd(i));
    }
    multiply<T>(k, size, job.m, {axes_[0], axes_.stride, 1}, spread.left()[0], spread.left().stride,
                rows[0], rows.stride);
    for (size_t j = 0; j < size; j += kWidth<T>) {
      V square{};
      for (size_t axis = 0; axis < k; ++axis) square += load(rows[axis] + j) * load(rows[axis] + j);
      const V inverse = pick(square > T(0), T(1) / root(square), V{});
      for (size_t axis = 0; axis < k; ++axis) store(rows[axis] + j, inverse * load(rows[axis] + j));
    }
  }

  Matrix<T> rows;  // one for each dimension, with its entry of each d_j

 private:
  Cholesky factor_;
  Matrix<T> axes_;
};

}  // namespace RG_TARGET
