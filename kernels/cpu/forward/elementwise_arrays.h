// The elementwise functions over arrays.
#pragma once

#include "bvn_arrays.h"

#include "../../elementwise.h"

namespace RG_TARGET {

constexpr size_t kChunk = 4096;  // values that a thread takes at a time

// Copies `count` values of an argument from `start` on, and fills the row up to `size` with zeros.
template <class T>
RG_FN void copy_argument(rg::Batch<T> argument, size_t start, size_t count, size_t size, T* row) {
  size_t n = argument.step ? count : 0;
  if (n) std::memcpy(row, argument.data + start, count * sizeof(T));
  for (; n < count && argument.data; ++n) row[n] = *argument.data;
  for (; n < size; ++n) row[n] = 0;
}

// The function takes this many `Chains` side by side, as one `Interleaved`.
template <int F, int Chains, class T>
void map_range(const rg::ElementwiseJob<T>& job, size_t start, size_t end) {
  using X = std::conditional_t<Chains == 1, Vector<T>, Interleaved<Vector<T>, Chains>>;
  constexpr size_t kSize = Chains * kWidth<T>;
  X x[4] = {};
  for (size_t n = start; n < end; n += kSize) {
    const size_t count = smaller(kSize, end - n);
    for (int j = 0; j < 4 && job.arguments[j].data; ++j) {
      T* const row = reinterpret_cast<T*>(x + j);
      if (count == kSize && job.arguments[j].step) {
        std::memcpy(row, job.arguments[j].data + n, sizeof(X));
      } else {
        copy_argument(job.arguments[j], n, count, kSize, row);
      }
    }
    const X value = elementwise<F>(x[0], x[1], x[2], x[3]);
    if (count == kSize) {
      std::memcpy(job.result + n, &value, sizeof value);
    } else {
      std::memcpy(job.result + n, &value, count * sizeof(T));
    }
  }
}

template <class T>
void map_bvn_range(const rg::ElementwiseJob<T>& job, size_t start, size_t end) {
  BvnChunk<T> chunk;
  for (size_t n = start; n < end; n += chunk.kSize) {
    const size_t count = smaller(chunk.kSize, end - n);
    const size_t size = ceil_divide(count, kWidth<T>) * kWidth<T>;
    for (int j = 0; j < 3; ++j) copy_argument(job.arguments[j], n, count, size, chunk.argument(j));
    std::memcpy(job.result + n, chunk.evaluate(size), count * sizeof(T));
  }
}

template <class T>
void map(const rg::ElementwiseJob<T>& job, rg::Team& team) {
  constexpr decltype(&map_bvn_range<T>) ranges[] = {
      map_bvn_range<T>, map_range<kBvnCdfWithGap, 1, T>, map_range<kOwensT, 6, T>,
      map_range<kResidual, 1, T>};
  const Schedule schedule(team, ceil_divide(job.n, kChunk), 30.0 * kChunk);
  schedule.each_point([&](size_t index, const Runner&) {
    ranges[job.function](job, index * kChunk, smaller(job.n, (index + 1) * kChunk));
  });
}

}  // namespace RG_TARGET
