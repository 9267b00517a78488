// Whether float32 can give an output's standard deviation to 1e-3. _core/exact/rounding.py has the
// reasons, and the same formulas.
#pragma once

#include "mixture.h"
#include "units.h"

namespace RG_TARGET {

constexpr float kPairError = 2e-7f;
constexpr float kKnotError = 6e-8f;
constexpr float kLineError = 3e-5f;
constexpr float kNothing = 1e-12f;
constexpr float kDroppedResidual = 1e-6f;
constexpr float kAllowedError = 2e-3f;  // Rounding may change a variance by up to this fraction.

template <class V, class T = Scalar<V>>
RG_FN V kinked_error_scale(Hinges<T> hinges, V mu, const Unit<V>& unit) {
  V square = unit.residual;
  for (int n = 0; n < hinges.count; ++n) {
    if (hinges.jump(n) == 0) continue;
    const T knot = hinges.knot(n);
    const T shift = kKnotError * (knot < 0 ? -knot : knot);
    square = pick(magnitude(mu - knot) <= Tables<T>::far * unit.sd,
                  unit.sd * (kPairError * unit.sd + shift), square);
  }
  const V error_scale = root(square) + kLineError * magnitude(unit.slope) * unit.sd;
  return pick(error_scale > kNothing * unit.sd, error_scale, V{});
}

template <class V, class T = Scalar<V>>
RG_FN V smooth_error_scale(int shape, const Unit<V>& unit) {
  const V scale = shape == kStep ? at_most(unit.sd, splat<V>(T(1))) : unit.sd;
  const V half = T(0.5) * unit.sd * unit.sd;
  const V dropped = at_most(half, splat<V>(T(kDroppedResidual)));
  return root(at_most(unit.residual + dropped * dropped, kPairError * unit.sd * scale)) +
         kLineError * scale;
}

// The error of one output's variance. V holds different points, or parts of one point's sums.
template <class V>
struct RoundingError {
  V sum{};
  V squares{};
  V inputs{};

  // Adds a unit's error scale, times its weight.
  RG_FN void add_unit(V weighted) {
    sum += magnitude(weighted);
    squares += weighted * weighted;
  }

  // Adds what an input would add to the variance, if it were not correlated.
  RG_FN void add_input(V variance) { inputs += variance; }

  // Returns whether the error is too large for this variance, or for a lower bound on it. NaN gives
  // false.
  RG_FN auto exceeds(V variance) const {
    return sum * root(squares) + kPairError * inputs > kAllowedError * variance;
  }
};

}  // namespace RG_TARGET
