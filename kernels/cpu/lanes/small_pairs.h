// R for all pairs of a small layer, with a point in each lane. Pair (i, j), with i < j, has the
// number pair_count(j) + i.
#pragma once

#include "lanes.h"
#include "../forward/pairs.h"

namespace RG_TARGET {

template <class T>
class SmallKinks {
  using V = Vector<T>;

 public:
  SmallKinks(const rg::Activation<T>& f, size_t p)
      : cov(p, p),
        result(1, pair_count(p) + 1),
        p_(p),
        kinks_(f, p * kWidth<T>),
        rho_(1, pair_count(p) + 1),
        entries_(1, pair_count(p) + 1),
        lists_(kLists, pair_count(p) + kChains),
        queue_(pair_count(p)) {
    const auto series = [&](int place) {
      return int(kinks_.series(0, place) - kinks_.series(0, 0));
    };
    PairPlaces* entry = entries_[0];
    for (int column = 0; column < int(p) * kWidth<T>; column += kWidth<T>) {
      for (int row = 0; row < column; row += kWidth<T>)
        *entry++ = {row, column, series(row), series(column)};
    }
  }

  // Describes the units, and sets `result` from `cov`, as a worker of layer.h does.
  void evaluate(const UnitRows<T>& units) {
    kinks_.describe_all(units);
    for (size_t n = 0; n < pair_count(p_); ++n) result[0][n] = V{};
    for (int s = 0; s < kinks_.hinges.count; ++s) {
      for (int t = 0; t < kinks_.hinges.count; ++t) {
        const T weight = kinks_.hinges.jump(s) * kinks_.hinges.jump(t);
        sort(s, t);
        add_beyond(s, t, weight);
        add_series(s, t, weight);
        queue_.add_integrals(weight);
      }
    }
  }

  const LaneMatrix<T> cov, result;  // Sigma below its diagonal, and a vector for each pair

 private:
  // A pair, by the places of its two units among those of all lanes.
  struct PairPlaces {
    int row, column;
    int row_series, column_series;  // the same among the coefficients
  };

  static constexpr T kReach = Tables<T>::series_reach;

  // Finds rho, and lists the pairs for which some lane needs the series, or is beyond it.
  // Neighbours differ much in rho, so a branch here would often be mispredicted.
  RG_LARGE_FN void sort(int s, int t) {
    const T* const row_inverses = kinks_.inverse[s];
    const T* const column_inverses = kinks_.inverse[t];
    int* within = lists_[kWithin];
    int* beyond = lists_[kBeyond];
    V* const rhos = rho_[0];
    for (int j = 1, pair = 0, p = int(p_); j < p; ++j) {
      const V inverse = load(column_inverses + j * kWidth<T>);
      const V* const covs = cov[j];
      for (int i = 0; i < j; ++i, ++pair) {
        const V rho = rhos[pair] = covs[i] * load(row_inverses + i * kWidth<T>) * inverse;
        const auto hard = magnitude(rho) > kReach;
        *within = *beyond = pair;
        within += any_lane((magnitude(rho) > T(0)) & ~hard);
        beyond += any_lane(hard);
      }
    }
    // The last few chains run on the spare pair, whose rho is 0.
    for (int n = 0; n < kChains; ++n) within[n] = int(pair_count(p_));
    ends_[kWithin] = within;
    ends_[kBeyond] = beyond;
  }

  // Adds the limit parts, and queues the lanes that need the integral.
  RG_LARGE_FN void add_beyond(int s, int t, T weight) {
    const T* const hs = kinks_.h[s];
    const T* const ks = kinks_.h[t];
    const T* const row_cdfs = kinks_.cdf[s];
    const T* const row_ramps = kinks_.ramp[s];
    const T* const column_cdfs = kinks_.cdf[t];
    const T* const column_ramps = kinks_.ramp[t];
    const PairPlaces* const entries = entries_[0];
    V* const rhos = rho_[0];
    V* const results = result[0];
    for (const int *pair = lists_[kBeyond], *last = ends_[kBeyond]; pair < last; ++pair) {
      const int i = entries[*pair].row;
      const int j = entries[*pair].column;
      const V rho = rhos[*pair];
      const V part =
          limit_part(load(hs + i), load(ks + j), rho, {load(row_cdfs + i), load(row_ramps + i)},
                     {load(column_cdfs + j), load(column_ramps + j)});
      results[*pair] += weight * pick(magnitude(rho) > kReach, part, V{});
    }
    auto end = queue_.end();
    for (const int *pair = lists_[kBeyond], *last = ends_[kBeyond]; pair < last; ++pair) {
      const PairPlaces entry = entries[*pair];
      const Pair<V> own = arranged(load(hs + entry.row), load(ks + entry.column), rhos[*pair]);
      end.push(own, own.size > kReach, reinterpret_cast<T*>(results + *pair));
    }
    queue_.resume(end);
  }

  // The series has its full length in every lane.
  RG_LARGE_FN void add_series(int s, int t, T weight) const {
    const T* const rows = kinks_.series(s, 0);
    const T* const columns = kinks_.series(t, 0);
    for (const int* pair = lists_[kWithin]; pair < ends_[kWithin]; pair += kChains) {
      V rho[kChains];
      V total[kChains] = {};
      const T *left[kChains], *right[kChains];
      for (int n = 0; n < kChains; ++n) {
        rho[n] = pick(magnitude(rho_[0][pair[n]]) <= kReach, rho_[0][pair[n]], V{});
        left[n] = rows + entries_[0][pair[n]].row_series;
        right[n] = columns + entries_[0][pair[n]].column_series;
      }
#pragma GCC unroll 64
      for (int at = (Kinks<T>::kTerms - 1) * kGroup<T>; at >= 0; at -= kGroup<T>) {
        for (int n = 0; n < kChains; ++n) {
          total[n] =
              multiply_add(total[n], rho[n], product(load(left[n] + at), load(right[n] + at)));
        }
      }
      for (int n = 0; n < kChains; ++n) result[0][pair[n]] += weight * rho[n] * rho[n] * total[n];
    }
  }

  enum { kWithin, kBeyond, kLists };
  static constexpr int kChains = 6;  // The series of this many pairs run side by side.

  const size_t p_;
  Kinks<T> kinks_;
  const LaneMatrix<T> rho_;
  const Matrix<PairPlaces> entries_;
  const Matrix<int> lists_;
  const int* ends_[kLists] = {};
  IntegralQueue<T, kWeighted> queue_;
};

}  // namespace RG_TARGET
