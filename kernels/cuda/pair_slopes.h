// The two families of activations for the backward pass. Beside what those of the forward pass do
// for single units, each has:
//
//   unit(place)                        how the results of a unit change with its arguments
//   within(row, column, cov, is_hard)  the slopes of a pair as far as a series gives them. It sets
//                                      `is_hard` if there is more
//   beyond(row, column, cov, formed)   the rest
//   kPairsWithItself                   whether a unit's own residual is differentiated as a pair
#pragma once

#include "kinks.h"
#include "smooth.h"

#include "../hinge_slopes.h"
#include "../mixture_slopes.h"

namespace RG_TARGET {

constexpr int kSlopeCoefficients = 42;

template <class T>
class CudaKinkSlopes : public KinkUnits<T, kSlopeCoefficients> {
  using Units = KinkUnits<T, kSlopeCoefficients>;
  using Units::hinges_, Units::layer_, Units::plane, Units::tails;
  using Units::kInverse, Units::kPosition, Units::kSeries;
  static constexpr int kTerms = Tables<T>::series_terms + kSlopeTerms + 1;
  static_assert(kTerms <= kSlopeCoefficients);

 public:
  static constexpr int kResidentBlocks = 2;
  static constexpr bool kPairsWithItself = false;

  using Units::Units;

  // Sets the coefficients of a unit, unless its place is negative. All threads must call this.
  RG_FN void prepare_pairs(int place) const {
    each_compacted(place, [&](int queued) { set_coefficients(queued); });
  }

  RG_FN void set_coefficients(int place) const {
    for (int hinge = 0; hinge < hinges_.count && layer_.units > 1; ++hinge) {
      Series<T> series = this->series_of(hinge, place);
#pragma unroll 2
      for (int term = 0; term < kTerms; ++term) {
        plane(hinge, kSeries + term)[place] = series.next(term);
      }
    }
  }

  RG_FN UnitSlopes<T> unit(int place) const {
    return hinged_unit_slopes(hinges_, layer_.plane(kSd)[place], layer_.plane(kSlope)[place],
                              [&](int hinge) -> Position<T> {
                                return {plane(hinge, kPosition)[place], tails(hinge, place)};
                              });
  }

  RG_FN Slopes<T> within(int row, int column, T cov, bool& is_hard) const {
    return over_hinges(row, column, cov, [&](int s, int t, T h, T, T rho) {
      const T size = magnitude(rho);
      is_hard |= size > Tables<T>::series_reach;
      if (size > Tables<T>::series_reach || size == 0) return HingeSlopes<T>{};
      SlopeSeries<T> series;
      int term = series_length(size) + kSlopeTerms;
      T later = plane(t, kSeries + term)[column];
#pragma unroll 2
      while (term--) {
        const T right = plane(t, kSeries + term)[column];
        series.add_term(rho, plane(s, kSeries + term)[row], right,
                        Tables<T>::series_shifts(term) * later);
        later = right;
      }
      return series.result(h, rho);
    });
  }

  RG_FN Slopes<T> beyond(int row, int column, T cov, bool) const {
    return over_hinges(row, column, cov, [&](int s, int t, T h, T k, T rho) {
      const Pair<T> pair = arranged(h, k, rho);
      if (pair.size <= Tables<T>::series_reach) return HingeSlopes<T>{};
      return beyond_slopes(h, k, rho, tails(s, row), tails(t, column),
                           integrals<kWithSlopes>(pair, 1 - pair.size, true));
    });
  }

 private:
  // Sums slopes(s, t, h, k, rho) over the hinges s and t. A rho that is not finite counts as 0.
  template <class Evaluate>
  RG_FN Slopes<T> over_hinges(int row, int column, T cov, Evaluate slopes) const {
    Slopes<T> total{};
    for (int s = 0; s < hinges_.count; ++s) {
      for (int t = 0; t < hinges_.count; ++t) {
        const T h = plane(s, kPosition)[row];
        const T k = plane(t, kPosition)[column];
        const T rho = correlation(cov * plane(s, kInverse)[row] * plane(t, kInverse)[column]);
        total.add(hinges_.jump(s) * hinges_.jump(t), slopes(s, t, h, k, rho).completed(h, k, rho));
      }
    }
    return total;
  }
};

template <class T>
class CudaSmoothSlopes : public CudaSmooth<T> {
  using Units = CudaSmooth<T>;
  using Units::kInverse, Units::kLength, Units::kMu, Units::kSeries, Units::kVariance;
  using Units::layer_, Units::mixture_, Units::plane;

 public:
  static constexpr int kResidentBlocks = 1;
  static constexpr bool kPairsWithItself = true;

  RG_FN CudaSmoothSlopes(const Layer<T>& layer, const CudaActivation<T>& f)
      : Units(layer, f, kFiner<T>) {}

  RG_FN UnitSlopes<T> unit(int place) const {
    return smooth_unit_slopes(layer_.plane(kSd)[place], layer_.plane(kSlope)[place], bends(place),
                              Slopes<T>{});
  }

  RG_FN Slopes<T> within(int row, int column, T cov, bool& is_hard) const {
    const T product = cov * plane(kInverse)[row] * plane(kInverse)[column];
    const T rho = row == column ? T(plane(kInverse)[row] > 0) : correlation(product);
    is_hard = magnitude(rho) > this->reach(row, column);
    // A derivative takes later coefficients, so it has one chunk more.
    const int wanted = this->terms_for(row, column, magnitude(rho)) + kChunkTerms;
    const int stored = int(at_most(plane(kLength)[row], plane(kLength)[column]));
    return series_slopes(
        rho, is_hard ? 0 : at_most(wanted, stored),
        [&](int term) { return plane(kSeries + term)[row]; },
        [&](int term) { return plane(kSeries + term)[column]; });
  }

  RG_FN Slopes<T> beyond(int row, int column, T cov, bool formed) const {
    const T left = plane(kVariance)[row];
    const T right = plane(kVariance)[column];
    const T gap = row == column ? 0 : resolved_gap(cov, left, right, formed);
    Slopes<T> slopes = closed_mixture_slopes<T>(mixture_, plane(kMu)[row], left, plane(kMu)[column],
                                                right, cov < 0 ? -1 : 1, gap);
    slopes.by_rho += cov * bends(row).bend * bends(column).bend;
    return slopes;
  }

 private:
  RG_FN Bends<T> bends(int place) const {
    return mixture_bends(mixture_, plane(kMu)[place], plane(kVariance)[place]);
  }
};

}  // namespace RG_TARGET
