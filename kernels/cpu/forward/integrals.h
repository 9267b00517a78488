// Pairs beyond the series wait here for the integrals of expansion.h, so that they fill whole
// vectors.
#pragma once

#include "../base/packing.h"
#include "../base/workspace.h"

#include "../../residual.h"

namespace RG_TARGET {

template <class T, Integral Kind>
class IntegralQueue {
  using V = Vector<T>;

  // A vector of which some lanes wait, and where its results go.
  struct Origin {
    T* target;
    Packing<T> lanes;
  };

 public:
  // The end of the queue. A loop holds a copy of it, which can then stay in registers.
  class End {
   public:
    // Takes those of the lanes `beyond` the series that need the integral.
    RG_FN void push(Pair<V> pair, Mask<V> beyond, T* target) {
      const Packing<T> lanes(beyond & (integral_margin<Kind>(pair, T(1) - pair.size) > T(0)));
      store(entry_ + kA * stride_, lanes.pack(pair.a));
      store(entry_ + kB * stride_, lanes.pack(pair.b));
      store(entry_ + kSize * stride_, lanes.pack(pair.size));
      *origin_++ = {target, lanes};
      entry_ += lanes.count();
    }

   private:
    friend IntegralQueue;
    T* entry_;
    Origin* origin_;
    size_t stride_;
  };

  // The queue has space for this many calls of `push`.
  explicit IntegralQueue(size_t vectors)
      : rows_(kRows, (vectors + kStarted) * kWidth<T>), origins_(1, vectors, kUnset) {
    clear();
  }

  End end() const { return end_; }
  void resume(End end) { end_ = end; }
  size_t vectors() const { return size_t(end_.origin_ - origins_[0]); }

  // Adds the integral of each pair, times a weight, to its target. It empties the queue.
  void add_integrals(T weight) {
    drain([=](T* target, const Integrals<V>& found)
              RG_INLINE { store(target, load(target) + weight * found.value); });
  }

  // Calls add(target, integrals) for each vector that was pushed, and empties the queue. A lane
  // that did not wait gets integrals of 0.
  template <class Add>
  RG_FN void drain(Add add) {
    const size_t count = size_t(end_.entry_ - rows_[0]);
    const size_t stride = rows_.stride;
    for (int n = 0; n < kStarted; ++n) {  // The spare lanes get a pair that needs few terms.
      store(end_.entry_ + kA * stride + n * kWidth<T>, V{});
      store(end_.entry_ + kB * stride + n * kWidth<T>, V{});
      store(end_.entry_ + kSize * stride + n * kWidth<T>, splat<V>(T(0.999)));
    }
    for (size_t first = 0; first < count; first += kPart * kWidth<T>) {
      const size_t vectors = smaller(kPart, ceil_divide(count - first, kWidth<T>));
      start(rows_[0] + first, vectors);
      sum(rows_[0] + first, vectors);
    }
    const T* entry = rows_[0];
    for (const Origin *origin = origins_[0], *last = end_.origin_; origin < last; ++origin) {
      const Packing<T> lanes = origin->lanes;
      const auto row = [&](int n) RG_INLINE { return lanes.unpack(load(entry + n * stride)); };
      add(origin->target, Integrals<V>{row(0), row(1), row(2), row(3)});
      entry += lanes.count();
    }
    clear();
  }

 private:
  enum { kA, kB, kSize, kRows = 4 };  // The integrals later overwrite these rows.

  // The work is cut into short loops over many vectors, since one long chain of steps would leave
  // the processor waiting. The loops take this many vectors side by side.
  static constexpr int kStarted = 4;
  static constexpr int kSummed = RG_BYTES == 64 ? 4 : 2;
  static constexpr size_t kPart = 32;  // The series of this many vectors stay in the cache.

  void clear() {
    end_.entry_ = rows_[0];
    end_.origin_ = origins_[0];
    end_.stride_ = rows_.stride;
  }

  RG_FN Pair<V> pair_at(const T* entry, size_t stride) const {
    return {load(entry + kA * stride), load(entry + kB * stride), load(entry + kSize * stride)};
  }

  RG_LARGE_FN void start(const T* entries, size_t vectors) {
    const size_t stride = rows_.stride;
    vectors = ceil_divide(vectors, kStarted) * kStarted;
    for (size_t n = 0; n < vectors; ++n) {
      const Pair<V> pair = pair_at(entries + n * kWidth<T>, stride);
      series_[n].place(pair, T(1) - pair.size);
    }
    for (size_t n = 0; n < vectors; n += kStarted) {
      for (int first = 0; first < kStarted; first += kSummed) {
        V most{};
        for (int j = 0; j < kSummed; ++j)
          most = at_least(most, series_[n + first + j].likely_terms());
        likely_terms_[(n + first) / kSummed] = int(lane_max(most));
      }
      start_expansions<kStarted>(series_ + n);
    }
  }

  RG_LARGE_FN void sum(T* entry, size_t vectors) const {
    const size_t stride = rows_.stride;
    for (size_t n = 0; n < vectors; n += kSummed) {
      Integrals<V> sums[kSummed];
      sum_expansions(series_ + n, sums, likely_terms_[n / kSummed]);
      RG_UNROLL
      for (int j = 0; j < kSummed; ++j, entry += kWidth<T>) {
        const Pair<V> pair = pair_at(entry, stride);
        const Integrals<V> found = series_[n + j].result(sums[j], pair, T(1) - pair.size);
        store(entry, found.value);
        if (Kind != kWithSlopes) continue;
        store(entry + stride, found.by_rho);
        store(entry + 2 * stride, found.by_a);
        store(entry + 3 * stride, found.by_b);
      }
    }
  }

  Expansion<V, Kind> series_[kPart];
  int likely_terms_[kPart / kSummed];
  const Matrix<T> rows_;
  const Matrix<Origin> origins_;
  End end_;
};

}  // namespace RG_TARGET
