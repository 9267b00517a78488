// The kernels for one instruction set. This file is compiled once for each, with its own RG_TARGET.

#include "map.h"
#include "moments.h"
#include "moments_gradient.h"
#include "network.h"
#include "network_gradient.h"

namespace RG_TARGET {

template <class T>
constexpr rg::Kernels<T> kKernels{moments<T>, network<T>,          validity<T>,
                                  map<T>,     moments_gradient<T>, network_gradient<T>};

}  // namespace RG_TARGET

const rg::Target rg::RG_KERNELS{RG_TARGET::kKernels<float>, RG_TARGET::kKernels<double>};
