// exp(x) - 1 and the logarithm, of a vector or of interleaved ones. Both keep the digits of a
// result near 0.
#pragma once

#include "interleaved.h"

namespace RG_TARGET {

// Returns exp(x) - 1, for x up to 709, or 88 in float.
template <class V>
RG_FN V exp_less_one(V x) {
  V values[1] = {x};
  decay_each<true>(values);
  return values[0];
}

template <class V, int N>
RG_FN Interleaved<V, N> exp_less_one(Interleaved<V, N> x) {
  decay_each<true>(x.parts);
  return x;
}

template <class V, int N>
RG_FN Interleaved<V, N> split_power(Interleaved<V, N>& x) {
  return Interleaved<V, N>::of([&](int n) RG_INLINE { return split_power(x.parts[n]); });
}

// Returns log(x) for a normal floating-point x > 0, given x - 1 too. With x = 2^n r, that is n
// log(2) + 2 atanh(s), where s = (r - 1) / (r + 1) is at most 0.172.
template <class V, class T = Scalar<V>>
RG_FN V logarithm(V x, V less_one) {
  constexpr int terms = sizeof(T) == 8 ? 10 : 5;
  const V power = split_power(x);
  const V s = pick(power == T(0), less_one, x - T(1)) / (x + T(1));
  const V square = s * s;
  V sum = splat<V>(T(2) / (2 * terms - 1));
#pragma GCC unroll 10
  for (int n = terms - 2; n >= 0; --n) sum = sum * square + T(2) / T(2 * n + 1);
  return power * T(0.69314718055994530942) + s * sum;
}

template <class V, class T = Scalar<V>>
RG_FN V log_one_plus(V x) {
  return logarithm(T(1) + x, x);
}

}  // namespace RG_TARGET
