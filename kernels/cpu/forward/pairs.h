// R on a block of pairs. Each small tile takes as many terms of the series as its largest |rho|
// needs. Pairs beyond the series that need the integral wait in a queue, which ends with the block.
#pragma once

#include "integrals.h"
#include "layer.h"

namespace RG_TARGET {

template <class T>
class PairWorker;

// The units of a piecewise-linear activation at one point, and what pairs need of each hinge.
template <class T, int Terms = Tables<T>::series_terms>
class Kinks {
 public:
  using Worker = PairWorker<T>;
  static constexpr int kTerms = Terms;

  Kinks(const rg::Activation<T>& f, size_t units)
      : hinges{f.hinges, f.knots},
        h(hinges.count, units),
        inverse(hinges.count, units),
        cdf(hinges.count, units),
        ramp(hinges.count, units),
        series_(hinges.count, padded<T>(units) * kTerms, kUnset) {}

  static double unit_cost(const rg::Activation<T>&) { return 0; }  // it hides among the pairs

  void describe(const UnitRows<T>& units) const {
    each_few<T>(padded<T>(units.count), [&](auto places) {
      units.set(places, unit(hinges, load(units.mu, places), load(units.variance, places)));
    });
  }

  // Those near a kink.
  size_t choose(const UnitRows<T>& units, size_t* chosen) const {
    using V = Vector<T>;
    size_t count = 0;
    for (size_t j = 0; j < padded<T>(units.count); j += kWidth<T>) {
      const V mu = load(units.mu + j), sd = load(units.sd + j);
      V near{};
      for (int n = 0; n < hinges.count; ++n) {
        const auto close = near_kink(standardised(mu - hinges.knot(n), sd), sd);
        near += pick(close, magnitude(splat<V>(hinges.jump(n))), V{});
      }
      for (unsigned bits = lanes_above(near, V{}); bits; bits &= bits - 1) {
        chosen[count++] = j + __builtin_ctz(bits);
      }
    }
    return count;
  }

  void prepare(const UnitRows<T>& units, size_t count) {
    each_few<T>(padded<T>(count), [&](auto places) {
      const auto mu = load(units.mu, places), sd = load(units.sd, places);
      for (int n = 0; n < hinges.count; ++n) {
        const auto position = standardised(mu - hinges.knot(n), sd);
        set(n, places, position, sd, lower_tails(position));
      }
    });
    for (int n = 0; n < hinges.count; ++n) set_series(n, count);
  }

  // `describe` and `prepare` in one pass, where all units take part.
  void describe_all(const UnitRows<T>& units) {
    each_few<T>(padded<T>(units.count), [&](auto places) {
      const auto visit = [&](int n, auto position, auto sd, const auto& tails)
                             RG_INLINE { set(n, places, position, sd, tails); };
      units.set(places, unit(hinges, load(units.mu, places), load(units.variance, places), visit));
    });
    for (int n = 0; n < hinges.count; ++n) set_series(n, units.count);
  }

  // The coefficients of one unit lie kGroup entries apart.
  T* series(int hinge, size_t unit) const {
    return series_[hinge] + unit / kGroup<T> * kGroup<T> * kTerms + unit % kGroup<T>;
  }

  RG_FN Tails<Vector<T>> tails(int hinge, size_t unit) const {
    return {load(cdf[hinge] + unit), load(ramp[hinge] + unit)};
  }

  const Hinges<T> hinges;
  const Matrix<T> h, inverse;  // 1 / sigma, or 0 to leave the unit out
  const Matrix<T> cdf, ramp;   // at -|h|

 private:
  template <int N, class V>
  RG_FN void set(int n, Interleaved<size_t, N> places, V position, V sd, const Tails<V>& tails) {
    const auto near = near_kink(position, sd);
    const V safe = pick(near, position, V{});
    store(h[n], places, safe);
    store(inverse[n], places, pick(near, T(1) / sd, V{}));
    store(cdf[n], places, pick(near, tails.cdf, V{}));
    store(ramp[n], places, pick(near, tails.ramp, V{}));
  }

  void set_series(int hinge, size_t count) const {
    T* const first = series_[hinge];
    each_few<T>(padded<T>(count), [&](auto places) {
      const auto starts =
          decltype(places)::of([&](int n) { return series(hinge, places[n]) - first; });
      const auto position = load(h[hinge], places);
      Series coefficients(
          position, load(ramp[hinge], places) + magnitude(position) * load(cdf[hinge], places));
#pragma GCC unroll 4
      for (int term = 0; term < kTerms; ++term) {
        store(first + term * kGroup<T>, starts, coefficients.next(term));
      }
    });
  }

