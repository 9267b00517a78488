// The units and the pairs of a piecewise-linear activation.
//
// The later half of a series is summed in float, whatever T is. In double that half adds less than
// 1e-9, so its rounding is under the series' own error, and the FP64 pipe is spared.
#pragma once

#include "workspace.h"

#include "../residual.h"
#include "../rounding.h"

namespace RG_TARGET {

// The single units. Each hinge has planes for so many `Coefficients` of its series.
template <class T, int Coefficients>
class KinkUnits {
 public:
  RG_FN KinkUnits(const Layer<T>& layer, const Activation<T>& f)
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

  RG_FN T doubt(T mu, const Unit<T>& unit) const { return kinked_doubt(hinges_, mu, unit); }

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

constexpr int kRoundedTerms = 39;  // Each hinge has so many planes in float, and half as many in T.

template <class T>
class Kinks : public KinkUnits<T, (kRoundedTerms + 1) / 2> {
  using Table = Tables<T>;
  using Units = KinkUnits<T, (kRoundedTerms + 1) / 2>;
  using Units::hinges_, Units::layer_, Units::plane, Units::tails;
  using Units::kInverse, Units::kPosition, Units::kSeries;
  static_assert(Table::series_terms <= kRoundedTerms);

 public:
  static constexpr int kResidentBlocks = 2;

  using Units::Units;

  // The coefficients of a unit that takes part in pairs.
  RG_FN void prepare(int place) const {
    for (int hinge = 0; hinge < hinges_.count; ++hinge) {
      Series<T> series = this->series_of(hinge, place);
      for (int term = 0; term < Table::series_terms; ++term) {
        const T value = series.next(term);
        if (term < leading(Table::series_terms)) plane(hinge, kSeries + term)[place] = value;
        rounded(hinge)[term * layer_.plane_size + place] = float(value);
      }
    }
  }

  // The residual covariances over sigma_i sigma_j. All threads call it, and an idle one gets 0.
  RG_FN void residuals(Shared<T>& shared, const Patch& patch, bool idle, const T (&cov)[kPairs],
                       bool, T (&totals)[kPairs]) const {
    for (T& total : totals) total = 0;
    for (int s = 0; s < hinges_.count; ++s) {
      for (int t = 0; t < hinges_.count; ++t) {
        T rho[kPairs] = {}, values[kPairs] = {};
        bool hard[kPairs] = {};
        if (!idle) sum_easy(s, t, patch, cov, rho, hard, values);
        evaluate_hard(shared, patch, hard, rho, values, [&](int row, int column, T value) {
          return expansion(plane(s, kPosition)[row], plane(t, kPosition)[column],
                           clip(value, T(-1), T(1)), tails(s, row), tails(t, column));
        });
        if (idle) continue;
        const T weight = hinges_.jump(s) * hinges_.jump(t);
        for (int pair = 0; pair < kPairs; ++pair) totals[pair] += weight * values[pair];
      }
    }
  }

 private:
  static RG_FN int leading(int terms) { return sizeof(T) == 8 ? (terms + 1) / 2 : 0; }

  RG_FN float* rounded(int hinge) const {
    return layer_.rounded + hinge * kRoundedTerms * layer_.plane_size;
  }

  // Horner's rule, from before the term `end` down to the term `first`.
  template <class U>
  RG_FN void add_terms(const Patch& patch, const U* left, const U* right, int first, int end,
                       const U (&rho)[kPairs], U (&sums)[kPairs]) const {
    const Index step = layer_.plane_size;
    Operands<U> x(patch, left + (end - 1) * step, 1, right + (end - 1) * step, 1);
#pragma unroll 2
    for (int term = end; term > first; --term, x.advance(-step, -step)) {
      for (int pair = 0; pair < kPairs; ++pair)
        sums[pair] = sums[pair] * rho[pair] + x.product(pair);
    }
  }

  // Finds rho for hinges s and t, and R where the series reaches it. A rho of NaN gives 0.
  RG_FN void sum_easy(int s, int t, const Patch& patch, const T (&cov)[kPairs], T (&rho)[kPairs],
                      bool (&hard)[kPairs], T (&values)[kPairs]) const {
    constexpr float reach = Table::series_reach;
    T easy[kPairs];
    float rough[kPairs], trailing[kPairs] = {}, largest = 0;
    for (int pair = 0; pair < kPairs; ++pair) {
      rho[pair] =
          cov[pair] * plane(s, kInverse)[patch.row(pair)] * plane(t, kInverse)[patch.column(pair)];
      const float value = float(rho[pair]), size = magnitude(value);
      hard[pair] = size > reach;
      easy[pair] = size <= reach ? rho[pair] : 0;
      rough[pair] = size <= reach ? value : 0;
      largest = at_least(largest, magnitude(rough[pair]));
    }
    const int terms = series_length(T(largest)), split = leading(terms);
    add_terms(patch, rounded(s), rounded(t), split, terms, rough, trailing);
    for (int pair = 0; pair < kPairs; ++pair) values[pair] = trailing[pair];
    add_terms(patch, plane(s, kSeries), plane(t, kSeries), 0, split, easy, values);
    for (int pair = 0; pair < kPairs; ++pair) values[pair] *= easy[pair] * easy[pair];
  }
};

}  // namespace RG_TARGET
