// The elementwise functions over arrays.
#pragma once

#include "../base/workspace.h"

#include "../../elementwise.h"

namespace RG_TARGET {

constexpr size_t kChunk = 1024;

// Up to one vector of each argument, from element n on.
template <class T>
RG_FN void load_arguments(const rg::ElementwiseJob<T>& job, size_t n, size_t lanes,
                          Vector<T> (&x)[4]) {
  for (int j = 0; j < 4; ++j) {
    const rg::Batch<T> argument = job.arguments[j];
    x[j] = splat<Vector<T>>(argument.data ? *argument.data : 0);
    if (argument.step && lanes == kWidth<T>) {
      x[j] = load(argument.data + n);
    } else if (argument.step) {
      std::memcpy(&x[j], argument.data + n, lanes * sizeof(T));
    }
  }
}

template <int F, class T>
void map_range(const rg::ElementwiseJob<T>& job, size_t start, size_t end) {
  for (size_t n = start; n < end; n += kWidth<T>) {
    const size_t lanes = smaller(kWidth<T>, end - n);
    Vector<T> x[4];
    load_arguments(job, n, lanes, x);
    const Vector<T> value = elementwise<F>(x[0], x[1], x[2], x[3]);
    std::memcpy(job.result + n, &value, lanes * sizeof(T));
  }
}

// The short rule serves most values of Phi2. The rest are packed together for the full method.
template <class T>
void map_bvn_range(const rg::ElementwiseJob<T>& job, size_t start, size_t end) {
  using V = Vector<T>;
  T rest[4][kChunk];
  size_t places[kChunk], count = 0;
  for (size_t n = start; n < end; n += kWidth<T>) {
    const size_t lanes = smaller(kWidth<T>, end - n);
    V x[4];
    load_arguments(job, n, lanes, x);
    const V value = quick_bvn_cdf(bounded(x[0]), bounded(x[1]), x[2]);
    std::memcpy(job.result + n, &value, lanes * sizeof(T));
    const unsigned served = lanes_above(splat<V>(Tables<T>::quick_reach), magnitude(x[2])) &
                            lanes_above(value, splat<V>(Tables<T>::quick_least));
    for (unsigned bits = ~served & ((1u << lanes) - 1); bits; bits &= bits - 1) {
      const size_t place = places[count] = n + __builtin_ctz(bits);
      for (int j = 0; j < 3; ++j)
        rest[j][count] = job.arguments[j].data ? *item(job.arguments[j], place) : 0;
      ++count;
    }
  }
  map_range<kBvnCdf, T>({count, kBvnCdf, {{rest[0], 1}, {rest[1], 1}, {rest[2], 1}}, rest[3]}, 0,
                        count);
  for (size_t n = 0; n < count; ++n) job.result[places[n]] = rest[3][n];
}

template <class T>
void map(const rg::ElementwiseJob<T>& job, rg::Team& team) {
  constexpr decltype(&map_bvn_range<T>) ranges[] = {map_bvn_range<T>, map_range<kBvnCdfWithGap, T>,
                                                    map_range<kOwensT, T>, map_range<kResidual, T>};
  const Schedule schedule(team, pieces(job.n, kChunk), 50.0 * kChunk);
  schedule.each_point([&](size_t index, const Runner&) {
    ranges[job.function](job, index * kChunk, smaller(job.n, (index + 1) * kChunk));
  });
}

}  // namespace RG_TARGET
