// The derivatives for a piecewise-linear activation: of one unit, and of R for two hinges.
#pragma once

#include "slopes.h"

namespace RG_TARGET {

// Differentiates `unit_from` of units.h, which gave the `slope`. position(n) is as there.
template <class V, class Locate, class T = Scalar<V>>
RG_FN UnitSlopes<V> hinged_unit_slopes(Hinges<T> hinges, V sd, V slope, Locate position) {
  V rise = slope;
  V bend{};
  V twist{};
  // These are the sum of R(h, k, 1) over pairs of hinges, and its derivatives.
  V value{}, by_mean{}, by_scale{};
  V cdf_sum{};
  V ramp_sum{};
  V peak_sum{};
  V scaled_cdf_sum{};
  V scaled_peak_sum{};
  for (int n = 0; n < hinges.count; ++n) {
    const T jump = hinges.jump(n);
    const Position<V> at = position(n);
    const V h = at.h;
    const Normal<V> up = normal_at(h, at.tails);
    const Normal<V> down = normal_at(-h, at.tails);
    rise -= pick((h == T(0)) & (sd == T(0)), splat<V>(T(0.5) * jump), V{});
    bend += jump * up.peak;
    twist -= jump * h * up.peak;
    // Each earlier hinge counts twice with this one, and this one once with itself.
    const auto with_own = [&](V& sum, V own) {
      const V before = sum;
      sum += jump * own;
      return jump * (before + sum);
    };
    const V cdf = with_own(cdf_sum, down.cdf);
    const V ramp = with_own(ramp_sum, down.ramp);
    const V peak = with_own(peak_sum, up.peak);
    const V by_own = cdf * up.peak - ramp * up.cdf;
    value += cdf * up.cdf - ramp * up.ramp;
    by_mean += cdf * up.ramp - peak * up.cdf + by_own;
    by_scale += with_own(scaled_cdf_sum, h * down.cdf) * up.ramp -
                with_own(scaled_peak_sum, h * up.peak) * up.cdf + h * by_own;
  }
  const V inverse = pick(sd > T(0), T(1) / sd, V{});
  return {rise, bend * inverse, twist * inverse, sd * by_mean, value - T(0.5) * by_scale};
}

// R, and its derivatives by its three arguments.
template <class V>
struct HingeSlopes {
  V value, by_rho, by_h, by_k;

  // Adds the derivatives by the two variances. They follow from the others, because scaling a
  // hinge's input only scales its output.
  RG_FN Slopes<V> completed(V h, V k, V rho) const {
    const V common = value - rho * by_rho;
    return {value, by_rho, by_h, by_k, common - h * by_h, common - k * by_k};
  }
};

// A derivative converges more slowly, so it takes this many more terms than R.
constexpr int kSlopeTerms = 2;

// The series by Horner's rule, from its last term down. Beside R, it sums
//
//   Q = sum_n rho^(n + 1) a_n(h) a_(n + 1)(k) / sqrt(n + 1).
//
// The derivative of a_n is -sqrt(n + 1) a_(n + 1), so dR/dk = -dQ/drho. By the recurrence of the
// coefficients, dR/dh = rho dQ/drho - 2 Q - h R.
template <class V, class T = Scalar<V>>
struct SlopeSeries {
  V r{}, r_slope{};  // R / rho^2, and its derivative
  V q{}, q_slope{};  // Q / rho^3, and its derivative

  // The next three functions each take a_n(h), a_n(k) and a_(n + 1)(k) / sqrt(n + 1). The first two
  // serve the first two terms of the sum, where they save the products with 0.
  RG_FN void start(V left, V right, V shifted) {
    r = left * right;
    q = left * shifted;
  }

  RG_FN void add_term(V rho, V left, V right, V shifted, bool follows_start = false) {
    r_slope = follows_start ? r : multiply_add(r_slope, rho, r);
    q_slope = follows_start ? q : multiply_add(q_slope, rho, q);
    r = multiply_add(r, rho, product(left, right));
    q = multiply_add(q, rho, product(left, shifted));
  }

  RG_FN HingeSlopes<V> result(V h, V rho) const {
    const V square = rho * rho;
    const V rest = q + rho * q_slope;
    return {square * r, rho * (T(2) * r + rho * r_slope), square * (rho * rest - h * r),
            -square * (T(2) * q + rest)};
  }
};

// Beyond the series. For h >= k and rho > 0, which symmetry can always arrange, R is
// rho Phi(-h) Phi(k) - g(-h) g(k) plus the `integral` of expansion.h.
template <class V, class T = Scalar<V>>
RG_FN HingeSlopes<V> beyond_slopes(V h, V k, V rho, Tails<V> left, Tails<V> right,
                                   const Integrals<V>& integral) {
  k = times_sign(k, rho);
  const V size = magnitude(rho);
  const auto swapped = k > h;
  const auto either = [&](Tails<V> yes, Tails<V> no) -> Tails<V> {
    return {pick(swapped, yes.cdf, no.cdf), pick(swapped, yes.ramp, no.ramp)};
  };
  const Normal<V> upper = normal_at(-at_least(h, k), either(right, left));
  const Normal<V> lower = normal_at(at_most(h, k), either(left, right));
  const V both = upper.cdf * lower.cdf;
  const V by_upper = T(0.5) * (integral.by_b + integral.by_a) + upper.cdf * lower.ramp -
                     size * upper.peak * lower.cdf;
  const V by_lower = T(0.5) * (integral.by_b - integral.by_a) + size * upper.cdf * lower.peak -
                     upper.ramp * lower.cdf;
  return {integral.value + size * both - upper.ramp * lower.ramp,
          times_sign(both + integral.by_rho, rho), pick(swapped, by_lower, by_upper),
          times_sign(pick(swapped, by_upper, by_lower), rho)};
}

}  // namespace RG_TARGET
