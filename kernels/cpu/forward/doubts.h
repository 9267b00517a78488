// The test of rounding.h, for units along a vector and for points along it.
#pragma once

#include "layer.h"

#include "../../rounding.h"

namespace RG_TARGET {

// Sets the doubt of each unit that has been described.
inline void set_doubts(const rg::Activation<float>& f, const UnitRows<float>& units) {
  for (size_t j = 0; j < units.count; j += kWidth<float>) {
    const Unit<Vector<float>> unit{
        {}, load(units.slope + j), load(units.residual + j), {}, load(units.sd + j)};
    store(units.doubt + j,
          f.hinges ? kinked_doubt(Hinges<float>{f.hinges, f.knots}, load(units.mu + j), unit)
                   : smooth_doubt(f.shape, unit));
  }
}

// Of one output at one point. `beta` is its row of B^T, and `inputs` as in Doubt::add_input.
inline bool is_doubtful(const UnitRows<float>& units, const float* beta, float inputs,
                        float variance) {
  using V = Vector<float>;
  Doubt<V> parts;
  for (size_t j = 0; j < units.count; j += kWidth<float>) {
    parts.add_unit(load(beta + j) * load(units.doubt + j));
  }
  const Doubt<V> whole{splat<V>(lane_sum(parts.sum)), splat<V>(lane_sum(parts.squares)),
                       splat<V>(inputs)};
  return whole.exceeds(splat<V>(variance))[0];
}

}  // namespace RG_TARGET
