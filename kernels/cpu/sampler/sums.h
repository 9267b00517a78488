// Weighted sums of the outputs y and of the control g, for each replicate, and the moments that
// follow from them. See sums.py and statistics/moments.py of _sampler.
#pragma once

#include "control_moments.h"
#include "draws.h"
#include "fit.h"

namespace RG_TARGET {

// Draws that wait to be summed, with a column for each.
struct Sample {
  size_t count = 0;
  Matrix<double> y, g, linear;  // a row for each output
  Matrix<double> z;             // its leading coordinates, and then the roots of the weights

  const double* root_weights() const { return z[kLeading]; }
};

// The weighted sums of one output, for each replicate.
struct ReplicateSums {
  // `shift` is near the mean of y and is taken off it, so that the variance is no small difference.
  double shift;
  double y[kReplicates], g[kReplicates], yy[kReplicates], gg[kReplicates];

  // Adds some draws. It overwrites them with y less the shift and with g, each times the root of
  // its weight.
  void add(double* ys, double* gs, const double* roots, size_t count) {
    using V = Vector<double>;
    // The sums of this many vectors fit in the registers.
    constexpr size_t kTogether = 8 / kWidth<double>;
    for (size_t replicate = 0; replicate < kReplicates; replicate += 8) {
      V sums[kTogether][4] = {};
      for (size_t first = replicate; first < count; first += kReplicates) {
        for (size_t j = 0, n = first; j < kTogether; ++j, n += kWidth<double>) {
          const V r = load(roots + n);
          const V a = r * (load(ys + n) - shift);
          const V b = r * load(gs + n);
          store(ys + n, a);
          store(gs + n, b);
          sums[j][0] += r * a;
          sums[j][1] += r * b;
          sums[j][2] += a * a;
          sums[j][3] += b * b;
        }
      }
      double* const totals[] = {y + replicate, g + replicate, yy + replicate, gg + replicate};
      for (size_t j = 0; j < kTogether; ++j) {
        for (size_t n = 0; n < 4; ++n) {
          double* const total = totals[n] + j * kWidth<double>;
          store(total, load(total) + sums[j][n]);
        }
      }
    }
  }
};

struct Moments {
  rg::Fit mean, variance;  // the mean less the shift
  bool equal;              // whether all draws are, to within the rounding

