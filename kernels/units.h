// Single units, and those of a piecewise-linear activation as in _core/activations/piecewise.py.
#pragma once

#include "normal.h"

namespace RG_TARGET {

// A table with a row for each kink, in ascending order.
template <class T>
struct Hinges {
  const T* table;
  int count;

  RG_FN T knot(int n) const { return table[4 * n]; }
  RG_FN T height(int n) const { return table[4 * n + 1]; }
  RG_FN T left(int n) const { return table[4 * n + 2]; }
  RG_FN T right(int n) const { return table[4 * n + 3]; }
  RG_FN T jump(int n) const { return right(n) - left(n); }
};

// h = offset / sd, bounded, with its limit where sd = 0.
template <class V, class T = Scalar<V>>
RG_FN V standardised(V offset, V sd) {
  return pick(offset == T(0), V{}, bounded(offset / sd));
}

// Whether a unit is close enough to a kink to need pairs.
template <class V, class T = Scalar<V>>
RG_FN auto near_kink(V h, V sd) {
  return (sd > T(0)) & (magnitude(h) <= Tables<T>::far);
}

// Where mu or the variance is not finite, sd is 0 and the rest NaN.
template <class V>
struct Unit {
  V mean, slope, residual, variance, sd;
};

// Where mu or the variance is not finite, `fault` is NaN and the rest 0. Elsewhere it is 0.
template <class V>
struct Inputs {
  V mu, variance, sd, fault;
};

template <class V, class T = Scalar<V>>
RG_FN Inputs<V> finite_inputs(V mu, V variance) {
  const V fault = poison(mu) + poison(variance);
  variance = pick(fault == T(0), at_least(variance, V{}), V{});
  return {pick(fault == T(0), mu, V{}), variance, magnitude(root(variance)), fault};
}

// Where a unit lies from a kink: h, and the tails at -|h|.
template <class V>
struct Position {
  V h;
  Tails<V> tails;
};

// Returns the moments of a unit. We write each hinge as seen from mu's side of it, so it adds only
// a small normal tail to f(mu) and f'(mu). For hinges with h >= k, R(h, k, 1) = Phi(-h) Phi(k) -
// g(-h) g(k). position(n) returns the `Position` of the unit at hinge n.
template <class V, class Locate, class T = Scalar<V>>
RG_FN Unit<V> unit_from(Hinges<T> hinges, const Inputs<V>& inputs, Locate position) {
  const auto& [mu, variance, sd, fault] = inputs;
  V value = hinges.height(0) + hinges.left(0) * (mu - hinges.knot(0));
  V piece = splat<V>(hinges.left(0));
  V tails{};
  V ramps{};
  V rest{};
  V cdf_sum{};
  V ramp_sum{};
  for (int n = 0; n < hinges.count; ++n) {
    const T jump = hinges.jump(n);
    const V offset = mu - hinges.knot(n);
    const auto above = offset > T(0);
    const auto [h, tail] = position(n);
    const V bulk = T(1) - tail.cdf;
    const V line = tail.ramp + magnitude(h);
    value = pick(above, hinges.height(n) + hinges.right(n) * offset, value);
    piece = pick(above, splat<V>(hinges.right(n)), piece);
    tails += jump * pick(above, -tail.cdf, tail.cdf);
    ramps += jump * tail.ramp;
    const V cdf_down = jump * pick(above, tail.cdf, bulk);
    const V ramp_down = jump * pick(above, tail.ramp, line);
    rest += jump * (pick(above, bulk, tail.cdf) * (T(2) * cdf_sum + cdf_down) -
                    pick(above, line, tail.ramp) * (T(2) * ramp_sum + ramp_down));
    cdf_sum += cdf_down;
    ramp_sum += ramp_down;
  }
  return {value + sd * ramps + fault, piece + tails + fault, variance * at_least(rest, V{}) + fault,
          variance, sd};
}

// Describes a unit, and calls visit(n, h, sd, tails) for each hinge.
template <class V, class Visit, class T = Scalar<V>>
RG_FN Unit<V> unit(Hinges<T> hinges, V mu, V variance, Visit visit) {
  const Inputs<V> inputs = finite_inputs(mu, variance);
  return unit_from(hinges, inputs, [&](int n) RG_INLINE {
    const V h = standardised(inputs.mu - hinges.knot(n), inputs.sd);
    const Tails<V> tails = lower_tails(h);
    visit(n, h, inputs.sd, tails);
    return Position<V>{h, tails};
  });
}

template <class V, class T = Scalar<V>>
RG_FN Unit<V> unit(Hinges<T> hinges, V mu, V variance) {
  return unit(hinges, mu, variance, [](int, V, V, Tails<V>) {});
}

// A covariance held within sd_i sd_j against rounding, or NaN if it is not finite.
template <class V>
RG_FN V limited(V cov, V bound) {
  return clip(cov, -bound, bound) + poison(cov);
}

}  // namespace RG_TARGET
