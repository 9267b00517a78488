// The derivatives for a piecewise-linear activation, with a point in each lane. A unit is named by
// the place of its vector in the rows of `UnitRows`.
#pragma once

#include "../forward/pairs.h"
#include "slopes.h"

namespace RG_TARGET {

template <class T>
class KinkSlopes {
  using V = Vector<T>;
  static constexpr int kMore = 3;  // terms, since a derivative converges more slowly
  static constexpr int kTerms = Tables<T>::series_terms + kMore;

 public:
  KinkSlopes(const rg::Activation<T>& f, const UnitRows<T>& units, bool)
      : units_(units), kinks_(f, units.count) {
    // `Series` gives every other coefficient the opposite sign.
    for (int term = 0; term < kTerms; ++term) roots_[term] = -T(__builtin_sqrt(term + 3));
  }

  // A layer of one unit has no pairs, and so needs no series.
  void describe() {
    if (units_.count == kWidth<T>) return kinks_.describe(units_);
    kinks_.describe_all(units_);
  }

  // Whether some lane of the unit has a residual covariance with others.
  RG_FN bool has_pairs(size_t j) const {
    V sum{};
    for (int n = 0; n < kinks_.hinges.count; ++n) {
      if (kinks_.hinges.jump(n) != 0) sum += load(kinks_.inverse[n] + j);
    }
    return any_lane(sum > T(0));
  }

  // Differentiates `unit` of units.h. Unlike the pairs, it keeps its digits far from a kink.
  RG_FN UnitSlopes<V> unit(size_t j) const {
    const Hinges<T> hinges = kinks_.hinges;
    const V mu = load(units_.mu + j), sd = load(units_.sd + j);
    UnitSlopes<V> slopes{};
    slopes.rise = load(units_.slope + j);
    V value{}, by_mean{}, by_scale{};  // of the sum of R(h, k, 1) over pairs of hinges
    V cdf_sum{}, ramp_sum{}, peak_sum{}, scaled_cdf_sum{}, scaled_peak_sum{};
    for (int n = 0; n < hinges.count; ++n) {
      const T jump = hinges.jump(n);
      const V h = standardised(mu - hinges.knot(n), sd);
      const Tails<V> tails = lower_tails(h);
      const Normal<V> up = normal_at(h, tails), down = normal_at(-h, tails);
      slopes.rise -= pick((h == T(0)) & (sd == T(0)), splat<V>(T(0.5) * jump), V{});
      slopes.bend += jump * up.peak;
      slopes.twist -= jump * h * up.peak;
      // Each earlier hinge counts twice with this one, and this one once with itself.
      const auto with_own = [&](V& sum, V own) {
        const V before = sum;
        sum += jump * own;
        return jump * (before + sum);
      };
      const V cdf = with_own(cdf_sum, down.cdf), ramp = with_own(ramp_sum, down.ramp);
      const V peak = with_own(peak_sum, up.peak), by_own = cdf * up.peak - ramp * up.cdf;
      value += cdf * up.cdf - ramp * up.ramp;
      by_mean += cdf * up.ramp - peak * up.cdf + by_own;
      by_scale += with_own(scaled_cdf_sum, h * down.cdf) * up.ramp -
                  with_own(scaled_peak_sum, h * up.peak) * up.cdf + h * by_own;
    }
    const V inverse = pick(sd > T(0), T(1) / sd, V{});
    return {slopes.rise, slopes.bend * inverse, slopes.twist * inverse, sd * by_mean,
            value - T(0.5) * by_scale};
  }

  RG_FN Slopes<V> pair(size_t i, size_t j, V cov) const {
    Slopes<V> total{};
    for (int s = 0; s < kinks_.hinges.count; ++s) {
      for (int t = 0; t < kinks_.hinges.count; ++t) {
        total.add(splat<V>(kinks_.hinges.jump(s) * kinks_.hinges.jump(t)),
                  of_hinges(s, t, i, j, cov));
      }
    }
    return total;
  }

 private:
  RG_FN Slopes<V> of_hinges(int s, int t, size_t i, size_t j, V cov) const {
    const V h = load(kinks_.h[s] + i), k = load(kinks_.h[t] + j), one = splat<V>(T(1));
    V rho = cov * load(kinks_.inverse[s] + i) * load(kinks_.inverse[t] + j);
    rho = pick(poison(rho) == T(0), clip(rho, -one, one), V{});
    const auto hard = magnitude(rho) > Tables<T>::series_reach;
    const V easy = pick(hard, V{}, rho);
    const T size = lane_max(magnitude(easy));
    Slopes<V> r = series_slopes<false>(easy, size > 0 ? series_length(size) + kMore : 0,
                                       kinks_.series(s, i), kinks_.series(t, j), roots_);
    if (any_lane(hard)) {
      r.add(pick(hard, one, V{}), beyond(h, k, rho, kinks_.tails(s, i), kinks_.tails(t, j), hard));
    }
    // A hinge has no scale of its own, which gives the derivative by sigma.
    const V common = r.value - rho * r.by_rho;
    return {r.value, r.by_rho, r.by_h, r.by_k, common - h * r.by_h, common - k * r.by_k};
  }

  static RG_FN Slopes<V> beyond(V h, V k, V rho, Tails<V> left, Tails<V> right, Mask<V> hard) {
    const V sign = pick(rho < T(0), splat<V>(T(-1)), splat<V>(T(1))), gap = T(1) - sign * rho;
    k *= sign, rho *= sign;
    const Conditionals<V> omega = conditionals(h, k, gap);
    const V by_rho =
        step_limit(h, k, left, right) - integral_part<true>(arranged(h, k, rho), gap, hard);
    const Slopes<V> r = closed_slopes(normal_at(h, left), normal_at(k, right), rho, by_rho, omega);
    return {r.value, sign * r.by_rho, r.by_h, sign * r.by_k, V{}, V{}};
  }

  const UnitRows<T>& units_;
  Kinks<T, kTerms> kinks_;
  T roots_[kTerms];
};

}  // namespace RG_TARGET
