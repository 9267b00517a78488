// The residual covariance of a pair with its derivatives, in the units of the two sigmas.
#pragma once

#include "residual.h"
#include "units.h"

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
    value += weight * other.value;
    by_rho += weight * other.by_rho;
    by_h += weight * other.by_h;
    by_k += weight * other.by_k;
    by_hh += weight * other.by_hh;
    by_kk += weight * other.by_kk;
  }
};

// How the results of one unit change with its mean and its variance.
template <class V>
struct UnitSlopes {
  V rise;         // E f'. At a kink with sigma = 0 it is the slope from the left, as in the core
  V bend, twist;  // E f'', and sigma E f'''
  V residual_by_mu, residual_by_variance;
};

// A rho that was formed as a product, held within 1 of 0 against rounding. It is 0 if not finite.
template <class V, class T = Scalar<V>>
RG_FN V correlation(V product) {
  return pick(poison(product) == T(0), clip(product, splat<V>(T(-1)), splat<V>(T(1))), V{});
}

// The cotangents of the three results of one unit.
template <class V>
struct UnitCotangents {
  V mean, slope, residual;
};

// What the pairs of one unit add to its gradient. A pair's weight is its cotangent, times the sigma
// of the other unit.
template <class V>
struct PairSums {
  V first, second;  // the weighted sums of the first and the second derivatives by the unit's h

  RG_FN void add(V weight, V by_h, V by_hh) {
    first += weight * by_h;
    second += weight * by_hh;
  }
};

template <class V>
struct UnitGradient {
  V by_mu, by_variance;
};

// The `slope` is NaN for a unit that is not finite, and so is the gradient by its variance.
template <class V, class T = Scalar<V>>
RG_FN UnitGradient<V> unit_gradient(const UnitSlopes<V>& unit, V sd, V slope,
                                    const UnitCotangents<V>& by, const PairSums<V>& pairs) {
  const V inverse = pick(sd > T(0), T(1) / sd, V{});
  const V by_mu = by.mean * unit.rise + by.slope * unit.bend + by.residual * unit.residual_by_mu;
  const V by_variance = T(0.5) * (by.mean * unit.bend + by.slope * inverse * unit.twist) +
                        by.residual * unit.residual_by_variance + poison(slope);
  return {by_mu + T(2) * pairs.first, by_variance + inverse * pairs.second};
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

// Returns the conditionals for rho = 1 - gap >= 0.
template <class V, class T = Scalar<V>>
RG_FN Conditionals<V> conditionals(V h, V k, V gap) {
  const V s = root(gap * (T(2) - gap));
  const V omega_h = standardised((h - k) + gap * k, s);
  const V omega_k = standardised((k - h) + gap * h, s);
  return {s, normal_at(omega_h, lower_tails(omega_h)), normal_at(omega_k, lower_tails(omega_k))};
}

// R and its first derivatives from dR/drho = Phi2 - Phi(h) Phi(k). This is Theorem 2 with the
// products of single units taken off each term, so that all terms vanish in the tails.
template <class V>
RG_FN Slopes<V> closed_slopes(const Normal<V>& h, const Normal<V>& k, V rho, V by_rho,
                              const Conditionals<V>& omega) {
  const V along_h = h.peak * (omega.k.cdf - k.cdf);
  const V along_k = k.peak * (omega.h.cdf - h.cdf);
  const V value = (h.x * k.x + rho) * by_rho + h.x * along_k + k.x * along_h +
                  h.peak * (omega.s * omega.k.peak - k.peak);
  return {
      value, by_rho, k.x * by_rho + along_k + rho * along_h, h.x * by_rho + along_h + rho * along_k,
      V{},   V{}};
}

}  // namespace RG_TARGET
