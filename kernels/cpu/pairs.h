// R on a block of pairs. Each small tile takes as many terms of the series as its largest |rho|
// needs. Pairs beyond the series wait in one queue for each rule of the quadrature, so that they
// fill whole vectors. The queues are emptied with the block: a point owes nothing to its
// neighbours.
#pragma once

#include "workspace.h"

#include "../residual.h"
#include "../units.h"

namespace RG_TARGET {

// What pairs need of each unit, for each hinge.
template <class T>
class Kinks {
 public:
  static constexpr int kTerms = Tables<T>::series_terms;

  Kinks(Hinges<T> hinges, size_t units)
      : hinges(hinges),
        h(hinges.count, units),
        inverse(hinges.count, units),
        series_(hinges.count, padded<T>(units) * kTerms) {}

  // For one vector of units, from number `unit` on.
  void set(size_t unit, Vector<T> mu, Vector<T> sd) {
    using V = Vector<T>;
    for (int n = 0; n < hinges.count; ++n) {
      const V position = standardised(mu - hinges.knot(n), sd);
      const auto near = near_kink(position, sd);
      const V safe = pick(near, position, V{});
      store(h[n] + unit, safe);
      store(inverse[n] + unit, pick(near, T(1) / sd, V{}));
      T* const terms = series(n, unit);
      series_coefficients(safe, kTerms, [&](int term, V a) { store(terms + term * kGroup<T>, a); });
    }
  }

  // The coefficients of one unit lie kGroup entries apart.
  T* series(int hinge, size_t unit) const {
    return series_[hinge] + unit / kGroup<T> * kGroup<T> * kTerms + unit % kGroup<T>;
  }

  const Hinges<T> hinges;
  const Matrix<T> h, inverse;  // 1 / sigma, or 0 to leave the unit out

 private:
  const Matrix<T> series_;
};

// Rows and columns are multiples of kGroup.
struct Block {
  size_t row, column, rows, columns;
};

template <class T>
class PairWorker {
  using V = Vector<T>;
  static constexpr int kRows = RG_BYTES == 64 ? 8 : 4, kTiers = Tables<T>::tier_limits_size;
  static constexpr int kBatch = 128, kCapacity = kBatch + kRows * kWidth<T>;

 public:
  explicit PairWorker(size_t units)
      : cov(side(units), side(units)), result(side(units), side(units)) {}

  static size_t side(size_t units) { return smaller(kBlock, padded<T>(units)); }

  // Sets `result` to the residual covariance over sigma_i sigma_j, or to 0 on and below the
  // diagonal of the matrix. `sigma` points at the block's first covariance.
  void evaluate(const Kinks<T>& kinks, Block block, const T* sigma, size_t stride) {
    for (int s = 0; s < kinks.hinges.count; ++s) {
      for (int t = 0; t < kinks.hinges.count; ++t) {
        weight_ = kinks.hinges.jump(s) * kinks.hinges.jump(t);
        for (size_t j = 0; j < block.columns; j += kWidth<T>) {
          for (size_t i = 0; i < block.rows; i += kRows) {
            tile(kinks, s, t, block, i, j, sigma + i * stride + j, stride);
          }
        }
        finish();
      }
    }
  }

  const Matrix<T> cov;  // room for the caller's block of Sigma
  const Matrix<T> result;

 private:
  struct Queue {
    T h[kCapacity], k[kCapacity], rho[kCapacity];
    int place[kCapacity], size = 0;

    void push(T h_value, T k_value, T rho_value, int offset) {
      const int n = size++;
      h[n] = h_value, k[n] = k_value, rho[n] = rho_value, place[n] = offset;
    }
  };

