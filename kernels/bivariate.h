// Phi2(h, k; rho), to relative accuracy. _core/special/bivariate.py derives the method.
#pragma once

#include "normal.h"

namespace RG_TARGET {

// Returns exp(-floor) int_low^high exp(-(beta u - alpha / u)^2) / (1 + u^2) du, for high <= 8 low.
template <class V, class T = Scalar<V>>
RG_FN V bvn_quadrature(V alpha, V beta, V floor, V low, V high) {
  using Table = Tables<T>;
  const V start = root(low);
  const V width = (high - low) / (root(high) + start);
  const V total = integrate<V>(0, Table::bvn_rule_size, [&](int n) {
    const V v = start + Table::bvn_rule(n) * width;
    const V u = v * v;
    const V damping = T(1) + u * u;
    const V inverse = T(1) / (u * damping);
    const V w = beta * u - alpha * damping * inverse;
    return Term<V>{Table::bvn_rule(n + 1) * v * u * inverse, -floor - w * w};
  });
  return T(2) * width * total;
}

// Sets `value` to u exp(-alpha^2 / u^2), and `integral` to the integral of that exponential from 0
// to u.
template <class V, class T = Scalar<V>>
RG_FN void bvn_edge(V alpha, V u, V& value, V& integral) {
  const V x = bounded(T(1.41421356237309504880) * alpha / u);
  value = u * decay(T(-0.5) * x * x);
  integral = value / (T(1) + x * tail_fraction(x));
}

// Returns the integral of exp(-alpha^2 / u^2 - beta^2 u^2) / (1 + u^2) from `low` to `high`.
//
// It needs high <= 1/8, and beta high < 1.
template <class V, class T = Scalar<V>>
RG_FN V bvn_expansion(V alpha, V beta, V low, V high) {
  V top, upper, bottom, lower;
  bvn_edge(alpha, high, top, upper);
  bvn_edge(alpha, low, bottom, lower);
  const V ratio = low / high;
  const V z = alpha / high;
  const V x = beta * high;
  V moment = upper - lower;
  V total = moment;
  V power = splat<V>(T(1));
  V coefficient = power;
  for (int n = 0; n < Tables<T>::bvn_terms; ++n) {
    bottom *= ratio * ratio;
    moment = (top - bottom - T(2) * z * z * moment) * Tables<T>::reciprocals(2 * n + 1);
    power *= -x * x * Tables<T>::reciprocals(2 * n);
    coefficient = power - high * high * coefficient;
    total += coefficient * moment;
  }
  return total;
}

// Integrates phi by its Taylor series, over an interval with width max(1, |centre|) <= 0.06.
template <class V, class T = Scalar<V>>
RG_FN V short_interval(V centre, V width) {
  const V c = centre * centre;
  const V w = width * width;
  V series = ((c - T(15)) * c + T(45)) * c - T(15);
  series = ((c - T(6)) * c + T(3)) + series * w * T(1.0 / 168);
  series = (c - T(1)) + series * w * T(1.0 / 80);
  return density(centre) * width * (T(1) + series * w * T(1.0 / 24));
}

// Returns Phi2(h, k; rho). `gap` is 1 - |rho|, and of rho itself only the sign is used.
template <class V, class T = Scalar<V>>
RG_FN V bvn_cdf(V h, V k, V rho, V gap) {
  using Table = Tables<T>;
  const V one = splat<V>(T(1));
  const V tiny = splat<V>(Table::tiny);
  h = bounded(h);
  k = bounded(k);
  const auto negative = rho < T(0);
  const V mirrored = pick(negative, -k, k);
  const V alpha = T(0.35355339059327376220) * magnitude(h - mirrored);
  const V beta = T(0.35355339059327376220) * magnitude(h + mirrored);
  const V u0 = at_least(root(gap / (T(2) - gap)), tiny);
  const V left = pick(negative, tiny, u0);
  const V right = pick(negative, u0, one);

  const V least =
      bounded(at_most(at_least(beta * left - alpha / left, V{}), beta * right - alpha / right));
  const V square = least * least + Table::depth;
  const V reach = root(square) + root(square + T(4) * alpha * beta);
  const V low = clip(T(2) * alpha / reach, left, right);
  const V high = clip(reach / at_least(T(2) * beta, tiny), low, right);
  const V split = at_least(T(0.125) * high, low);
  const V edge = decay(T(-0.25) * (h * h + k * k)) * bvn_expansion(alpha, beta, low, split);
  const V bulk = bvn_quadrature(alpha, beta, T(0.5) * at_least(h * h, k * k), split, high);
  const V integral = T(1 / kPi) * (bulk + pick(split > low, edge, V{}));

  const V small = at_most(h, k);
  const V large = at_least(h, k);
  const V small_tail = lower_tails(small).cdf;
  const V large_tail = lower_tails(large).cdf;
  const V ceiling = pick(small > T(0), T(1) - small_tail, small_tail);
  const V width = h + k;
  const V centre = T(0.5) * (large - small);
  const V between = pick(width * at_least(centre, one) < T(0.06), short_interval(centre, width),
                         ceiling - large_tail);
  const V product = ceiling * pick(large > T(0), T(1) - large_tail, large_tail);
  const V base = pick(negative, pick(width > T(0), between, V{}), product);
  const V value =
      pick(gap == T(0), pick(negative, base, ceiling), at_most(base + integral, ceiling));
  // The result is NaN for a limit that is NaN, and for |rho| > 1, where u0 is NaN.
  return value + poison(width) + poison(u0);
}

}  // namespace RG_TARGET
