// Whether float32 can give an output's standard deviation to 1e-3. _core/exact/rounding.py has the
// reasons, and the same formulas.
#pragma once

#include "mixture.h"
#include "units.h"

namespace RG_TARGET {

constexpr float kPairError = 2e-7f, kKnotError = 6e-8f, kLineError = 3e-5f, kNothing = 1e-12f;
constexpr float kLost = 1e-6f;
constexpr float kAllowedError = 2e-3f;  // of a variance

template <class V, class T = Scalar<V>>
RG_FN V kinked_doubt(Hinges<T> hinges, V mu, const Unit<V>& unit) {
  V square = unit.residual;
  for (int n = 0; n < hinges.count; ++n) {
    if (hinges.jump(n) == 0) continue;
    const T knot = hinges.knot(n), shift = kKnotError * (knot < 0 ? -knot : knot);
    square = pick(magnitude(mu - knot) <= Tables<T>::far * unit.sd,
                  unit.sd * (kPairError * unit.sd + shift), square);
  }
  const V doubt = root(square) + kLineError * magnitude(unit.slope) * unit.sd;
  return pick(doubt > kNothing * unit.sd, doubt, V{});
}

template <class V, class T = Scalar<V>>
RG_FN V smooth_doubt(int shape, const Unit<V>& unit) {
  const V scale = shape == kStep ? at_most(unit.sd, splat<V>(T(1))) : unit.sd;
  const V half = T(0.5) * unit.sd * unit.sd, lost = at_most(half, splat<V>(T(kLost)));
  return root(at_most(unit.residual + lost * lost, kPairError * unit.sd * scale)) +
         kLineError * scale;
}

// The error of one output's variance. V holds different points, or parts of one point's sums.
template <class V>
struct Doubt {
  V sum{}, squares{}, inputs{};

  // A unit's doubt, times its weight.
  RG_FN void add_unit(V weighted) { sum += magnitude(weighted), squares += weighted * weighted; }

  // What an input would add to the variance, if it were not correlated.
  RG_FN void add_input(V variance) { inputs += variance; }

  // A lower bound on the variance serves too. It is false for NaN.
  RG_FN auto exceeds(V variance) const {
    return sum * root(squares) + kPairError * inputs > kAllowedError * variance;
  }
};

}  // namespace RG_TARGET
