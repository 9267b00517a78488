// The residual covariance of a pair with its derivatives, in the units of the two sigmas.
#pragma once

#include "../base/workspace.h"

#include "../../residual.h"
#include "../../units.h"

namespace RG_TARGET {

// With P the residual covariance, and each derivative taken at a fixed Sigma_ij:
//
//   P = sigma_i sigma_j value,   dP/dSigma_ij = by_rho,   dP/dmu_i = sigma_j by_h,
//   dP/dSigma_ii = sigma_j / (2 sigma_i) by_hh.
//
// By the heat equation, by_hh is also the second derivative by h.
template <class V>
struct Slopes {
  V value, by_rho, by_h, by_k, by_hh, by_kk;

  RG_FN void add(V weight, const Slopes& other) {
    value += weight * other.value, by_rho += weight * other.by_rho;
    by_h += weight * other.by_h, by_k += weight * other.by_k;
    by_hh += weight * other.by_hh, by_kk += weight * other.by_kk;
  }
};

// How the results of one unit change with its mean and its variance.
template <class V>
struct UnitSlopes {
  V rise;         // E f'. At a kink with sigma = 0 it is the slope from the left, as in the core
  V bend, twist;  // E f'', and sigma E f'''
  V residual_by_mu, residual_by_variance;
};

// The series term by term. The derivative of a Hermite coefficient is the next one times
// `roots[term]`, which is sqrt(n + 1) or minus that. The coefficients lie kGroup entries apart.
template <bool Second, class T, class V = Vector<T>>
RG_FN Slopes<V> series_slopes(V rho, int count, const T* left, const T* right, const T* roots) {
  Slopes<V> sum{};
  V x{}, y{}, dx{}, dy{};
  for (int term = count - 1; term >= 0; --term) {
    const V ddx = roots[term] * dx, ddy = roots[term] * dy;
    dx = roots[term] * x, dy = roots[term] * y;
    x = load(left + term * kGroup<T>), y = load(right + term * kGroup<T>);
    sum.by_rho = sum.by_rho * rho + sum.value;
    sum.value = sum.value * rho + x * y;
    sum.by_h = sum.by_h * rho + dx * y;
    sum.by_k = sum.by_k * rho + x * dy;
    if (Second) sum.by_hh = sum.by_hh * rho + ddx * y, sum.by_kk = sum.by_kk * rho + x * ddy;
  }
  const V square = rho * rho;
  return {square * sum.value, square * sum.by_rho + T(2) * rho * sum.value,
          square * sum.by_h,  square * sum.by_k,
          square * sum.by_hh, square * sum.by_kk};
}

// Phi(x), phi(x) and g(x).
template <class V>
struct Normal {
  V x, cdf, peak, ramp;
};

template <class V, class T = Scalar<V>>
RG_FN Normal<V> normal_at(V x, Tails<V> tails) {
  return {x, pick(x > T(0), T(1) - tails.cdf, tails.cdf), tails.ramp + magnitude(x) * tails.cdf,
          tails.ramp + at_least(x, V{})};
}

// s = sqrt(1 - rho^2), and omega_h = (h - rho k) / s and omega_k with their limits at s = 0.
template <class V>
struct Conditionals {
  V s;
  Normal<V> h, k;
};

// For rho = 1 - gap >= 0.
template <class V, class T = Scalar<V>>
RG_FN Conditionals<V> conditionals(V h, V k, V gap) {
  using Both = Interleaved<V, 2>;
  const V s = root(gap * (T(2) - gap));
  const Both omega = standardised(Both{{(h - k) + gap * k, (k - h) + gap * h}}, Both{{s, s}});
  const Tails<Both> tails = lower_tails(omega);
  return {s, normal_at(omega[0], {tails.cdf[0], tails.ramp[0]}),
          normal_at(omega[1], {tails.cdf[1], tails.ramp[1]})};
}

// R and its first derivatives from dR/drho = Phi2 - Phi(h) Phi(k). This is Theorem 2 with the
// products of single units taken off each term, so that all terms vanish in the tails.
template <class V>
RG_FN Slopes<V> closed_slopes(const Normal<V>& h, const Normal<V>& k, V rho, V by_rho,
                              const Conditionals<V>& omega) {
  const V along_h = h.peak * (omega.k.cdf - k.cdf), along_k = k.peak * (omega.h.cdf - h.cdf);
  const V value = (h.x * k.x + rho) * by_rho + h.x * along_k + k.x * along_h +
                  h.peak * (omega.s * omega.k.peak - k.peak);
  return {
      value, by_rho, k.x * by_rho + along_k + rho * along_h, h.x * by_rho + along_h + rho * along_k,
      V{},   V{}};
}

}  // namespace RG_TARGET
