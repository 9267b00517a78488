// The standard normal density phi, its integral Phi, and the integral of that, g = phi + x Phi.
// Include a shim first. V is a scalar or a vector, and T its element.
#pragma once

#include "tables.h"

namespace RG_TARGET {

constexpr double kPi = 3.14159265358979323846;

template <class V>
RG_FN V clip(V x, V low, V high) {
  return at_most(at_least(x, low), high);
}

// x, limited to where the tails underflow.
template <class V, class T = Scalar<V>>
RG_FN V bounded(V x) {
  return clip(x, splat<V>(-Tables<T>::tail_limit), splat<V>(Tables<T>::tail_limit));
}

// 0 for finite x, and NaN for the rest.
template <class V>
RG_FN V poison(V x) {
  return x * Scalar<V>(0);
}

// exp(x) for x <= 0.
template <class V>
RG_FN V decay(V x) {
  V values[1] = {x};
  decay_each(values);
  return values[0];
}

template <class V>
struct Term {
  V weight, exponent;
};

// The sum of weight exp(exponent) over the nodes of a rule. term(n) is given the place of a node
// in its table, where a node and its weight lie side by side.
template <class V, class Function>
RG_FN V integrate(int start, int end, Function term) {
  V total{};
  for (int n = start; n < end; n += 2 * kChains) {
    V weights[kChains], values[kChains];
    for (int j = 0; j < kChains; ++j) {
      const Term<V> node = term(n + 2 * j);
      weights[j] = node.weight;
      values[j] = node.exponent;
    }
    decay_each(values);
    for (int j = 0; j < kChains; ++j) total += weights[j] * values[j];
  }
  return total;
}

template <class V, class T = Scalar<V>>
RG_FN V density(V x) {
  return T(0.39894228040143267794) * decay(T(-0.5) * x * x);
}

// A polynomial in y = 9 t / 4 - 5 / 4, times t = 5 / (5 + x). The even and the odd powers are two
// chains, which halves the latency.
template <int Size, class V, class Coefficient, class T = Scalar<V>>
RG_FN V tail_fit(V x, Coefficient coefficient) {
  const V t = Tables<T>::tail_scale / (Tables<T>::tail_scale + x);
  const V y = T(2.25) * t - T(1.25), square = y * y;
  V lead = splat<V>(coefficient(0)), trail = splat<V>(coefficient(1));
  for (int n = 2; n + 1 < Size; n += 2) {
    lead = lead * square + coefficient(n);
    trail = trail * square + coefficient(n + 1);
  }
  if (Size % 2 == 0) return t * (lead * y + trail);
  return t * ((lead * square + trail * y) + coefficient(Size - 1));
}

// Phi(-x) / g(-x) for 0 <= x <= 40: the continued fraction x + 2 / (x + 3 / (x + ...)).
template <class V, class T = Scalar<V>>
RG_FN V tail_fraction(V x) {
  return x + tail_fit<Tables<T>::tail_size>(x, [](int n) { return Tables<T>::tail(n); });
}

// Phi(-x) / phi(x) on the same range, in fewer terms.
template <class V, class T = Scalar<V>>
RG_FN V mills_ratio(V x) {
  return tail_fit<Tables<T>::mills_size>(x, [](int n) { return Tables<T>::mills(n); });
}

template <class V>
struct Tails {
  V cdf, ramp;
};

// Phi(-|x|) and g(-|x|). Neither is a difference, so the error is that of exp(-x^2 / 2).
template <class V, class T = Scalar<V>>
RG_FN Tails<V> lower_tails(V x) {
  x = bounded(magnitude(x));
  const V fraction = tail_fraction(x), ramp = density(x) / (T(1) + x * fraction);
  return {pick(x == T(0), splat<V>(T(0.5)), ramp * fraction), ramp};
}

}  // namespace RG_TARGET
