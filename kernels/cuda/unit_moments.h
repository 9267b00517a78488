// The mean and the variance of independent units. Each thread has one place in the planes, which
// it uses again for every unit that it takes.
#pragma once

#include "workspace.h"

#include "../units.h"

namespace RG_TARGET {

template <class T>
struct CudaUnitsJob {
  Layer<T> layer;  // Its `points` are the units.
  CudaActivation<T> activation;
  Index slots;  // the threads that have a place
  BatchView<const T> mu, variance;
  BatchView<T> mean, var;

  template <class Family>
  RG_FN void run(const Family& family) const {
    const int slot = blockIdx.x * kThreads + threadIdx.x;
    if (slot >= slots) return;
    const int place = layer.place(slot, 0);
    RG_KEEP_LOOP
    for (Index i = slot; i < layer.points; i += slots) {
      const T given = variance(i, 0);
      bool live = false;
      // The root of a negative variance is NaN, which then reaches both results.
      const Unit<T> unit = family.describe(place, mu(i, 0), given < 0 ? root(given) : given, live);
      mean(i, 0) = unit.mean;
      var(i, 0) = unit.slope * unit.variance * unit.slope + unit.residual;
    }
  }
};

}  // namespace RG_TARGET
