// The residual covariance of two smooth units with a large sigma and |rho| near 1, as a sum over
// pairs of nodes. _core/activations/mixture_closed.py derives it. Here Phi2 and R come from the
// methods of residual.h.
#pragma once

#include "mixture.h"
#include "residual.h"

namespace RG_TARGET {

// Returns 1 - |rho| without the rounding of the two square roots. The covariance of two steps goes
// as the root of this gap, so it needs all its digits.
RG_FN double exact_gap(double cov, double variance_i, double variance_j) {
  const double a = sqrt(variance_i);
  const double b = sqrt(variance_j);
  const double shortfalls =
      fma(-a, a, variance_i) / variance_i / 2 + fma(-b, b, variance_j) / variance_j / 2;
  const double gap = fma(a, b, -fabs(cov)) / (a * b);
  return gap + (1 - gap) * shortfalls;
}

// Returns `exact_gap`, or 0 if it is within the rounding of a covariance `formed` by a product.
template <class T>
RG_FN T resolved_gap(T cov, T variance_i, T variance_j, bool formed) {
  const double gap = exact_gap(cov, variance_i, variance_j);
  return T(gap > (!formed ? 0 : sizeof(T) == 8 ? 0x1p-50 : 0x1p-21) ? gap : 0);
}

// A unit at one node of the coarse rule. One that is far from the node has no weight.
template <class V, class T = Scalar<V>>
struct BlurredUnit {
  V h, weight;            // the weight holds the factor t / sigma, or for a step 1 / sigma
  V lag, variance_ratio;  // 1 - r, and s^2 / t^2
  V t, peak;
  Tails<V> tails;

  RG_FN void set(const Mixture<T>& mixture, int k, V mu, V variance, V sd) {
    const T s = mixture.node(k, true);
    t = root(variance + s * s);
    const V position = mu / t;
    const auto near = magnitude(position) <= Tables<T>::far;
    h = pick(near, position, V{});
    weight = mixture.weight(k, true) * (mixture.shape == kStep ? splat<V>(T(1)) : t) / sd;
    weight = pick(near, weight, V{});
    lag = s / t * s / (t + sd);
    variance_ratio = s / t * s / t;
    peak = density(h);
    tails = lower_tails(h);
  }
};

// 1 - rho r_i r_j, from that of the units.
template <class V, class T = Scalar<V>>
RG_FN V blurred_gap(const BlurredUnit<V>& left, const BlurredUnit<V>& right, V gap) {
  return gap + (T(1) - gap) * (left.lag + (T(1) - left.lag) * right.lag);
}

// R, or for steps Phi2 - Phi(h) Phi(k) - rho phi(h) phi(k), at rho = 1 - gap >= 0.
template <bool Steps, class V, class T = Scalar<V>>
RG_FN V blurred_residual(const BlurredUnit<V>& left, const BlurredUnit<V>& right, V gap) {
  using Table = Tables<T>;
  const V h = left.h;
  const V k = right.h;
  const V rho = T(1) - gap;
  const auto beyond = rho > Table::series_reach;
  V value{};
  if (any_lane(beyond)) {
    value = integral_part<Steps ? kPlain : kWeighted>(arranged(h, k, rho), gap, beyond);
    if (Steps) {
      value = step_limit(h, k, left.tails, right.tails) - rho * left.peak * right.peak - value;
    } else {
      value += limit_part(h, k, rho, left.tails, right.tails);
    }
  }
  if (!any_lane(rho <= Table::series_reach)) return value;
  // The coefficients of a step are the derivatives of those of a ramp: -sqrt(n + 1) a_{n+1}.
  const V small = pick(beyond, V{}, rho);
  const int count = series_length(lane_max(small)) + (Steps ? 3 : 0);
  Series<V> rows(h);
  Series<V> columns(k);
  V power = Steps ? splat<V>(T(1)) : small;
  V total{};
  for (int term = 0; term < count; ++term) {
    power *= small;
    const T factor = !Steps ? T(1) : term ? T(term + 2) : T(0);
    total += factor * power * rows.next(term) * columns.next(term);
  }
  return pick(beyond, value, total);
}

// What the second derivatives of R by h, by k and by both add to it for two gates.
template <class V, class T = Scalar<V>>
RG_FN V gate_terms(const BlurredUnit<V>& left, const BlurredUnit<V>& right, V gap) {
  const V rho = T(1) - gap;
  const V s = root(gap * (T(2) - gap));
  const auto offset = [&](V h, V k) { return (k - h) + gap * h; };
  const auto curvature = [&](const BlurredUnit<V>& x, const BlurredUnit<V>& y) {
    const V distance = offset(x.h, y.h);
    const V pinned = s * lower_tails(distance / s).ramp + at_least(distance, V{});
    const V cdf = pick(y.h > T(0), T(1) - y.tails.cdf, y.tails.cdf);
    return x.variance_ratio * x.peak *
           (pinned - (y.tails.ramp + at_least(y.h, V{})) + rho * x.h * cdf);
  };
  const V both = density(bounded(offset(left.h, right.h) / s)) / s -
                 right.peak * (T(1) + rho * left.h * right.h);
  return left.variance_ratio * right.variance_ratio * left.peak * both - curvature(left, right) -
         curvature(right, left);
}

template <bool Steps, class V, class T = Scalar<V>>
RG_LARGE_FN V sum_node_pairs(const Mixture<T>& mixture, V mu_i, V variance_i, V mu_j, V variance_j,
                             V sign, V gap, bool same) {
  const int count = mixture.nodes(true);
  const V sd_i = root(variance_i);
  const V sd_j = root(variance_j);
  BlurredUnit<V> left, right[Tables<T>::coarse_rule_size / 2];
  // Mirroring the second unit makes rho positive. It changes the sign of a step's residual alone.
  RG_KEEP_LOOP
  for (int l = 0; l < count; ++l) right[l].set(mixture, l, sign * mu_j, variance_j, sd_j);
  V total{};
  RG_KEEP_LOOP
  for (int k = 0; k < count; ++k) {
    left.set(mixture, k, mu_i, variance_i, sd_i);
    RG_KEEP_LOOP
    for (int l = same ? k : 0; l < count; ++l) {
      const V node_gap = blurred_gap(left, right[l], gap);
      V value = blurred_residual<Steps>(left, right[l], node_gap);
      if (!Steps && mixture.shape == kGate) value += gate_terms(left, right[l], node_gap);
      total += T(same && l > k ? 2 : 1) * left.weight * right[l].weight * value;
    }
  }
  return Steps ? sign * total : total;
}

// The residual covariance over sigma_i sigma_j, for positive variances and rho = sign (1 - gap).
// With `same`, the two are one unit, and half of the pairs of nodes will do.
template <class V, class T = Scalar<V>>
RG_FN V closed_residual(const Mixture<T>& mixture, V mu_i, V variance_i, V mu_j, V variance_j,
                        V sign, V gap, bool same) {
  if (mixture.shape == kStep) {
    return sum_node_pairs<true>(mixture, mu_i, variance_i, mu_j, variance_j, sign, gap, same);
  }
  return sum_node_pairs<false>(mixture, mu_i, variance_i, mu_j, variance_j, sign, gap, same);
}

}  // namespace RG_TARGET
