// The derivatives for a smooth activation, with the same methods as in kink_slopes.h.
#pragma once

#include "../forward/smooth_units.h"
#include "pair_block.h"

#include "../../mixture_slopes.h"

namespace RG_TARGET {

template <class T>
class SmoothSlopes {
  using V = Vector<T>;

 public:
  // `formed` says that Sigma comes from a product, and so cannot tell a |rho| near 1 from 1.
  SmoothSlopes(const rg::Activation<T>& f, const UnitRows<T>& units, bool formed)
      : units_(units), smooth_(f, units.count, true), bends_(2, units.count), formed_(formed) {}

  void describe() {
    smooth_.describe(units_);
    each_few<T>(padded<T>(units_.count), [&](auto places) {
      const auto found =
          mixture_bends(smooth_.mixture, load(smooth_.mu, places), load(smooth_.variance, places));
      store(bends_[0], places, found.bend);
      store(bends_[1], places, found.twist);
    });
  }

  RG_FN bool has_pairs(size_t unit) const { return smooth_.length(unit * kWidth<T>); }

  RG_FN UnitSlopes<V> unit(size_t unit) const {
    const size_t j = unit * kWidth<T>;
    const V sd = load(units_.sd + j);
    const V one = pick(sd > T(0), splat<V>(T(1)), V{});
    return smooth_unit_slopes(sd, load(units_.slope + j),
                              {load(bends_[0] + j), load(bends_[1] + j)},
                              at(j, j, load(smooth_.variance + j), one));
  }

  template <class Visit>
  RG_FN void evaluate(const PairStrip<T>& strip, Visit visit) const {
    visit(T(1), [&](size_t r, size_t c) RG_INLINE {
      const size_t i = strip.block.rows[r] * kWidth<T>;
      const size_t j = strip.block.columns[c] * kWidth<T>;
      if (!smooth_.length(i) || !smooth_.length(j)) return Slopes<V>{};
      const V cov = strip.cov[c][r];
      const V rho = cov * load(smooth_.inverse + i) * load(smooth_.inverse + j);
      return at(i, j, cov, correlation(rho));
    });
  }

 private:
  // Here a unit is named by the place of its vector in the rows of `UnitRows`.
  RG_FN Slopes<V> at(size_t i, size_t j, V cov, V rho) const {
    const auto hard = magnitude(rho) > load(smooth_.reach + i) * load(smooth_.reach + j);
    const V easy = pick(hard, V{}, rho);
    // A derivative takes later coefficients, so it has one chunk more.
    const size_t wanted = smooth_.pair_length(i, j, lane_max(magnitude(easy))) + kChunkTerms;
    const int count = int(smaller(wanted, smaller(smooth_.length(i), smooth_.length(j))));
    const T* const left = smooth_.terms(i);
    const T* const right = smooth_.terms(j);
    Slopes<V> slopes = series_slopes(
        easy, count, [&](int term) { return load(left + term * kGroup<T>); },
        [&](int term) { return load(right + term * kGroup<T>); });
    if (any_lane(hard)) slopes.add(pick(hard, splat<V>(T(1)), V{}), closed(i, j, cov, hard));
    return slopes;
  }

  __attribute__((noinline)) Slopes<V> closed(size_t i, size_t j, V cov, Mask<V> hard) const {
    const auto safe = [&](const T* values, T other) {
      return pick(hard, load(values), splat<V>(other));
    };
    const V variance_i = safe(smooth_.variance + i, 1);
    const V variance_j = safe(smooth_.variance + j, 1);
    cov = pick(hard, cov, V{});
    V gap{};
    for (int n = 0; n < kWidth<T> && i != j; ++n) {
      gap[n] = resolved_gap<T>(cov[n], variance_i[n], variance_j[n], formed_);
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
};

}  // namespace RG_TARGET
