// The kernels for one instruction set. This file is compiled once for each, with its own RG_TARGET.

#include "map.h"
#include "moments.h"
#include "network.h"

namespace RG_TARGET {

template <class T>
constexpr rg::Kernels<T> kKernels{moments<T>, network<T>, validity<T>, map<T>};

}  // namespace RG_TARGET

const rg::Target rg::RG_KERNELS{RG_TARGET::kKernels<float>, RG_TARGET::kKernels<double>};
