// A small layer of tanh or sigmoid units. The lanes of a vector must share one rule of
// small_sigma.h, so points are first sorted by their tier. Those with no rule go one by one.
#pragma once

#include "../forward/network.h"
#include "small_network.h"

namespace RG_TARGET {

// The pairs of a small layer of tanh or sigmoid units, with the methods of SmallKinks. In each
// lane, a unit's coefficients beyond its own length are 0.
template <class T>
class SmallSteps {
  using V = Vector<T>;
  static constexpr int kRows = 4;

 public:
  SmallSteps(const rg::Activation<T>& f, size_t p)
      : cov(p, p),
        result(1, pair_count(p) + 1),
        rules(mixture_of(f)),
        p_(p),
        terms_(ceil_divide(p * kWidth<T>, kGroup<T>), rules.longest() * kGroup<T>, kUnset),
        inverse_(1, p),
        lengths_(1, p) {}

  void evaluate(const UnitRows<T>& units) {
    int longest = 0;
    rules.template describe<true>(
        units, units.count, [&](size_t at) { return terms(at / kWidth<T>); },
        [&](size_t at, const Inputs<V>& x, int length) {
          lengths_[0][at / kWidth<T>] = length;
          longest = length > longest ? length : longest;
          inverse_[0][at / kWidth<T>] = pick(x.sd > T(0), T(1) / x.sd, V{});
        });
    for (size_t j = 0; j < p_; ++j) {
      for (int n = lengths_[0][j]; n < longest; ++n) store(terms(j) + n * kGroup<T>, V{});
      for (size_t top = 0; top < j; top += kRows) set_pairs(top, j);
    }
  }

  const LaneMatrix<T> cov, result;
  SmallSigmaRules<T> rules;

 private:
  RG_FN T* terms(size_t j) const {
    return terms_[j * kWidth<T> / kGroup<T>] + j * kWidth<T> % kGroup<T>;
  }

  // Sets the pairs of a few units from `top` on with unit j. The last may come twice.
  RG_FN void set_pairs(size_t top, size_t j) const {
    const V one = splat<V>(T(1));
    V rho[kRows], total[kRows];
    const T* left[kRows];
    const T* const right = terms(j);
    size_t count = 0;
    for (int r = 0; r < kRows; ++r) {
      const size_t i = smaller(top + r, j - 1);
      const size_t length = smaller(lengths_[0][i], lengths_[0][j]);
      rho[r] = clip(cov[j][i] * inverse_[0][i] * inverse_[0][j], -one, one);
      left[r] = terms(i);
      count = length > count ? length : count;
    }
    sum_series(
        rho, total, int(count), [&](Step term, int r) { return load(left[r] + term * kGroup<T>); },
        [&](Step term) { return load(right + term * kGroup<T>); });
    for (int r = 0; r < kRows; ++r) result[0][pair_count(j) + smaller(top + r, j - 1)] = total[r];
  }

  const size_t p_;
  const Matrix<T> terms_;
  const LaneMatrix<T> inverse_;
  const Matrix<int> lengths_;
};

template <class T>
class SortedPoints {
  static constexpr int kTiers = SmallSigmaRules<T>::kTiers;

 public:
  static constexpr size_t kChunk = 64 * kWidth<T>;

  SortedPoints(const rg::NetworkJob<T>& job, const Weights<T>& weights)
      : lanes_(job, weights), single_(job, weights, nullptr), lists_(kTiers + 1, kChunk, kUnset) {}

  void run(size_t first, size_t end, const Runner& runner,
           const PerWorker<SmoothWorker<T>>& workers) {
    SmallSigmaRules<T>& rules = lanes_.pairs.rules;
    size_t counts[kTiers + 1] = {};
    for (size_t start = first; start < end; start += kWidth<T>) {
      const Points points = points_of<T>(start / kWidth<T>, end);
      const Vector<T> largest_variance = root(lanes_.largest_variance(points));
      for (size_t n = 0; n < points.count; ++n) {
        const int tier = rules.tier_of(largest_variance[n]);
        lists_[tier][counts[tier]++] = start + n;
      }
    }
    for (int tier = 0; tier < kTiers; ++tier) {
      for (size_t group = 0; group * kWidth<T> < counts[tier]; ++group) {
        rules.use(tier);
        lanes_.run(points_of<T>(group, counts[tier], lists_[tier]));
      }
    }
    for (size_t n = 0; n < counts[kTiers] && !runner.team.stopped(runner.worker); ++n) {
      single_.run(lists_[kTiers][n], runner, workers, nullptr);
    }
  }

 private:
  SmallNetwork<T, SmallSteps<T>> lanes_;
  NetworkPoint<T, SmoothUnits<T>> single_;
  const Matrix<size_t> lists_;
};

template <class T>
void small_step_network(const rg::NetworkJob<T>& job, rg::Team& team) {
  constexpr size_t chunk = SortedPoints<T>::kChunk;
  const double cost = 200.0 * double(job.n * job.p);
  const size_t chunks = ceil_divide(job.n, chunk);
  const int count = team.workers(chunks, cost);
  const Weights<T> weights(job);
  const PerWorker<SmoothWorker<T>> workers(count, job.p);
  const PerWorker<SortedPoints<T>> states(count, job, weights);
  Runner{team, 0, count}.each(chunks, cost, [&](size_t index, int worker) {
    states[worker].run(index * chunk, smaller(job.n, (index + 1) * chunk), {team, worker, 1},
                       workers);
  });
}

}  // namespace RG_TARGET
