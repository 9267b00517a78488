// Owen's T(h, a) = 1 / (2 pi) int_0^a exp(-h^2 (1 + x^2) / 2) / (1 + x^2) dx.
//
// For 0 <= a <= 1, put c = (a h)^2 / 2 and replace 1 / (1 + v) by its Chebyshev polynomial
// sum p_n v^n on [0, 1], as in method T3 of Patefield and Tandy (2000). Then
//
//   T = a phi(h) phi(a h) sum_n p_n a^(2 n) b_n,   b_n = exp(c) int_0^1 t^(2 n) exp(-c t^2) dt.
//
// By parts, b_n = (1 + 2 c b_(n + 1)) / (2 n + 1). Taken downwards, that recurrence adds only
// positive terms, and with each b_n scaled it is Horner's rule for one polynomial in c.
//
// For a > 1, T(h, a) + T(a h, 1 / a) = (Q(h) + Q(a h)) / 2 - Q(h) Q(a h), with Q(x) = Phi(-x).
// Once (a h)^2 / 2 exceeds Tables::depth, T is Q(h) / 2 to rounding.
#pragma once

#include "normal.h"

namespace RG_TARGET {

// The sum over n above, from w = c / Tables::depth and the square of a.
template <class V, class T = Scalar<V>>
RG_FN V owen_sum(V w, V square) {
  using Table = Tables<T>;
  constexpr int kLeading = Table::owen_series_size - Table::owen_weights_size;
  V moment{};
  V sum{};
  for (int n = 0; n < kLeading; ++n) moment = moment * w + Table::owen_series(n);
  for (int n = 0; n < Table::owen_weights_size; ++n) {
    moment = moment * w + Table::owen_series(kLeading + n);
    sum = sum * square + Table::owen_weights(n) * moment;
  }
  return sum;
}

template <class V, class T = Scalar<V>>
RG_FN V owens_t(V h, V a) {
  const V one = splat<V>(T(1));
  const V slope = magnitude(a);
  h = bounded(magnitude(h));
  const V far = bounded(pick(h == T(0), V{}, slope) * h);
  const V near_peak = density(h);
  const V far_peak = density(far);
  const V near_tail = near_peak * mills_ratio(h);
  const V far_tail = far_peak * mills_ratio(far);

  const V gentle = at_most(slope, T(1) / at_least(slope, one));  // a, or 1 / a
  const V nearer = at_most(far, h);
  const V w = at_most(T(0.5 / Tables<T>::depth) * nearer * nearer, one);
  const V part = near_peak * (gentle * (far_peak * owen_sum(w, gentle * gentle)));

  const V reflected = T(0.5) * (near_tail + far_tail) - near_tail * far_tail - part;
  const V value = pick(far * far > 2 * Tables<T>::depth, T(0.5) * near_tail,
                       pick(slope > T(1), reflected, part));
  return pick(a < T(0), -value, value);
}

}  // namespace RG_TARGET
