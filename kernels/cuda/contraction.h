// Sums of products of strided arrays, as NumPy's einsum gives them. The order of a sum depends on
// its length alone, so every run gives the same bits. It needs no cuBLAS, which the bridges to
// PyTorch and JAX may lack.
#pragma once

#include "block.h"

namespace RG_TARGET {

constexpr int kKeptAxes = 5, kAxes = 7;  // The last two are summed.

template <class T>
struct Strided {
  T* data;
  Index steps[kAxes];
};

template <class T>
struct ContractionJob {
  Index sizes[kAxes];
  Index lanes;  // threads that share one sum; a power of 2
  // A later factor may be absent. A 0 in the first factor leaves its term out, even if that has a
  // NaN.
  Strided<const T> factors[3];
  Strided<T> result;
  double scale;  // the factor by which the sum is multiplied
  Index add;     // whether to add to the result

  RG_FN void run(double (&partial)[kThreads]) const {
    const int width = kThreads / int(lanes);
    const int lane = threadIdx.x / width;
    Index count = 1;
    for (int axis = 0; axis < kKeptAxes; ++axis) count *= sizes[axis];
    for (Index first = Index(blockIdx.x) * width; first < count;
         first += Index(gridDim.x) * width) {
      Index number = first + threadIdx.x % width;
      const bool is_active = number < count;
      Index starts[4] = {};  // the offsets in the three factors, and in the result
#pragma unroll
      for (int axis = kKeptAxes - 1; axis >= 0; --axis) {
        if (sizes[axis] == 1) continue;
        const Index place = number % sizes[axis];
        number /= sizes[axis];
        for (int n = 0; n < 3; ++n) starts[n] += place * factors[n].steps[axis];
        starts[3] += place * result.steps[axis];
      }
      double sum = is_active ? sum_of_lane(starts, lane) : 0;
      for (int half = int(lanes) / 2; half; half /= 2) {
        partial[threadIdx.x] = sum;
        __syncthreads();
        if (lane < half) sum += partial[threadIdx.x + half * width];
        __syncthreads();
      }
      if (!is_active || lane) continue;
      T& target = result.data[starts[3]];
      target = T(add ? target + scale * sum : scale * sum);
    }
  }

 private:
  RG_FN double sum_of_lane(const Index (&starts)[4], int lane) const {
    double sum = 0;
    for (Index inner = 0; inner < sizes[kKeptAxes + 1]; ++inner) {
      // The body has no branch, so that the loads of several terms can overlap.
#pragma unroll 4
      for (Index outer = lane; outer < sizes[kKeptAxes]; outer += lanes) {
        const auto factor = [&](int n) -> double {
          const Strided<const T>& x = factors[n];
          const Index place =
              starts[n] + outer * x.steps[kKeptAxes] + inner * x.steps[kKeptAxes + 1];
          return x.data ? x.data[place] : T(1);
        };
        const double leading = factor(0);
        const double term = leading * factor(1) * factor(2);
        sum += leading != 0 ? term : 0;
      }
    }
    return sum;
  }
};

}  // namespace RG_TARGET
