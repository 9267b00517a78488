// The CUDA kernels, which NVRTC compiles. _engines/cuda/launches.py starts them, and mirrors their
// arguments and sizes. Blocks stride over their work, so any grid gives the same bits.

#include "between.h"
#include "contraction.h"
#include "moments.h"
#include "moments_gradient.h"
#include "network.h"
#include "network_gradient.h"
#include "pair_slopes.h"
#include "unit_moments.h"
#include "validity.h"

#include "../elementwise.h"

// ptxas limits the registers so that a multiprocessor holds this many blocks. More would spill.
#define RG_KERNEL(blocks) __global__ void __launch_bounds__(kThreads, blocks)

// A job is read where the launch left it, with no copy for each thread.
#if __CUDA_ARCH__ >= 700
#define RG_JOB const __grid_constant__
#else
#define RG_JOB const
#endif

namespace RG_TARGET {

template <class T, template <class> class Family>
RG_KERNEL(Family<T>::kResidentBlocks)
network(RG_JOB NetworkJob<T> job, Index stages, Index parts) {
  __shared__ Shared<T> shared;
  const Family<T> family(job.layer, job.activation);
  each_task(job.layer, parts, [&](Group group, int part) {
    if (stages & kSpread) job.spread(group, part);
    if (stages & kUnits) describe_units(job, family, shared, group, part);
    if (stages & kTiles) sweep_tiles(job, family, shared, group, part);
    if (stages & kOutputs) job.write_outputs(group);
  });
}

template <class T, template <class> class Family>
RG_KERNEL(Family<T>::kResidentBlocks)
moments(RG_JOB MomentsJob<T> job, Index stages, Index parts) {
  __shared__ Shared<T> shared;
  const Family<T> family(job.layer, job.activation);
  each_task(job.layer, parts, [&](Group group, int part) {
    if (stages & kUnits) describe_units(job, family, shared, group, part);
    if (stages & kTiles) sweep_tiles(job, family, shared, group, part);
  });
}

// The stages that the two backward passes share.
template <class T, class Family, class Job>
RG_FN void run_backward(const Job& job, const Family& family, SharedBackward<T>& shared,
                        Index stages, Group group, int part) {
  if (stages & kUnits) describe_units(job, family, shared.units, group, part);
  if (stages & kTiles) sweep_square(job, family, shared.tile, group, part);
  if (stages & kOutputs) job.write_gradients(family, group);
}

template <class T, template <class> class Family>
RG_KERNEL(Family<T>::kResidentBlocks)
network_gradient(RG_JOB NetworkGradientJob<T> job, Index stages, Index parts) {
  __shared__ SharedBackward<T> shared;
  const Family<T> family(job.layer, job.activation);
  each_task(job.layer, parts, [&](Group group, int part) {
    if (stages & kSpread) job.spread(group, part);
    run_backward(job, family, shared, stages, group, part);
  });
}

template <class T, template <class> class Family>
RG_KERNEL(Family<T>::kResidentBlocks)
moments_gradient(RG_JOB MomentsGradientJob<T> job, Index stages, Index parts) {
  __shared__ SharedBackward<T> shared;
  const Family<T> family(job.layer, job.activation);
  each_task(job.layer, parts,
            [&](Group group, int part) { run_backward(job, family, shared, stages, group, part); });
}

template <class T, template <class> class Family>
RG_KERNEL(1)
between(RG_JOB BetweenJob<T> job, Index stages) {
  __shared__ Shared<T> shared;
  const Family<T> family(job.layer, job.activation);
  if (stages & kUnits) job.describe(family, shared);
  if (stages & kTiles) job.sum_couples(family, shared);
}

template <class T>
RG_KERNEL(2)
contraction(RG_JOB ContractionJob<T> job) {
  __shared__ double partial[kThreads];
  job.run(partial);
}

template <class T, template <class> class Family>
RG_KERNEL(Family<T>::kResidentBlocks)
unit_moments(RG_JOB UnitsJob<T> job) {
  job.run(Family<T>(job.layer, job.activation));
}

template <class T>
RG_KERNEL(1)
validity(RG_JOB ValidityJob<T> job) {
  job.judge_vectors();
  judge_matrices(job);
}

template <class T>
struct MapJob {
  Index count;
  View<const T> a, b, c, d;  // one that the function does not use repeats another
  T* result;
};

template <class T, int F>
RG_KERNEL(1)
map(RG_JOB MapJob<T> job) {
  const Index first = Index(blockIdx.x) * kThreads + threadIdx.x;
  for (Index i = first; i < job.count; i += Index(gridDim.x) * kThreads) {
    job.result[i] = elementwise<F>(job.a(i, 0), job.b(i, 0), job.c(i, 0), job.d(i, 0));
  }
}

}  // namespace RG_TARGET
