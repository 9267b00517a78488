// The elementwise functions, behind one signature. The numbers are those of _engines/fused.py.
#pragma once

#include "bivariate.h"
#include "owen.h"
#include "residual.h"

namespace RG_TARGET {

enum ElementwiseFunction { kBvnCdf, kBvnCdfWithGap, kOwensT, kResidual };

template <int F, class V, class T = Scalar<V>>
RG_FN V elementwise(V a, V b, V c, V d) {
  if constexpr (F == kBvnCdf) return bvn_cdf(a, b, c, T(1) - magnitude(c));
  if constexpr (F == kBvnCdfWithGap) return bvn_cdf(a, b, c, d);
  if constexpr (F == kOwensT) return owens_t(a, b);
  if constexpr (F == kResidual) return residual(a, b, c);
}

}  // namespace RG_TARGET
