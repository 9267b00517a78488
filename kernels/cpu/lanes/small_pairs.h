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
        within_(1, pair_count(p) + kChains),
        queue_(pair_count(p) * kWidth<T>) {}

  // Describes the units, and sets `result` from `cov`, as a worker of layer.h does.
  void evaluate(const UnitRows<T>& units) {
    kinks_.describe_all(units);
    for (size_t n = 0; n < pair_count(p_); ++n) result[0][n] = V{};
    for (int s = 0; s < kinks_.hinges.count; ++s) {
      for (int t = 0; t < kinks_.hinges.count; ++t) {
        const T weight = kinks_.hinges.jump(s) * kinks_.hinges.jump(t);
        sort(s, t, weight);
        add_series(s, t, weight);
        queue_.drain(reinterpret_cast<T*>(result[0]), weight, true);
      }
    }
  }

  const LaneMatrix<T> cov, result;  // Sigma below its diagonal, and a vector for each pair

 private:
  // The places of its units among those of all lanes, and its number.
  struct Entry {
    int row, column, pair;
  };

  static constexpr T kReach = Tables<T>::series_reach;

  // Adds the limit parts, queues the lanes that need the integral, and lists the pairs for which
  // some lane needs the series. Neighbours may differ much in rho, so that has its full length.
  void sort(int s, int t, T weight) {
    const T *const hs = kinks_.h[s], *const inverses = kinks_.inverse[s];
    Entry* within = within_[0];
    const T *const cdfs = kinks_.cdf[s], *const ramps = kinks_.ramp[s];
    V *const rhos = rho_[0], *const results = result[0];
    for (int j = 1; j < int(p_); ++j) {
      const int column = j * kWidth<T>;
      const V inverse = load(kinks_.inverse[t] + column), k = load(kinks_.h[t] + column);
      if (!any_lane(inverse > T(0))) continue;
      const Tails<V> right = kinks_.tails(t, column);
      const V* const covs = cov[j];
      for (int i = 0, pair = int(pair_count(j)); i < j; ++i, ++pair) {
        const int row = i * kWidth<T>;
        const V rho = covs[i] * load(inverses + row) * inverse, size = magnitude(rho);
        const auto easy = (size <= kReach) & (size > T(0)), hard = size > kReach;
        rhos[pair] = pick(easy, rho, V{});
        *within = {row, column, pair};
        within += any_lane(easy);
        if (!any_lane(hard)) continue;
        const V h = load(hs + row);
        const Tails<V> left{load(cdfs + row), load(ramps + row)};
        results[pair] += weight * pick(hard, limit_part(h, k, rho, left, right), V{});
        queue_.push(arranged(h, k, rho), hard, pair * kWidth<T>);
      }
    }
    // The last few chains run on the spare pair, whose rho is 0.
    for (int n = 0; n < kChains; ++n) within[n] = {0, 0, int(pair_count(p_))};
    end_ = within;
  }

  void add_series(int s, int t, T weight) const {
    for (const Entry* entry = within_[0]; entry < end_; entry += kChains) {
      V rho[kChains], total[kChains] = {};
      const T *left[kChains], *right[kChains];
      for (int n = 0; n < kChains; ++n) {
        rho[n] = rho_[0][entry[n].pair];
        left[n] = kinks_.series(s, entry[n].row), right[n] = kinks_.series(t, entry[n].column);
      }
#pragma GCC unroll 64
      for (int at = (Kinks<T>::kTerms - 1) * kGroup<T>; at >= 0; at -= kGroup<T>) {
        for (int n = 0; n < kChains; ++n) {
          total[n] = total[n] * rho[n] + load(left[n] + at) * load(right[n] + at);
        }
      }
      for (int n = 0; n < kChains; ++n)
        result[0][entry[n].pair] += weight * rho[n] * rho[n] * total[n];
    }
  }

  const size_t p_;
  Kinks<T> kinks_;
  const LaneMatrix<T> rho_;
  const Matrix<Entry> within_;
  const Entry* end_ = nullptr;
  IntegralQueue<T> queue_;
};

}  // namespace RG_TARGET
