// The units and the pairs of a piecewise-linear activation.
//
// The later half of a series is summed in float, whatever T is. In double that half adds less than
// 1e-9, so its rounding is under the series' own error, and the FP64 pipe is spared.
#pragma once

#include "workspace.h"

#include "../residual.h"
#include "../rounding.h"

namespace RG_TARGET {

// The single units. Each hinge has this many planes for the `Coefficients` of its series.
template <class T, int Coefficients>
class KinkUnits {
 public:
  static constexpr int kResidentUnitBlocks = 2;

  RG_FN KinkUnits(const Layer<T>& layer, const CudaActivation<T>& f)
      : layer_(layer), hinges_{f.hinges, int(f.knots)} {}

  RG_FN Unit<T> describe(int place, T mu, T variance, bool& live) const {
    return unit(hinges_, mu, variance, [&](int hinge, T h, T sd, Tails<T> tails) {
      const bool near = near_kink(h, sd);
      live |= near && hinges_.jump(hinge) != 0;
      plane(hinge, kPosition)[place] = h;
      plane(hinge, kInverse)[place] = near ? 1 / sd : 0;
      plane(hinge, kCdf)[place] = tails.cdf;
      plane(hinge, kRamp)[place] = tails.ramp;
    });
  }

  RG_FN T error_scale(T mu, const Unit<T>& unit) const {
    return kinked_error_scale(hinges_, mu, unit);
  }

 protected:
  // The planes of each hinge. kInverse is 0 far from the kink.
  enum { kPosition, kInverse, kCdf, kRamp, kSeries, kPlanes = kSeries + Coefficients };

  RG_FN T* plane(int hinge, int which) const {
    return layer_.plane(kOwnPlanes + hinge * kPlanes + which);
  }
  RG_FN Tails<T> tails(int hinge, int place) const {
    return {plane(hinge, kCdf)[place], plane(hinge, kRamp)[place]};
  }
  RG_FN Series<T> series_of(int hinge, int place) const {
    const T h = plane(hinge, kPosition)[place];
    return Series<T>(h, tails(hinge, place).ramp + magnitude(h) * tails(hinge, place).cdf);
  }

  const Layer<T>& layer_;
  const Hinges<T> hinges_;
};

// A hinge has planes for the leading terms in T, and then for all terms in float. In double, two
// of those share a plane.
constexpr int kLeadingTerms = 20;
template <class T>
constexpr int kSeriesPlanes = sizeof(T) == 8 ? 2 * kLeadingTerms : 21;

template <class T>
class CudaKinks : public KinkUnits<T, kSeriesPlanes<T>> {
  using Table = Tables<T>;
  using Units = KinkUnits<T, kSeriesPlanes<T>>;
  using Units::hinges_, Units::layer_, Units::plane, Units::tails;
  using Units::kInverse, Units::kPosition, Units::kSeries;
  static_assert(Table::series_terms <= kSeriesPlanes<T>);

 public:
  static constexpr int kResidentBlocks = sizeof(T) == 8 ? 2 : __CUDA_ARCH__ < 1000 ? 4 : 3;

  using Units::Units;

  // Sets the coefficients of a unit, unless its place is negative. All threads must call this.
  RG_FN void prepare_pairs(int place) const {
    each_compacted(place, [&](int queued) { set_coefficients(queued); });
  }

  RG_FN void set_coefficients(int place) const {
    for (int hinge = 0; hinge < hinges_.count; ++hinge) {
      Series<T> series = this->series_of(hinge, place);
      RG_UNROLL
      for (int term = 0; term < Table::series_terms; ++term) {
        const T value = series.next(term);
        if (term < leading(Table::series_terms)) plane(hinge, kSeries + term)[place] = value;
        rounded(hinge, place)[term * kWarp] = float(value);
      }
    }
  }

  // Adds the residual covariances of a patch to the tile. All threads must call this.
  RG_FN void add_residuals(Shared<T>& shared, const TilePatch<T>& patch, bool) const {
    for (int s = 0; s < hinges_.count; ++s) {
      for (int t = 0; t < hinges_.count; ++t) {
        const auto series =
            patch.is_idle ? SeriesResults<T>{} : sum_easy(s, t, patch.places, patch.cov);
        const T weight = hinges_.jump(s) * hinges_.jump(t);
        add_to_tile(shared, layer_, patch, series, weight, [&](int row, int column, T rho) {
          return expansion(plane(s, kPosition)[row], plane(t, kPosition)[column],
                           clip(rho, T(-1), T(1)), tails(s, row), tails(t, column));
        });
      }
    }
  }

 private:
  static RG_FN int leading(int terms) { return sizeof(T) == 8 ? (terms + 1) / 2 : 0; }

  // Returns the first coefficient of a unit in float. The later ones follow at steps of kWarp.
  RG_FN float* rounded(int hinge, int place) const {
    const int lane = place % kWarp;
    T* const run = plane(hinge, kSeries + leading(Table::series_terms)) + (place - lane);
    return reinterpret_cast<float*>(run) + lane;
  }

  // Horner's rule, from before the term `end` down to the term `first`. row(place) and
  // column(place) give the first coefficient of a unit.
  template <class U, class Row, class Column>
  RG_FN void add_terms(const Patch& patch, Row row, Column column, int first, int end,
                       const U (&rho)[kPairs], U (&sums)[kPairs]) const {
    const int last = (end - 1) * kWarp;
    Operands<U> x{{row(patch.rows[0]) + last, row(patch.rows[1]) + last},
                  {column(patch.columns[0]) + last, column(patch.columns[1]) + last}};
#pragma unroll 4
    for (int term = end; term > first; --term, x.advance(-kWarp, -kWarp)) {
      for (int pair = 0; pair < kPairs; ++pair) {
        sums[pair] = sums[pair] * rho[pair] + x.product(pair);
      }
    }
  }

  // Returns R for hinges s and t where the series reaches it, and else rho. A rho of NaN gives 0.
  RG_FN SeriesResults<T> sum_easy(int s, int t, const Patch& patch, const T (&cov)[kPairs]) const {
    SeriesResults<T> results;
    T rho[kPairs], values[kPairs];
    constexpr float reach = Table::series_reach;
    T easy[kPairs];
    float rough[kPairs];
    float trailing[kPairs] = {};
    float largest = 0;
    for (int pair = 0; pair < kPairs; ++pair) {
      rho[pair] =
          cov[pair] * plane(s, kInverse)[patch.row(pair)] * plane(t, kInverse)[patch.column(pair)];
      const float value = float(rho[pair]);
      const float size = magnitude(value);
      results.is_hard[pair] = size > reach;
      easy[pair] = size <= reach ? rho[pair] : 0;
      rough[pair] = size <= reach ? value : 0;
      largest = at_least(largest, magnitude(rough[pair]));
    }
    const int terms = series_length(T(largest));
    const int split = leading(terms);
    add_terms(
        patch, [&](int place) { return rounded(s, place); },
        [&](int place) { return rounded(t, place); }, split, terms, rough, trailing);
    for (int pair = 0; pair < kPairs; ++pair) values[pair] = trailing[pair];
    add_terms(
        patch, [&](int place) { return plane(s, kSeries) + place; },
        [&](int place) { return plane(t, kSeries) + place; }, 0, split, easy, values);
    for (int pair = 0; pair < kPairs; ++pair) {
      results.values[pair] =
          results.is_hard[pair] ? rho[pair] : values[pair] * (easy[pair] * easy[pair]);
    }
    return results;
  }
};

}  // namespace RG_TARGET
