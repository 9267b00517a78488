// The kernels for one instruction set. This file is compiled once for each, with its own RG_TARGET.

#include "moments.h"
#include "network.h"

#include "../elementwise.h"

namespace RG_TARGET {

template <int F, class T>
void map_range(const rg::ElementwiseJob<T>& job, size_t start, size_t end) {
  using V = Vector<T>;
  for (size_t n = start; n < end; n += kWidth<T>) {
    const size_t lanes = smaller(kWidth<T>, end - n);
    V x[4] = {};
    for (int j = 0; j < 4 && job.arguments[j].data; ++j) {
      const rg::Batch<T> argument = job.arguments[j];
      if (!argument.step) {
        x[j] = splat<V>(*argument.data);
      } else if (lanes == kWidth<T>) {
        x[j] = load(argument.data + n);
      } else {
        std::memcpy(&x[j], argument.data + n, lanes * sizeof(T));
      }
    }
    const V value = elementwise<F>(x[0], x[1], x[2], x[3]);
    std::memcpy(job.result + n, &value, lanes * sizeof(T));
  }
}

template <class T>
void map(const rg::ElementwiseJob<T>& job, rg::Team& team) {
  constexpr size_t kChunk = 1024;
  constexpr decltype(&map_range<0, T>) ranges[] = {map_range<kBvnCdf, T>,
                                                   map_range<kBvnCdfWithGap, T>,
                                                   map_range<kOwensT, T>, map_range<kResidual, T>};
  const Schedule schedule(team, pieces(job.n, kChunk), 50.0 * kChunk);
  schedule.each_point([&](size_t index, const Runner&) {
    ranges[job.function](job, index * kChunk, smaller(job.n, (index + 1) * kChunk));
  });
}

template <class T>
constexpr rg::Kernels<T> kKernels{moments<T>, network<T>, validity<T>, map<T>};

}  // namespace RG_TARGET

const rg::Target rg::RG_KERNELS{RG_TARGET::kKernels<float>, RG_TARGET::kKernels<double>};
