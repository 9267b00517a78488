// The test of rounding.h, for units along a vector and for points along it.
#pragma once

#include "layer.h"

#include "../../rounding.h"

namespace RG_TARGET {

// Sets the error scale of each unit that has been described.
inline void set_error_scales(const rg::Activation<float>& f, const UnitRows<float>& units) {
  for (size_t j = 0; j < units.count; j += kWidth<float>) {
    const Unit<Vector<float>> unit{
        {}, load(units.slope + j), load(units.residual + j), {}, load(units.sd + j)};
    store(units.error_scale + j,
          f.hinges ? kinked_error_scale(Hinges<float>{f.hinges, f.knots}, load(units.mu + j), unit)
                   : smooth_error_scale(f.shape, unit));
  }
}

// Returns whether float is too coarse for one output at one point. `beta` is its row of B^T, and
// `inputs` as in RoundingError::add_input.
inline bool is_imprecise(const UnitRows<float>& units, const float* beta, float inputs,
                         float variance) {
  using V = Vector<float>;
  RoundingError<V> parts;
  for (size_t j = 0; j < units.count; j += kWidth<float>) {
    parts.add_unit(load(beta + j) * load(units.error_scale + j));
  }
  const RoundingError<V> whole{splat<V>(lane_sum(parts.sum)), splat<V>(lane_sum(parts.squares)),
                               splat<V>(inputs)};
  return whole.exceeds(splat<V>(variance))[0];
}

}  // namespace RG_TARGET
