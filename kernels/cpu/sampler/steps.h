// Three steps of the sampler's loop in Python, which would take NumPy longer than a small network
// takes. Each has its definition there, in the function of the same name.
#pragma once

#include "../base/linear_algebra.h"
#include "draws.h"

namespace RG_TARGET {

// Sets y to function(x), entry by entry.
template <class Function>
void map_in_parts(const rg::NormalJob& job, rg::Team& team, Function function) {
  constexpr size_t kPart = 1024;
  const size_t parts = ceil_divide(job.n, kPart);
  const double cost = 3.0 * job.n;
  Runner{team, 0, team.workers(parts, cost)}.each(parts, cost, [&](size_t part, int) {
    const size_t count = smaller(kPart, job.n - part * kPart);
    double values[kPart];
    copy_padded(values, job.x + part * kPart, count);
    each_few<double, kChains>(padded<double>(count), [&](auto places) RG_INLINE {
      store(values, places, function(load(values, places)));
    });
    std::memcpy(job.y + part * kPart, values, count * sizeof(double));
  });
}

// For the probabilities of Sobol points, which lie at least 2^-31 from 0 and from 1.
inline void normal_scores(const rg::NormalJob& job, rg::Team& team) {
  map_in_parts(job, team,
               [](auto p) RG_INLINE { return normal_quantile(pick(p < 0.5, -p, 1.0 - p)); });
}

// Gives Phi(-|x|).
inline void normal_tails(const rg::NormalJob& job, rg::Team& team) {
  map_in_parts(job, team, [](auto x) RG_INLINE {
    const auto distance = bounded(magnitude(x));
    return density(distance) * mills_ratio(distance);
  });
}

struct QuadraticTile {
  Matrix<double> features, values;
};

// Sets the features of `count` draws. `u` has a row of job.draws entries for each component.
inline void set_features(const rg::QuadraticJob& job, const double* u, size_t count,
                         Matrix<double>& features) {
  const size_t k = job.k;
  features.reshape(job.features, count);
  for (size_t i = 0; i < k; ++i) copy_padded(features[i], u + i * job.draws, count);
  for (size_t n = 0; n < count; n += kWidth<double>) {
    for (size_t i = 0, pair = 2 * k; i < k; ++i) {
      const Vector<double> x = load(features[i] + n);
      store(features[k + i] + n, job.sizes[i] * (x * x - 1.0));
      for (size_t j = i + 1; j < k && pair < job.features; ++j) {
        store(features[pair++] + n, x * load(features[j] + n));
      }
    }
  }
}

// Where all points share their draws, the features are formed once for all of them.
inline void quadratic(const rg::QuadraticJob& job, rg::Team& team) {
  constexpr size_t kDraws = 48;
  constexpr size_t kRows = 32;
  const size_t sets = job.u.step ? job.n : 1;
  const size_t rows = job.n * job.q / sets;
  const size_t tiles = ceil_divide(job.draws, kDraws);
  const double cost = double(sets * job.draws * job.features) * (0.2 + 0.06 * rows);
  const Runner runner{team, 0, team.workers(sets * tiles, cost)};
  const PerWorker<QuadraticTile> scratch(runner.size);
  runner.each(sets * tiles, cost, [&](size_t task, int worker) {
    const size_t set = task / tiles;
    const size_t first = task % tiles * kDraws;
    const size_t count = smaller(kDraws, job.draws - first);
    auto& [features, values] = scratch[worker];
    set_features(job, item(job.u, set) + first, count, features);
    values.reshape(kRows, count);
    for (size_t top = set * rows; top < (set + 1) * rows; top += kRows) {
      const size_t height = smaller(kRows, (set + 1) * rows - top);
      multiply<double>(height, count, job.features,
                       {job.coefficients + top * job.features, job.features, 1}, features[0],
                       features.stride, values[0], values.stride);
      for (size_t i = 0; i < height; ++i) {
        std::memcpy(job.g + (top + i) * job.draws + first, values[i], count * sizeof(double));
      }
    }
  });
}

}  // namespace RG_TARGET