  double std_error() const {
    return variance.error / nonzero(root(variance.value) + root(variance.value + variance.error));
  }
};

// The least that the standard errors of an output's mean and variance can be.
struct Floors {
  double mean, variance;
};

// Returns the range of a summed sample's weighted residuals, which is a quick bound on
// `largest_jumps`.
inline Floors residual_ranges(const Sample& sample, size_t output, const Moments& found) {
  using V = Vector<double>;
  V high[2] = {};
  V low[2] = {};
  for (size_t n = 0; n < sample.count; n += kWidth<double>) {
    const V root_weight = load(sample.root_weights() + n);
    const V y = load(sample.y[output] + n) - found.mean.value * root_weight;
    const V g = found.mean.coefficient * load(sample.g[output] + n);
    const V residuals[] = {root_weight * (y - g), (y + g) * (y - g)};
    for (int j = 0; j < 2; ++j) {
      high[j] = at_least(high[j], residuals[j]);
      low[j] = at_most(low[j], residuals[j]);
    }
  }
  return {lane_max(high[0]) + lane_max(-low[0]), lane_max(high[1]) + lane_max(-low[1])};
}

constexpr size_t kMostSorted = 1024;

// Sets `order` to the places of the values, from the least value to the greatest. Draws are spread
// so evenly that dealing them into as many buckets leaves little to do.
inline void ascending_order(const double* values, size_t count, int* order) {
  double low = values[0];
  double high = low;
  for (size_t n = 0; n < count; ++n) {
    low = at_most(low, values[n]);
    high = at_least(high, values[n]);
  }
  const double scale = double(count - 1) / nonzero(high - low);
  const auto bucket = [&](size_t n) {
    const double place = (values[n] - low) * scale;
    return place > 0 && place < double(count) ? size_t(place) : 0;
  };
  int starts[kMostSorted + 1] = {};
  for (size_t n = 0; n < count; ++n) ++starts[bucket(n) + 1];
  for (size_t n = 0; n < count; ++n) starts[n + 1] += starts[n];
  for (size_t n = 0; n < count; ++n) order[starts[bucket(n)]++] = int(n);
  for (size_t n = 1; n < count; ++n) {
    const int moved = order[n];
    size_t place = n;
    for (; place && values[order[place - 1]] > values[moved]; --place)
      order[place] = order[place - 1];
    order[place] = moved;
  }
}

// Returns the largest weighted jumps of the residuals between draws that are neighbours along the
// first axis. See `of_steps` in _sampler/floors.py.
inline Floors largest_jumps(const Sample& sample, size_t output, const Moments& found) {
  const size_t count = smaller(sample.count, kMostSorted);
  int order[kMostSorted];
  ascending_order(sample.z[0], count, order);
  Floors largest{};
  Floors before{};
  for (size_t n = 0; n < count; ++n) {
    const double root_weight = sample.root_weights()[order[n]];
    const double inverse = 1 / nonzero(root_weight);
    const double y = sample.y[output][order[n]] * inverse - found.mean.value;
    const double g = sample.g[output][order[n]] * inverse * found.mean.coefficient;
    const Floors here{y - g, (y - g) * (y + g)};
    const double weight = n ? root_weight * sample.root_weights()[order[n - 1]] : 0;
    largest.mean = at_least(largest.mean, weight * magnitude(here.mean - before.mean));
    largest.variance =
        at_least(largest.variance, weight * magnitude(here.variance - before.variance));
    before = here;
  }
  return largest;
}

// The dot products of two sets of rows, above the diagonal. With many outputs they are most of the
// work, and if the draws are only floats, so are their factors.
class RowProducts {
 public:
  template <class Visit>
  void each(const Matrix<double>& a, const Matrix<double>& b, size_t rows, size_t size,
            const Runner& runner, Visit visit) {
    if (!in_float || rows < 64)
      return each_dot(runner, a, rows, b, rows, size, kAboveDiagonal, visit);
    const size_t last = &a != &b;
    scales_.reshape(2, rows);
    for (size_t n = 0; n <= last; ++n) {
      rows_[n].reshape(rows, size);
      runner.each(rows, 1.0 * rows * size, [&](size_t i, int) {
        scales_[n][i] = normalised((n ? b : a)[i], size, rows_[n][i]);
      });
    }
    each_dot(runner, rows_[0], rows, rows_[last], rows, size, kAboveDiagonal,
             [&](size_t i, size_t j, float sum) {
               visit(i, j, scales_[0][i] * scales_[last][j] * sum);
             });
  }

  bool in_float = false;

 private:
  static double normalised(const double* row, size_t size, float* target) {
    const double length = nonzero(root(dot(row, row, size)));
    const double inverse = 1 / length;
    for (size_t j = 0; j < size; ++j) target[j] = float(row[j] * inverse);
    for (size_t j = size; j < padded<float>(size); ++j) target[j] = 0;
    return length;
  }

  Matrix<float> rows_[2];
  Matrix<double> scales_;
};

// The sums of all outputs. The sums of products lie in the matrix that is to hold the covariance:
// those of y above its diagonal, and those of g below.
class Totals {
 public:
  explicit Totals(size_t q) : q_(q), sums_(1, q, kUnset) {}

  void clear(double* cov, bool in_float) {
    cov_ = cov;
    draws = 0;
    products_.in_float = in_float;
    std::memset(cov, 0, q_ * q_ * sizeof(double));
    std::memset(sums_[0], 0, q_ * sizeof(ReplicateSums));
    std::memset(weight_sums, 0, sizeof weight_sums);
  }

  // It leaves the sample as `ReplicateSums::add` does, and calls visit(output) just before.
  template <class Visit>
  void add(const Sample& sample, const Runner& runner, Visit visit) {
    const double* const roots = sample.root_weights();
    const size_t count = sample.count;
    for (size_t n = 0; n < count; n += kReplicates) {
      for (size_t replicate = 0; replicate < kReplicates; ++replicate)
        weight_sums[replicate] += roots[n + replicate] * roots[n + replicate];
    }
    runner.each(q_, 1.0 * q_ * count, [&](size_t i, int) {
      visit(i);
      if (!draws) sums_[0][i].shift = centre(sample.y[i], roots);
      sums_[0][i].add(sample.y[i], sample.g[i], roots, count);
    });
    products_.each(sample.y, sample.y, q_, count, runner,
                   [&](size_t i, size_t j, double sum) { cov_[i * q_ + j] += sum; });
    products_.each(sample.g, sample.g, q_, count, runner,
                   [&](size_t i, size_t j, double sum) { cov_[j * q_ + i] += sum; });
    draws += count;
  }

