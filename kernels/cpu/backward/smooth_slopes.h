// The derivatives for a smooth activation, with the same methods as in kink_slopes.h.
#pragma once

#include "mixture_slopes.h"
#include "../forward/smooth_units.h"

namespace RG_TARGET {

template <class T>
class SmoothSlopes {
  using V = Vector<T>;

 public:
  // `formed` is as in layer.h.
  SmoothSlopes(const rg::Activation<T>& f, const UnitRows<T>& units, bool formed)
      : units_(units), smooth_(f, units.count, true), bends_(2, units.count), formed_(formed) {
    for (int term = 0; term < smooth_.most; ++term) roots_[term] = T(__builtin_sqrt(term + 3));
  }

  void describe() {
    smooth_.describe(units_);
    each_few<T>(padded<T>(units_.count), [&](auto places) { set_bends(places); });
  }

  RG_FN bool has_pairs(size_t j) const { return smooth_.length(j); }

  RG_FN UnitSlopes<V> unit(size_t j) const {
    const V sd = load(units_.sd + j), one = pick(sd > T(0), splat<V>(T(1)), V{});
    const Slopes<V> own = at(j, j, load(smooth_.variance + j), one);
    return {load(units_.slope + j), load(bends_[0] + j), sd * load(bends_[1] + j),
            T(2) * sd * own.by_h, own.by_hh + own.by_rho};
  }

  RG_FN Slopes<V> pair(size_t i, size_t j, V cov) const {
    const V rho = cov * load(smooth_.inverse + i) * load(smooth_.inverse + j), one = splat<V>(T(1));
    return at(i, j, cov, pick(poison(rho) == T(0), clip(rho, -one, one), V{}));
  }

 private:
  // E f'' and E f''', from the nodes, since those of the series vanish with sigma.
  template <class Places>
  void set_bends(Places places) const {
    const Mixture<T>& mixture = smooth_.mixture;
    const auto mu = load(smooth_.mu, places), variance = load(smooth_.variance, places);
    decltype(-mu) bend{}, twist{};
    for (int k = 0; k < mixture.nodes(); ++k) {
      const T square = mixture.node(k) * mixture.node(k);
      const auto u = T(1) / root(variance + square), h = bounded(mu * u);
      const auto peak = mixture.weight(k) * u * density(h), second = h * h - T(1);
      if (mixture.shape == kStep) {
        bend -= h * u * peak;
        twist += second * u * u * peak;
      } else {
        const auto blur = (mixture.shape == kGate ? square : T(0)) * u * u;
        bend += (T(1) - blur * second) * peak;
        twist -= (T(1) - blur * (second - T(2))) * h * u * peak;
      }
    }
    store(bends_[0], places, bend);
    store(bends_[1], places, twist);
  }

  RG_FN Slopes<V> at(size_t i, size_t j, V cov, V rho) const {
    const auto hard = magnitude(rho) > load(smooth_.reach + i) * load(smooth_.reach + j);
    const V easy = pick(hard, V{}, rho);
    // A derivative takes later coefficients, so it has one chunk more.
    const size_t wanted = smooth_.pair_length(i, j, lane_max(magnitude(easy))) + kChunkTerms;
    const int count = int(smaller(wanted, smaller(smooth_.length(i), smooth_.length(j))));
    Slopes<V> slopes = series_slopes<true>(easy, count, smooth_.terms(i), smooth_.terms(j), roots_);
    if (any_lane(hard)) slopes.add(pick(hard, splat<V>(T(1)), V{}), closed(i, j, cov, hard));
    return slopes;
  }

  __attribute__((noinline)) Slopes<V> closed(size_t i, size_t j, V cov, Mask<V> hard) const {
    const auto safe = [&](const T* values, T other) {
      return pick(hard, load(values), splat<V>(other));
    };
    const V variance_i = safe(smooth_.variance + i, 1), variance_j = safe(smooth_.variance + j, 1);
    cov = pick(hard, cov, V{});
    V gap{};
    for (int n = 0; n < kWidth<T> && i != j; ++n) {
      gap[n] = settled_gap<T>(cov[n], variance_i[n], variance_j[n], formed_);
    }
    Slopes<V> slopes = closed_mixture_slopes(
        smooth_.mixture, safe(smooth_.mu + i, 0), variance_i, safe(smooth_.mu + j, 0), variance_j,
        pick(cov < T(0), splat<V>(T(-1)), splat<V>(T(1))), gap);
    slopes.by_rho += cov * load(bends_[0] + i) * load(bends_[0] + j);
    return slopes;
  }

  const UnitRows<T>& units_;
  SmoothUnits<T> smooth_;
  const Matrix<T> bends_;
  const bool formed_;
  T roots_[Tables<T>::smooth_terms];
};

}  // namespace RG_TARGET
