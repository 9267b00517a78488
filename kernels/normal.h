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

// Returns 0 for a finite x and NaN for any other, so adding it to a result passes the fault on.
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

// t = 5 / (5 + x), in which the tails are fitted.
template <class V, class T = Scalar<V>>
RG_FN V tail_variable(V x) {
  return Tables<T>::tail_scale / (Tables<T>::tail_scale + x);
}

// Turns each t into a polynomial in y = 9 t / 4 - 5 / 4, times t. The even and the odd powers are
// two chains, which halves the latency.
template <int Size, int N, class V, class Coefficient, class T = Scalar<V>>
RG_FN void tail_fits(V (&t)[N], Coefficient coefficient) {
  V square[N], lead[N], trail[N];
  for (int j = 0; j < N; ++j) {
    const V y = T(2.25) * t[j] - T(1.25);
    square[j] = y * y;
    lead[j] = splat<V>(coefficient(0));
    trail[j] = splat<V>(coefficient(1));
  }
  RG_UNROLL
  for (int n = 2; n < Size - 1; n += 2) {
    for (int j = 0; j < N; ++j) {
      lead[j] = lead[j] * square[j] + coefficient(n);
      trail[j] = trail[j] * square[j] + coefficient(n + 1);
    }
  }
  for (int j = 0; j < N; ++j) {
    const V y = T(2.25) * t[j] - T(1.25);
    t[j] *= Size % 2 ? (lead[j] * square[j] + trail[j] * y) + coefficient(Size - 1)
                     : lead[j] * y + trail[j];
  }
}

// Phi(-x) / g(-x) for 0 <= x <= 40: the continued fraction x + 2 / (x + 3 / (x + ...)).
template <class V, class T = Scalar<V>>
RG_FN V tail_fraction(V x, V t) {
  V values[1] = {t};
  tail_fits<Tables<T>::tail_size>(values, [](int n) { return Tables<T>::tail(n); });
  return x + values[0];
}

template <class V>
RG_FN V tail_fraction(V x) {
  return tail_fraction(x, tail_variable(x));
}

// Turns each tail_variable(x) into Mills' ratio Phi(-x) / phi(x), which takes fewer terms.
template <int N, class V, class T = Scalar<V>>
RG_FN void mills_ratios_at(V (&t)[N]) {
  tail_fits<Tables<T>::mills_size>(t, [](int n) { return Tables<T>::mills(n); });
}

template <class V>
RG_FN V mills_ratio(V x) {
  V values[1] = {tail_variable(x)};
  mills_ratios_at(values);
  return values[0];
}

template <class V>
struct Tails {
  V cdf, ramp;
};

// Phi(-x) and g(-x) for 0 <= x <= 40, from tail_fraction(x) and phi(x).
template <class V, class T = Scalar<V>>
RG_FN Tails<V> tails_from(V x, V fraction, V peak) {
  const V ramp = peak / (T(1) + x * fraction);
  return {pick(x == T(0), splat<V>(T(0.5)), ramp * fraction), ramp};
}

// Phi(-|x|) and g(-|x|). Neither is a difference, so the error is that of exp(-x^2 / 2).
template <class V, class T = Scalar<V>>
RG_FN Tails<V> lower_tails(V x) {
  x = bounded(magnitude(x));
  return tails_from(x, tail_fraction(x), density(x));
}

}  // namespace RG_TARGET
