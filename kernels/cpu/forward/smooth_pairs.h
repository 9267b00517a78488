// The residual covariance of a smooth activation on a block of pairs. Each small tile takes terms
// until the bound on what is left is within the allowed error. The pairs that the series cannot
// serve wait in a queue for the closed form, so that they fill whole vectors.
#pragma once

#include "smooth_units.h"

namespace RG_TARGET {

template <class T>
class SmoothWorker : public BlockScratch<T> {
  using V = Vector<T>;
  using BlockScratch<T>::kRows;

 public:
  using BlockScratch<T>::BlockScratch;
  using BlockScratch<T>::result;

  void evaluate(const SmoothUnits<T>& units, Block block, const T* sigma, size_t stride,
                bool formed) {
    formed_ = formed;
    for (size_t j = 0; j < block.columns; j += kWidth<T>) {
      for (size_t i = 0; i < block.rows; i += kRows) {
        tile(units, block, i, j, sigma + i * stride + j, stride);
      }
    }
    if (waiting_) drain(units);
  }

 private:
  RG_FN void tile(const SmoothUnits<T>& units, Block block, size_t i, size_t j, const T* sigma,
                  size_t stride) {
    const size_t row = block.row + i;
    const size_t column = block.column + j;
    const size_t result_stride = result.stride;
    T* const target = result[i] + j;
    if (row + 1 >= column + kWidth<T>) {
      for (int r = 0; r < kRows; ++r) store(target + r * result_stride, V{});
      return;
    }
    V rho[kRows], total[kRows];
    const V one = splat<V>(T(1));
    T size =
        lane_max(this->correlations(block, i, j, sigma, stride, units.inverse, units.inverse, rho));
    if (size > 1) {
      for (int r = 0; r < kRows; ++r) rho[r] = clip(rho[r], -one, one);
      size = 1;
    }
    int count = units.pair_length(row, column, size);
    unsigned hard[kRows];
    const bool beyond = count == units.most;
    if (beyond) {
      V largest{};
      for (int r = 0; r < kRows; ++r) {
        const V reach = units.reach[row + r] * load(units.reach + column);
        hard[r] = lanes_above(magnitude(rho[r]), reach);
        largest = at_least(largest, pick(magnitude(rho[r]) > reach, V{}, magnitude(rho[r])));
      }
      count = units.pair_length(row, column, lane_max(largest));
    }
    const T* const left = units.terms(row);
    const T* const right = units.terms(column);
    sum_series(
        rho, total, count, [&](Step term, int r) { return left[term * kGroup<T> + r]; },
        [&](Step term) { return load(right + term * kGroup<T>); });
    for (int r = 0; r < kRows; ++r) store(target + r * result_stride, total[r]);
    for (int r = 0; beyond && r < kRows; ++r) {
      for (unsigned bits = hard[r]; bits; bits &= bits - 1) {
        const int lane = __builtin_ctz(bits);
        push(units, row + r, column + lane, sigma[r * stride + lane],
             target + r * result_stride + lane);
      }
    }
  }

  __attribute__((noinline)) void push(const SmoothUnits<T>& units, size_t i, size_t j, T cov,
                                      T* place) {
    const T gap = resolved_gap(cov, units.variance[i], units.variance[j], formed_);
    const T values[kFields] = {units.mu[i],       units.variance[i],   units.mu[j],
                               units.variance[j], T(cov < 0 ? -1 : 1), gap};
    // The first pair also fills the lanes that may stay empty.
    for (int lane = waiting_; lane < (waiting_ ? waiting_ + 1 : kWidth<T>); ++lane) {
      for (int field = 0; field < kFields; ++field) queue_[field][lane] = values[field];
    }
    places_[waiting_++] = place;
    if (waiting_ == kWidth<T>) drain(units);
  }

  void drain(const SmoothUnits<T>& units) {
    const auto field = [&](int n) { return load(queue_[n]); };
    const V value = units.closed(field(0), field(1), field(2), field(3), field(4), field(5), false);
    for (int lane = 0; lane < waiting_; ++lane) *places_[lane] = value[lane];
    waiting_ = 0;
  }

  static constexpr int kFields = 6;  // SmoothUnits::closed has this many arguments.
  T queue_[kFields][kWidth<T>];
  T* places_[kWidth<T>];
  int waiting_ = 0;
  bool formed_ = false;
};

}  // namespace RG_TARGET
