// A mean and its standard error from the sums of the runs, as `controlled` in
// _sampler/sums.py. Each file that uses it has its own copy, for its own instruction set.
#pragma once

#include "../api.h"

namespace rg {

struct Fit {
  double value, error, coefficient;
};

static inline double total(const double (&runs)[kRuns]) {
  double sums[4] = {};
  for (std::size_t run = 0; run < kRuns; ++run) sums[run % 4] += runs[run];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// What is believed of the coefficient before the runs are seen. A fit to so few is noisy where the
// control explains little, and would then add up to a thirteenth to the variance.
struct Prior {
  double value, variance;
};

// The true mean of g is `known`, and its coefficient lies from 0 to `most`.
static inline Fit controlled(const double (&y)[kRuns], const double (&g)[kRuns], double known,
                             const double (&mass)[kRuns], Prior prior, double most) {
  using Runs = double[kRuns];
  // Over their largest, so that no square leaves the range of a double.
  const auto scale = [](Runs& x) {
    double size = 0;
    for (double value : x) size = __builtin_fabs(value) > size ? __builtin_fabs(value) : size;
    for (double& value : x) value *= size > 1e-300 ? 1 / size : 0;
    return size;
  };
  const auto dot = [](const Runs& a, const Runs& b) {
    Runs products;
    for (std::size_t run = 0; run < kRuns; ++run) products[run] = a[run] * b[run];
    return total(products);
  };
  const double weight = total(mass), y_mean = total(y) / weight, g_mean = total(g) / weight;
  Runs rest, gaps;
  for (std::size_t run = 0; run < kRuns; ++run) {
    rest[run] = y[run] - y_mean * mass[run], gaps[run] = g[run] - g_mean * mass[run];
  }
  const double size = scale(gaps);
  const bool varies = size > 1e-300 && size > 0x1p-50 * weight * __builtin_fabs(g_mean);
  double coefficient = prior.value;
  if (varies) {
    const double square = dot(gaps, gaps), fitted = dot(rest, gaps) / (size * square);
    Runs left;
    for (std::size_t run = 0; run < kRuns; ++run) left[run] = rest[run] / size - fitted * gaps[run];
    const double doubt = dot(left, left) / ((kRuns - 2) * square);
    coefficient += (fitted - prior.value) / (1 + doubt / prior.variance);
  }
  coefficient = coefficient < 0 ? 0 : coefficient > most ? most : coefficient;
  for (std::size_t run = 0; run < kRuns; ++run) rest[run] -= coefficient * size * gaps[run];
  const double largest = scale(rest) / weight;
  // Two degrees of freedom are spent, and two more make it the deviation of Student's t.
  const double error = largest * __builtin_sqrt(dot(rest, rest) * (kRuns / (kRuns - 4.0)));
  return {y_mean - coefficient * (g_mean - known), error, coefficient};
}

}  // namespace rg