  const Matrix<T> series_;
};

template <class T>
class PairWorker : public BlockRoom<T> {
  using V = Vector<T>;
  using BlockRoom<T>::kRows;
  static constexpr size_t kBatch = 128;

 public:
  using BlockRoom<T>::result;

  explicit PairWorker(size_t units) : BlockRoom<T>(units), queue_(kBatch + kRows * kWidth<T>) {}

  void evaluate(const Kinks<T>& kinks, Block block, const T* sigma, size_t stride, bool) {
    for (int s = 0; s < kinks.hinges.count; ++s) {
      for (int t = 0; t < kinks.hinges.count; ++t) {
        weight_ = kinks.hinges.jump(s) * kinks.hinges.jump(t);
        for (size_t j = 0; j < block.columns; j += kWidth<T>) {
          for (size_t i = 0; i < block.rows; i += kRows) {
            tile(kinks, s, t, block, i, j, sigma + i * stride + j, stride);
          }
        }
        queue_.drain(result[0], weight_, true);
      }
    }
  }

 private:
  RG_FN void tile(const Kinks<T>& kinks, int s, int t, Block block, size_t i, size_t j,
                  const T* sigma, size_t stride) {
    const size_t row = block.row + i, column = block.column + j, result_stride = result.stride;
    T* const target = result[i] + j;
    if (row + 1 >= column + kWidth<T>) {
      for (int r = 0; r < kRows; ++r) store(target + r * result_stride, V{});
      return;
    }
    const V reach = splat<V>(Tables<T>::series_reach);
    V rho[kRows], total[kRows];
    V largest =
        this->correlations(block, i, j, sigma, stride, kinks.inverse[s], kinks.inverse[t], rho);
    const bool hard = lanes_above(largest, reach);
    if (hard) {
      largest = V{};
      for (int r = 0; r < kRows; ++r) {
        beyond_[r] = rho[r];
        rho[r] = pick(magnitude(rho[r]) > reach, V{}, rho[r]);
        largest = at_least(largest, magnitude(rho[r]));
      }
    }
    const T *const left = kinks.series(s, row), *const right = kinks.series(t, column);
    sum_series(
        rho, total, series_length(lane_max(largest)),
        [&](int term, int r) { return left[term * kGroup<T> + r]; },
        [&](int term) { return load(right + term * kGroup<T>); });
    const T weight = weight_;
    if (s || t) {
      for (int r = 0; r < kRows; ++r) {
        store(target + r * result_stride, weight * total[r] + load(target + r * result_stride));
      }
    } else {
      for (int r = 0; r < kRows; ++r) store(target + r * result_stride, weight * total[r]);
    }
    if (hard) add_beyond(kinks, s, t, row, column, int(i * result_stride + j));
  }

  // For the pairs of a tile that are beyond the series, adds the limit part and queues the rest.
  __attribute__((noinline)) void add_beyond(const Kinks<T>& kinks, int s, int t, size_t row,
                                            size_t column, int offset) {
    const int stride = int(result.stride);
    const V k = load(kinks.h[t] + column);
    const Tails<V> right = kinks.tails(t, column);
    const T *const hs = kinks.h[s] + row, *const cdfs = kinks.cdf[s] + row;
    const T *const ramps = kinks.ramp[s] + row, weight = weight_;
    T* const target = result[0] + offset;
    for (int r = 0; r < kRows; ++r) {
      const V h = splat<V>(hs[r]), rho = beyond_[r];
      const V part = limit_part(h, k, rho, {splat<V>(cdfs[r]), splat<V>(ramps[r])}, right);
      const Pair<V> pair = arranged(h, k, rho);
      const auto hard = pair.size > Tables<T>::series_reach;
      store(target + r * stride, load(target + r * stride) + weight * pick(hard, part, V{}));
      queue_.push(pair, hard, offset + r * stride);
    }
    if (queue_.count() >= kBatch) queue_.drain(result[0], weight, false);
  }

  IntegralQueue<T> queue_;
  V beyond_[kRows];  // rho on the tile in hand
  T weight_ = 0;
};

}  // namespace RG_TARGET