  RG_FN void tile(const Kinks<T>& kinks, int s, int t, Block block, size_t i, size_t j,
                  const T* sigma, size_t stride) {
    const size_t row = block.row + i, column = block.column + j, result_stride = result.stride;
    T* const target = result[i] + j;
    const bool first = s == 0 && t == 0;
    if (row + 1 >= column + kWidth<T>) {
      for (int r = 0; r < kRows; ++r) store(target + r * result_stride, V{});
      return;
    }
    const V inverse = load(kinks.inverse[t] + column), reach = splat<V>(Tables<T>::series_reach);
    V rho[kRows], total[kRows], largest{};
    for (int r = 0; r < kRows; ++r) {
      rho[r] = load(sigma + r * stride) * kinks.inverse[s][row + r] * inverse;
    }
    if (row + kRows > column) {
      const V offsets = lane_numbers<T>() + T(int(j) - int(i));
      for (int r = 0; r < kRows; ++r) rho[r] = pick(offsets > T(r), rho[r], V{});
    }
    // NaN passes through at_least only as its first argument, so `largest` stays a number.
    for (int r = 0; r < kRows; ++r) largest = at_least(largest, magnitude(rho[r]));
    const bool hard = lanes_above(largest, reach);
    if (hard) {
      T values[kRows * kWidth<T>];
      unsigned lanes[kRows];
      largest = V{};
      for (int r = 0; r < kRows; ++r) {
        store(values + r * kWidth<T>, rho[r]);
        lanes[r] = lanes_above(magnitude(rho[r]), reach);
        rho[r] = pick(magnitude(rho[r]) > reach, V{}, rho[r]);
        largest = at_least(largest, magnitude(rho[r]));
      }
      enqueue(lanes, values, kinks.h[s] + row, kinks.h[t] + column, int(i * result_stride + j));
    }
    const T *const left = kinks.series(s, row), *const right = kinks.series(t, column);
    sum_series(
        rho, total, series_length(lane_max(largest)),
        [&](int term, int r) { return left[term * kGroup<T> + r]; },
        [&](int term) { return load(right + term * kGroup<T>); });
    const T weight = weight_;
    for (int r = 0; r < kRows; ++r) {
      T* const place = target + r * result_stride;
      store(place, weight * total[r] + (first ? V{} : load(place)));
    }
    if (!hard) return;
    for (int tier = 0; tier < kTiers; ++tier) {
      if (queues_[tier].size >= kBatch) drain(tier);
    }
  }

  RG_FN void enqueue(const unsigned* lanes, const T* rho, const T* h, const T* k, int offset) {
    constexpr int width = kWidth<T>, rows_in_word = 64 / width < kRows ? 64 / width : kRows;
    const int stride = int(result.stride);
    for (int start = 0; start < kRows; start += rows_in_word) {
      std::uint64_t bits = 0;
      for (int r = 0; r < rows_in_word; ++r) bits |= std::uint64_t(lanes[start + r]) << r * width;
      for (; bits; bits &= bits - 1) {
        const unsigned n = start * width + __builtin_ctzll(bits), r = n / width, lane = n % width;
        const int tier = tier_of(T(__builtin_fabs(rho[n])));
        queues_[tier].push(h[r], k[lane], rho[n], offset + int(r) * stride + int(lane));
      }
    }
  }

  // Evaluates all whole vectors of one queue.
  __attribute__((noinline)) void drain(int tier) {
    Queue& queue = queues_[tier];
    T* const target = result[0];
    const int rest = queue.size % kWidth<T>;
    for (int n = rest; n < queue.size; n += kWidth<T>) {
      const V value = quadrature(load(queue.h + n), load(queue.k + n), load(queue.rho + n), tier);
      store(queue.rho + n, weight_ * value);
    }
    for (int n = rest; n < queue.size; ++n) target[queue.place[n]] += queue.rho[n];
    queue.size = rest;
  }

  // A rule also serves the tiers below it, so their pairs fill its last vector. What is still
  // missing is padded with rho = 0, which adds exactly 0.
  void finish() {
    for (int tier = kTiers - 1; tier >= 0; --tier) {
      Queue& queue = queues_[tier];
      for (int lower = tier - 1; queue.size % kWidth<T>;) {
        if (lower < 0) {
          queue.push(0, 0, 0, 0);
        } else if (Queue& donor = queues_[lower]; donor.size) {
          const int n = --donor.size;
          queue.push(donor.h[n], donor.k[n], donor.rho[n], donor.place[n]);
        } else {
          --lower;
        }
      }
      if (queue.size) drain(tier);
    }
  }

  Queue queues_[kTiers];
  T weight_ = 0;
};

// The blocks over the upper triangle of `units` units that lie in one column of blocks.
template <class T, class Visit>
void each_block(size_t units, size_t panel, Visit visit) {
  const size_t size = padded<T>(units), column = panel * kBlock;
  for (size_t row = 0; row <= column; row += kBlock) {
    visit(Block{row, column, smaller(kBlock, size - row), smaller(kBlock, size - column)});
  }
}

}  // namespace RG_TARGET
