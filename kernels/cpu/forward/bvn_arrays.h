// Phi2 over arrays. Most values take the methods of the pairs, whose error is absolute:
//
//   Phi2 = Phi(h) Phi(k) + phi(h) phi(k) sum_n rho^(n + 1) He_n(h) He_n(k) / (n + 1)!,
//
// which is Pearson's tetrachoric series (1900), or beyond its reach the expansion about |rho| = 1.
// Values that come out small are computed again by bivariate.h, whose error is relative. Each of
// the three methods gets its arguments packed into whole vectors.
#pragma once

#include "integrals.h"

#include "../../bivariate.h"

namespace RG_TARGET {

// The sum over n above. With u_n and v_n as in `Series`, the powers of rho are kept in the first.
template <class V, class T = Scalar<V>>
RG_FN V tetrachoric_sum(V h, V k, V rho) {
  // The powers of a small rho would become subnormal, and Intel's processors take a hundred cycles
  // for each such product. Adding this floor to every term prevents that, and is lost in rounding.
  constexpr T kFloor = T(sizeof(T) == 8 ? 1e-100 : 1e-18);
  const V slant = rho * h;
  const V square = rho * rho;
  V u = rho;
  V u_before{};
  V v = splat<V>(T(1));
  V v_before{};
  V total{};
#pragma GCC unroll 2
  for (int n = 0; n < Tables<T>::tetrachoric_size; ++n) {
    const T step = Tables<T>::hermite_steps(2 * n);
    total += Tables<T>::tetrachoric(n) * u * v;
    const V u_next = step * slant * u + (kFloor - square * u_before);
    const V v_next = step * k * v - v_before;
    u_before = u;
    v_before = v;
    u = u_next;
    v = v_next;
  }
  return total;
}

// One thread's scratch for up to `kSize` values at a time.
template <class T>
class BvnChunk {
  using V = Vector<T>;

 public:
  static constexpr size_t kSize = 512;

  BvnChunk() : rows_(kRows, kSize + kSide * kWidth<T>), queue_(kSize / kWidth<T>) {}

  T* argument(int n) const { return rows_[kH + n]; }

  // Returns Phi2 for the first `count` entries of the three arguments, in whole vectors.
  const T* evaluate(size_t count) {
    set_tails(kH, kPeakH, kTailH, count);
    set_tails(kK, kPeakK, kTailK, count);
    start_values(count);
    add_series(count);
    queue_.drain([&](T* target, const Integrals<V>& found) RG_INLINE {
      const V rho = load(rows_[kRho] + (target - rows_[kValue]));
      store(target, load(target) - times_sign(found.value, rho));
    });
    replace_small(count);
    return rows_[kValue];
  }

 private:
  enum { kH, kK, kRho, kPeakH, kPeakK, kTailH, kTailK, kValue, kPacked, kRows = kPacked + 3 };
  static constexpr int kSide = RG_BYTES == 64 ? 4 : 2;  // This many series run side by side.

  // Bounds an argument, and sets its density and its smaller tail.
  RG_LARGE_FN void set_tails(int from, int peak_row, int tail_row, size_t count) const {
    T* const xs = rows_[from];
    T* const peaks = rows_[peak_row];
    T* const tails = rows_[tail_row];
    for (size_t n = 0; n < count; n += kWidth<T>) {
      store(xs + n, bounded(load(xs + n)));
      store(tails + n, tail_variable(magnitude(load(xs + n))));
    }
    each_few<T, 6>(count, [&](auto at) RG_INLINE { store(peaks, at, density(load(xs, at))); });
    each_few<T, 4>(count, [&](auto at) RG_INLINE {
      auto mills = load(tails, at);
      mills_ratios_at(mills.parts);
      store(tails, at, load(peaks, at) * mills);
    });
  }

