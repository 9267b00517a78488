// The tests of validity.h for small matrices, with one in each lane, and in double.
#pragma once

#include "lanes.h"

#include "../../normal.h"

namespace RG_TARGET {

constexpr size_t kSmallMatrix = 12;

template <class T>
void check_small(const rg::ValidityJob<T>& job, Points points) {
  using V = Vector<double>;
  const size_t m = job.m;
  const auto finite = [&](size_t i, size_t j) {
    const V entry = gather<double>(rg::Batch<T>{job.matrices, m * m}, points, i * m + j);
    return entry + poison(entry);
  };
  V variance[kSmallMatrix], sd[kSmallMatrix], reach[kSmallMatrix], inverse[kSmallMatrix];
  V factor[kSmallMatrix][kSmallMatrix];
  V largest{};
  V faults{};
  for (size_t i = 0; i < m; ++i) largest = at_least(largest, variance[i] = finite(i, i));
  const V zero = job.tolerance.zero * largest;
  unsigned invalid = 0;
  unsigned indefinite = 0;
  for (size_t j = 0; j < m; ++j) {
    const V stretch =
        at_most(job.tolerance.least * (largest / variance[j]), splat<V>(job.tolerance.most));
    sd[j] = root(at_least(variance[j], V{}));
    reach[j] = pick(variance[j] <= 0, root(zero), sd[j] + sd[j] * stretch);
    inverse[j] = pick(sd[j] > 0, 1 / sd[j], V{});
    invalid |= lanes_above(-zero, variance[j]);
    faults += poison(variance[j]);
    factor[j][j] = variance[j] * inverse[j] * inverse[j] + job.slack;
    for (size_t i = 0; i < j; ++i) {
      const V entry = finite(i, j);
      const V mirror = finite(j, i);
      const V bound = reach[i] * reach[j];
      invalid |= lanes_above(magnitude(entry), bound) | lanes_above(magnitude(mirror), bound) |
                 lanes_above(magnitude(entry - mirror), at_least(bound - sd[i] * sd[j], V{}));
      faults += poison(entry) + poison(mirror);
      factor[j][i] = (0.5 * entry + 0.5 * mirror) * inverse[i] * inverse[j];
    }
  }
  // Cholesky's factorisation of the shifted correlations. The diagonal holds the inverses.
  for (size_t j = 0; j < m && m > 2; ++j) {
    for (size_t i = 0; i < j; ++i) {
      factor[j][i] = (factor[j][i] - lane_dot(factor[i], factor[j], i)) * factor[i][i];
    }
    const V pivot = factor[j][j] - lane_dot(factor[j], factor[j], j);
    indefinite |= ~lanes_above(pivot, V{});
    factor[j][j] = 1 / root(pivot);
  }
  invalid |= indefinite & lanes_above(splat<V>(1), faults);
  for (size_t n = 0; n < points.count; ++n) job.valid[points.first + n] = !(invalid >> n & 1);
}

template <class T>
void small_validity(const rg::ValidityJob<T>& job, rg::Team& team) {
  const Schedule schedule(team, ceil_divide(job.n, kWidth<double>), 10.0 * job.m * (job.m + 2));
  schedule.each_point(
      [&](size_t group, const Runner&) { check_small(job, points_of<double>(group, job.n)); });
}

}  // namespace RG_TARGET