  double shift(size_t output) const { return sums_[0][output].shift; }

  // Returns the moments of one output. We use the control only if y varies in at least half of the
  // replicates, since it would fit a few events too well.
  Moments moments(size_t output, double control_variance, double rounding) const {
    constexpr rg::Prior kAlike{1, 0.1};
    const ReplicateSums& sums = sums_[0][output];
    const auto within = [&](double weight, double y, double yy) {
      return (1 - 0x1p-47) * yy - y * (y / weight) <= rounding * rounding * weight;
    };
    size_t equal_replicates = 0;
    for (size_t replicate = 0; replicate < kReplicates; ++replicate) {
      equal_replicates += within(weight_sums[replicate], sums.y[replicate], sums.yy[replicate]);
    }
    const double most = 2 * equal_replicates <= kReplicates ? 2 : 0;
    const rg::Fit mean = rg::controlled(sums.y, sums.g, 0, weight_sums, kAlike, most);
    double squares[kReplicates];
    for (size_t replicate = 0; replicate < kReplicates; ++replicate) {
      squares[replicate] = sums.yy[replicate] - mean.value * (2 * sums.y[replicate] -
                                                              mean.value * weight_sums[replicate]);
    }
    rg::Fit variance =
        rg::controlled(squares, sums.gg, control_variance, weight_sums, kAlike, most);
    variance.value = at_least(variance.value, 0.0);
    return {mean, variance, within(rg::total(weight_sums), rg::total(sums.y), rg::total(sums.yy))};
  }

  // Turns the sums of products into the covariance, which is symmetric and semidefinite.
  void finish(const Moments* found, const Control<double>& control,
              const ControlMoments& control_moments, const Runner& runner) {
    for (size_t i = 0; i < q_; ++i) cov_[i * q_ + i] = found[i].variance.value;
    if (q_ == 1) return;
    const double weight = rg::total(weight_sums);
    rows_.reshape(3, q_);
    double* const mean = rows_[0];
    double* const half = rows_[1];
    double* const gain = rows_[2];
    for (size_t i = 0; i < q_; ++i) {
      mean[i] = found[i].mean.value;
      gain[i] = root(found[i].variance.coefficient);
      half[i] = rg::total(sums_[0][i].y) / weight - 0.5 * mean[i];
    }
    products_.each(control_moments.weighted, control.weights, q_, control.features(), runner,
                   [&](size_t i, size_t j, double known) {
                     double& above = cov_[i * q_ + j];
                     double& below = cov_[j * q_ + i];
                     above = below = above / weight + gain[i] * gain[j] * (known - below / weight) -
                                     (mean[i] * half[j] + half[i] * mean[j]);
                   });
    make_semidefinite(runner);
  }

  double weight_sums[kReplicates];
  size_t draws = 0;

 private:
  // The weighted mean of each replicate's first draw, which is exact where all are the same.
  static double centre(const double* y, const double* roots) {
    double sum = 0;
    double weight = 0;
    for (size_t n = 0; n < kReplicates; ++n) {
      sum += roots[n] * roots[n] * (y[n] - y[0]);
      weight += roots[n] * roots[n];
    }
    return y[0] + sum / weight;
  }

  void make_semidefinite(const Runner& runner) {
    factor_.set(cov_, q_, 8 * (products_.in_float ? 0x1p-23 : 0x1p-52));
    rows_.reshape(q_, factor_.rank, kZeros);
    for (size_t i = 0; i < q_; ++i) {
      for (size_t j = 0; j < factor_.rank; ++j) rows_[i][j] = factor_.rows[j][i];
      const double scale = factor_.sd(i) / nonzero(root(dot(rows_[i], rows_[i], factor_.rank)));
      for (size_t j = 0; j < factor_.rank; ++j) rows_[i][j] *= scale;
    }
    each_dot(runner, rows_, q_, rows_, q_, factor_.rank, kAboveDiagonal,
             [&](size_t i, size_t j, double sum) { cov_[i * q_ + j] = cov_[j * q_ + i] = sum; });
  }

  const size_t q_;
  const Matrix<ReplicateSums> sums_;
  double* cov_ = nullptr;
  RowProducts products_;
  Cholesky factor_;
  Matrix<double> rows_;
};

}  // namespace RG_TARGET
