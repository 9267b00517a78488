// A mean and its standard error from the sums of the replicates, as `controlled` in
// _sampler/sums.py. Each file that uses it has its own copy, for its own instruction set.
#pragma once

#include "../api.h"

namespace rg {

struct Fit {
  double value, error, coefficient;
};

static inline double total(const double (&replicates)[kReplicates]) {
  double sums[4] = {};
  for (std::size_t replicate = 0; replicate < kReplicates; ++replicate)
    sums[replicate % 4] += replicates[replicate];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// A prior for the coefficient of the control. A fit to 16 replicates is noisy where the control
// explains little, and would then add up to a thirteenth to the variance.
struct Prior {
  double value, variance;
};

// The true mean of g is `known`, and its coefficient lies from 0 to `most`.
static inline Fit controlled(const double (&y)[kReplicates], const double (&g)[kReplicates],
                             double known, const double (&weight_sums)[kReplicates], Prior prior,
                             double most) {
  using PerReplicate = double[kReplicates];
  // Divides the values by the largest, so that no square leaves the range of a double.
  const auto scale = [](PerReplicate& x) {
    double size = 0;
    for (double value : x) size = __builtin_fabs(value) > size ? __builtin_fabs(value) : size;
    for (double& value : x) value *= size > 1e-300 ? 1 / size : 0;
    return size;
  };
  const auto dot = [](const PerReplicate& a, const PerReplicate& b) {
    PerReplicate products;
    for (std::size_t replicate = 0; replicate < kReplicates; ++replicate)
      products[replicate] = a[replicate] * b[replicate];
    return total(products);
  };
  const double weight = total(weight_sums);
  const double y_mean = total(y) / weight;
  const double g_mean = total(g) / weight;
  PerReplicate rest, gaps;
  for (std::size_t replicate = 0; replicate < kReplicates; ++replicate) {
    rest[replicate] = y[replicate] - y_mean * weight_sums[replicate];
    gaps[replicate] = g[replicate] - g_mean * weight_sums[replicate];
  }
  const double size = scale(gaps);
  const bool varies = size > 1e-300 && size > 0x1p-50 * weight * __builtin_fabs(g_mean);
  double coefficient = prior.value;
  if (varies) {
    const double square = dot(gaps, gaps);
    const double fitted = dot(rest, gaps) / (size * square);
    PerReplicate left;
    for (std::size_t replicate = 0; replicate < kReplicates; ++replicate)
      left[replicate] = rest[replicate] / size - fitted * gaps[replicate];
    const double fit_variance = dot(left, left) / ((kReplicates - 2) * square);
    coefficient += (fitted - prior.value) / (1 + fit_variance / prior.variance);
  }
  coefficient = coefficient < 0 ? 0 : coefficient > most ? most : coefficient;
  for (std::size_t replicate = 0; replicate < kReplicates; ++replicate)
    rest[replicate] -= coefficient * size * gaps[replicate];
  const double largest = scale(rest) / weight;
  // The fit spends two degrees of freedom. Two more turn the scale of Student's t into its standard
  // deviation.
  const double error =
      largest * __builtin_sqrt(dot(rest, rest) * (kReplicates / (kReplicates - 4.0)));
  return {y_mean - coefficient * (g_mean - known), error, coefficient};
}

}  // namespace rg