  // Sets each value apart from its series or its integral, and queues the integrals.
  RG_LARGE_FN void start_values(size_t count) {
    auto end = queue_.end();
    const size_t stride = rows_.stride;
    for (T *entry = rows_[0], *last = entry + count; entry < last; entry += kWidth<T>) {
      const auto row = [&](int which) RG_INLINE { return load(entry + which * stride); };
      const V h = row(kH);
      const V k = row(kK);
      const V rho = row(kRho);
      const V tail_h = row(kTailH);
      const V tail_k = row(kTailK);
      const V cdf_h = pick(h > T(0), T(1) - tail_h, tail_h);
      const V cdf_k = pick(k > T(0), T(1) - tail_k, tail_k);
      const V larger_tail =
          pick(h > k, pick(h > T(0), tail_h, T(1) - tail_h), pick(k > T(0), tail_k, T(1) - tail_k));
      const V ceiling = at_most(cdf_h, cdf_k);
      const V limit = pick(rho < T(0), at_least(ceiling - larger_tail, V{}), ceiling);
      const auto beyond = magnitude(rho) > Tables<T>::series_reach;
      store(entry + kValue * stride, pick(beyond, limit, cdf_h * cdf_k) + poison(h + k));
      end.push(arranged(h, k, rho), beyond, entry + kValue * stride);
    }
    queue_.resume(end);
  }

  // Packs the arguments of the values for which chosen(n) holds, and returns their number.
  template <class Chosen>
  RG_FN size_t pack(size_t count, Chosen chosen) {
    const size_t stride = rows_.stride;
    T* const given = rows_[kH];
    T* end = rows_[kPacked];
    for (size_t n = 0; n < count; n += kWidth<T>) {
      const Packing<T> lanes = packings_[n / kWidth<T>] = Packing<T>(chosen(n));
      for (int j = 0; j < 3; ++j) store(end + j * stride, lanes.pack(load(given + j * stride + n)));
      end += lanes.count();
    }
    for (int j = 0; j < 3 * kSide; ++j) store(end + j % 3 * stride + j / 3 * kWidth<T>, V{});
    return size_t(end - rows_[kPacked]);
  }

  // Calls visit(n, results) for each vector, with 0 in the lanes that were not packed.
  template <class Visit>
  RG_FN void unpack(size_t count, Visit visit) const {
    const T* entry = rows_[kPacked];
    for (size_t n = 0; n < count; n += kWidth<T>) {
      const Packing<T> lanes = packings_[n / kWidth<T>];
      visit(n, lanes.unpack(load(entry)));
      entry += lanes.count();
    }
  }

  RG_LARGE_FN void add_series(size_t count) {
    T* const h = rows_[kPacked];
    T* const k = rows_[kPacked + 1];
    T* const rho = rows_[kPacked + 2];
    T* const values = rows_[kValue];
    T* const rhos = rows_[kRho];
    const T* const peaks_h = rows_[kPeakH];
    const T* const peaks_k = rows_[kPeakK];
    const size_t packed = pack(count, [&](size_t n) RG_INLINE {
      return magnitude(load(rhos + n)) <= Tables<T>::series_reach;
    });
    for (size_t n = 0; n < packed; n += kSide * kWidth<T>) {
      const auto at = Interleaved<size_t, kSide>::of([&](int j) { return n + j * kWidth<T>; });
      store(h, at, tetrachoric_sum(load(h, at), load(k, at), load(rho, at)));
    }
    unpack(count, [&](size_t n, V sum) RG_INLINE {
      store(values + n, load(values + n) + load(peaks_h + n) * (load(peaks_k + n) * sum));
    });
  }

  // Computes the small values again by bivariate.h. That method also takes |rho| >= 1, and NaN.
  RG_LARGE_FN void replace_small(size_t count) {
    T* const h = rows_[kPacked];
    T* const k = rows_[kPacked + 1];
    T* const rho = rows_[kPacked + 2];
    T* const values = rows_[kValue];
    T* const rhos = rows_[kRho];
    const auto is_served = [&](size_t n) RG_INLINE {
      return (load(values + n) > Tables<T>::quick_least) & (magnitude(load(rhos + n)) < T(1));
    };
    const size_t packed = pack(count, [&](size_t n) RG_INLINE { return ~is_served(n); });
    for (size_t n = 0; n < packed; n += kWidth<T>) {
      const V gap = T(1) - magnitude(load(rho + n));
      store(h + n, bvn_cdf(load(h + n), load(k + n), load(rho + n), gap));
    }
    unpack(count, [&](size_t n, V value) RG_INLINE {
      store(values + n, pick(is_served(n), at_most(load(values + n), splat<V>(1)), value));
    });
  }

  const Matrix<T> rows_;
  Packing<T> packings_[kSize / kWidth<T>];
  IntegralQueue<T, kPlain> queue_;
};

}  // namespace RG_TARGET
