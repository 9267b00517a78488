// Interval bounds on a network's outputs, as in _sampler/models/bounds.py.
#pragma once

#include "network.h"

namespace RG_TARGET {

// The sampler answers for any kink within this many standard deviations.
constexpr double kReach = 6;

class OutputBounds {
 public:
  // Each unit of the first layer moves by up to kReach times its standard deviation.
  void set(const CentredNetwork<double>& network) {
    // The columns hold the two ends, an extremum and two knots, padded to whole vectors.
    constexpr size_t kColumns = 8;
    const Layers& layers = network.layers;
    ranges_.reshape(2, layers.widest, kZeros);
    double* const middle = ranges_[0];
    double* const radius = ranges_[1];
    column_lengths(network.loading, network.dimension, layers[0].outputs, radius);
    for (size_t j = 0; j < layers[0].outputs; ++j) radius[j] *= kReach;
    flips = false;
    for (size_t n = 0; n < layers.depth; ++n) {
      const rg::Function& f = layers.functions[n];
      const Layers::PackedWeights& next = layers[n + 1];
      steps_.reshape(next.inputs, kColumns);
      for (size_t j = 0; j < next.inputs; ++j) {
        const double low = middle[j] - radius[j];
        const double high = middle[j] + radius[j];
        steps_[j][0] = low;
        steps_[j][1] = high;
        for (int place = 2; place < int(kColumns); ++place) {
          const double extremum = place - 2 < f.knots ? f.hinges[4 * (place - 2)] : f.extremum;
          steps_[j][place] = at_most(at_least(extremum - network.centres[n][j], low), high);
        }
      }
      network.hidden[int(n)].change(steps_, kColumns);
      ranges_.reshape(2, layers.widest, kZeros);
      for (size_t j = 0; j < next.inputs; ++j) {
        double low = steps_[j][0];
        double high = low;
        for (size_t place = 1; place < kColumns; ++place) {
          low = at_most(low, steps_[j][place]);
          high = at_least(high, steps_[j][place]);
        }
        flips |= f.kind == rg::kHeaviside && high > low;
        for (size_t i = 0; i < next.outputs; ++i) {
          middle[i] += next.weights[j][i] * (0.5 * (high + low));
          radius[i] += magnitude(next.weights[j][i]) * (0.5 * (high - low));
        }
      }
    }
  }

  // Half the width of an output's range.
  double radius(size_t output) const { return ranges_[1][output]; }

  bool flips = false;  // whether any step unit can change its value

 private:
  Matrix<double> ranges_, steps_;
};

}  // namespace RG_TARGET
