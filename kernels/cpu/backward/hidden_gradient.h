// The gradients by the means and the variances of a hidden layer, with a point in each lane.
//
// Gamma = D Sigma D + P. A driver gives the cotangents of gamma, of D and of each entry of P, and
// takes care of D Sigma D itself.
#pragma once

#include "kink_slopes.h"
#include "../lanes/lanes.h"
#include "smooth_slopes.h"

namespace RG_TARGET {

template <class T, class Family>
class HiddenGradient {
  using V = Vector<T>;

 public:
  HiddenGradient(const rg::Activation<T>& f, size_t p, bool formed)
      : units(p * kWidth<T>), family_(f, units, formed), rows_(3, p) {}

  // Once the means and the variances of `units` are set.
  void describe() {
    family_.describe();
    for (size_t j = 0; j < units.count / kWidth<T>; ++j) {
      const V sd = of(units.sd, j);
      inverse_[j] = pick(sd > T(0), T(1) / sd, V{});
      by_mu[j] = by_variance[j] = V{};
    }
  }

  static RG_FN V of(const T* row, size_t j) { return load(row + j * kWidth<T>); }

  RG_FN bool has_pairs(size_t j) const { return family_.has_pairs(j * kWidth<T>); }

  void add_unit(size_t j, V by_mean, V by_slope, V by_residual) {
    const UnitSlopes<V> unit = family_.unit(j * kWidth<T>);
    const V fault = poison(of(units.slope, j));
    by_mu[j] += by_mean * unit.rise + by_slope * unit.bend + by_residual * unit.residual_by_mu;
    by_variance[j] += T(0.5) * (by_mean * unit.bend + by_slope * inverse_[j] * unit.twist) +
                      by_residual * unit.residual_by_variance + fault;
  }

  struct Entry {
    V value, by_cov;  // P_ij, and its derivative by Sigma_ij
  };

  // `weight` is the cotangent of P_ij, and of P_ji as well.
  RG_FN Entry add_pair(size_t i, size_t j, V cov, V weight) {
    const Slopes<V> slopes = family_.pair(i * kWidth<T>, j * kWidth<T>, cov);
    const V sd_i = of(units.sd, i), sd_j = of(units.sd, j);
    by_mu[i] += T(2) * weight * sd_j * slopes.by_h;
    by_mu[j] += T(2) * weight * sd_i * slopes.by_k;
    by_variance[i] += weight * sd_j * (inverse_[i] * slopes.by_hh);
    by_variance[j] += weight * sd_i * (inverse_[j] * slopes.by_kk);
    return {sd_i * sd_j * slopes.value, slopes.by_rho};
  }

  const UnitRows<T> units;

 private:
  Family family_;
  const LaneMatrix<T> rows_;
  V* const inverse_ = rows_[2];

 public:
  V *const by_mu = rows_[0], *const by_variance = rows_[1];
};

}  // namespace RG_TARGET
