// Pairs beyond the series wait here for the integral of residual.h, so that they fill whole
// vectors.
#pragma once

#include "../base/workspace.h"

#include "../../residual.h"

namespace RG_TARGET {

template <class T>
class IntegralQueue {
  using V = Vector<T>;
  static constexpr int kVectors = 3;  // of integrals that run side by side

 public:
  explicit IntegralQueue(size_t capacity) : rows_(4, capacity + kWidth<T>) {}

  size_t count() const { return count_; }

  // Takes those of the lanes that need it. `first` is the place of lane 0 among the results.
  RG_FN void push(Pair<V> pair, Mask<V> beyond, int first) {
    const Packing<T> pack(beyond & (integral_margin<false>(pair, T(1) - pair.size) > T(0)));
    T *const a = a_ + count_, *const b = b_ + count_, *const size = size_ + count_;
    T* const place = place_ + count_;
    count_ += pack.count();
    store(a, pack(pair.a));
    store(b, pack(pair.b));
    store(size, pack(pair.size));
    store(place, pack(lane_numbers<T>() + T(first)));
  }

  // Adds the weighted integrals to their results. Without `all`, a few may be left to wait.
  __attribute__((noinline)) void drain(T* results, T weight, bool all) {
    const size_t rest = all ? 0 : count_ % (kVectors * kWidth<T>);
    store(size_ + count_, V{});
    each_few<T, kVectors>(pieces(count_ - rest, kWidth<T>) * kWidth<T>, [&](auto places) {
      const auto size = load(size_ + rest, places);
      const Pair<decltype(-size)> pair{load(a_ + rest, places), load(b_ + rest, places), size};
      store(size_ + rest, places, integral_part<false>(pair, T(1) - size, size > T(0)));
    });
    for (size_t n = rest; n < count_; ++n) results[int(place_[n])] += weight * size_[n];
    count_ = rest;
  }

 private:
  const Matrix<T> rows_;
  T *const a_ = rows_[0], *const b_ = rows_[1], *const size_ = rows_[2], *const place_ = rows_[3];
  size_t count_ = 0;
};

}  // namespace RG_TARGET
