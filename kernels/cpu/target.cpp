// The kernels for one instruction set. This file is compiled once for each, with its own RG_TARGET.

#include "forward/between.h"
#include "forward/elementwise_arrays.h"
#include "forward/moments.h"
#include "backward/moments_gradient.h"
#include "forward/network.h"
#include "forward/outputs.h"
#include "forward/unit_moments.h"
#include "backward/network_gradient.h"
#include "lanes/small_steps.h"
#include "sampler/estimate.h"
#include "sampler/steps.h"

namespace RG_TARGET {

template <class T>
void network(const rg::NetworkJob<T>& job, rg::Team& team) {
  const bool small = is_small(job);
  if (job.activation.hinges) {
    return small ? small_kinked_network(job, team) : network_of<T, Kinks<T>>(job, team);
  }
  if (small && job.activation.shape == kStep) return small_step_network(job, team);
  network_of<T, SmoothUnits<T>>(job, team);
}

template <class T>
constexpr rg::Kernels<T> kKernels{moments<T>, network<T>,          validity<T>,
                                  map<T>,     moments_gradient<T>, network_gradient<T>,
                                  outputs<T>, unit_moments<T>};

}  // namespace RG_TARGET

const rg::Target rg::RG_KERNELS{RG_TARGET::kKernels<float>, RG_TARGET::kKernels<double>,
                                RG_TARGET::between,         RG_TARGET::estimate,
                                RG_TARGET::normal_scores,   RG_TARGET::normal_tails,
                                RG_TARGET::quadratic};
