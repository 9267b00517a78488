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

// ptxas limits the registers so that a multiprocessor holds this many blocks. With more blocks the
// kernel would spill.
#define RG_KERNEL(blocks) __global__ void __launch_bounds__(kThreads, blocks)

// A job is read where the launch left it, with no copy for each thread.
#if __CUDA_ARCH__ >= 700
#define RG_JOB const __grid_constant__
#else
#define RG_JOB const
#endif

namespace RG_TARGET {

// The stages of a job on a layer, in their order. Each is a kernel of its own, so that it takes
// only the registers and the shared memory that it needs.

template <class T, template <class> class Job, template <class> class Family>
RG_KERNEL(2)
factors_stage(RG_JOB Job<T> job, LaunchSchedule schedule) {
  each_task(job.layer.points, schedule,
            [&](Group group, int part) { job.set_factors(group, part); });
}

template <class T, template <class> class Job, template <class> class Family>
RG_KERNEL(Family<T>::kResidentUnitBlocks)
units_stage(RG_JOB Job<T> job, LaunchSchedule schedule) {
  const Family<T> family(job.layer, job.activation);
  each_task(job.layer.points, schedule,
            [&](Group group, int part) { describe_units(job, family, group, part); });
}

template <class T, template <class> class Job, template <class> class Family>
RG_KERNEL(Family<T>::kResidentBlocks)
pairs_stage(RG_JOB Job<T> job, LaunchSchedule schedule) {
  const Family<T> family(job.layer, job.activation);
  each_task(job.layer.points, schedule, [&](Group group, int part) {
    job.sum_pairs(family, group, part, int(schedule.parts));
  });
}

template <class T, template <class> class Job, template <class> class Family>
RG_KERNEL(Family<T>::kResidentUnitBlocks)
outputs_stage(RG_JOB Job<T> job, LaunchSchedule schedule) {
  const Family<T> family(job.layer, job.activation);
  each_task(job.layer.points, schedule,
            [&](Group group, int) { job.write_outputs(family, group); });
}

template <class T>
RG_KERNEL(2)
contraction(RG_JOB ContractionJob<T> job) {
  __shared__ double partial[kThreads];
  job.run(partial);
}

template <class T, template <class> class Family>
RG_KERNEL(Family<T>::kResidentUnitBlocks)
unit_moments(RG_JOB CudaUnitsJob<T> job) {
  job.run(Family<T>(job.layer, job.activation));
}

template <class T>
RG_KERNEL(1)
validity(RG_JOB CudaValidityJob<T> job) {
  job.check_vectors();
  check_matrices(job);
}

template <class T>
struct MapJob {
  Index count;
  BatchView<const T> a, b, c, d;  // An argument that the function does not use repeats another.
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
