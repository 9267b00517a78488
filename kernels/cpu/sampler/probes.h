// Probes: a few evaluations far from the mean, which show what the draws may have missed. They put
// a floor under the errors. See probes.py and controls/far_kinks.py of _sampler.
#pragma once

#include "flatten.h"
#include "sums.h"

namespace RG_TARGET {

class Probes {
  using V = Vector<double>;
  static constexpr double kDistance = 4.5;  // An axis is probed so far out, to either side.
  static constexpr double kFar = 2.5;       // A kink is far if it lies this many stds out.
  static constexpr double kDepth = 4;       // A kink at h is probed kDepth / h beyond it.
  static constexpr size_t kColumns = 64;    // This many probes pass through the network together.

 public:
  // Cuts each far kink of the control to the share of it that the network confirms. What is left of
  // a kink is uncertain by as much as the network disagreed with it.
  void confirm_far_kinks(const CentredNetwork<double>& network, Control<double>& control,
                         DrawTile<double>& tile) {
    const size_t k = control.dimension;
    far_.reshape(1, control.kinks);
    size_t kinks = 0;
    for (size_t t = 0; t < control.kinks; ++t) {
      if (control.shapes[kKnot][t] < -kFar) far_[0][kinks++] = t;
    }
    // The probes along the axes come first, and the last one stands at z = 0.
    axes_ = 2 * k;
    count_ = axes_ + kinks;
    directions_.reshape(k, count_ + 1, kZeros);
    rows_.reshape(kRows, count_ + 1, kZeros);
    y_.reshape(control.outputs, count_ + 1, kZeros);
    g_.reshape(control.outputs, count_ + 1, kZeros);
    if (!kinks) return;
    for (size_t n = axes_; n < count_; ++n) {
      const size_t t = far_[0][n - axes_];
      const double distance = -control.shapes[kKnot][t];
      for (size_t j = 0; j < k; ++j) directions_[j][n] = control.directions[j][t];
      rows_[kRadius][n] = distance + kDepth / distance;
      rows_[kProbability][n] = -control.shapes[kPower1][t];
    }
    evaluate(network, control, tile, axes_, count_ + 1);
    for (size_t i = 0; i < control.outputs; ++i) {
      for (size_t n = axes_; n < count_; ++n) cut_kink(control, i, n);
    }
  }

  // Probes both ends of each axis that z had before it was rotated.
  template <class T>
  void probe_axes(const Flattening& flattening, const CentredNetwork<T>& network,
                  const Control<T>& control, DrawTile<T>& tile) {
    for (size_t n = 0; n < axes_; ++n) {
      for (size_t j = 0; j < control.dimension; ++j) {
        directions_[j][n] = (n % 2 ? -1 : 1) * flattening.rotation(j, n / 2);
      }
      rows_[kRadius][n] = kDistance;
      rows_[kProbability][n] = 1;
    }
    evaluate(network, control, tile, 0, axes_);
  }

  // Sets the standard error of each probe's probability, while no draw may have hit its event. One
  // draw is expected beyond a certain reach, and would stand for all that lies beyond.
  void set_unseen(const Distribution& distribution, double draws) {
    const V log = log_one_plus(splat<V>(draws - 1));
    const double furthest_score = root(2.0 * log - log_one_plus(4 * kPi * log - 1.0))[0];
    for (size_t n = 0; n < count_; n += kWidth<double>) {
      const V beyond = lower_tails(distribution.reach(directions_, n, furthest_score)).cdf;
      store(rows_[kUnseen] + n, root(beyond * at_most(load(rows_[kProbability] + n), beyond)));
    }
  }

  // `mean` is the estimate of the output's mean, less its value at the point.
  Floors floors(size_t output, const Moments& found, double mean) const {
    // Dividing by the variance keeps the squares in range.
    const double scale = nonzero(found.variance.value);
    double of_mean = 0;
    double of_variance = 0;
    for (size_t n = 0; n < count_; ++n) {
      const double y = y_[output][n] - (n < axes_ ? mean : 0);
      const double g = g_[output][n];
      const double gap = rows_[kUnseen][n] * (y - found.mean.coefficient * g);
      const double square_gap =
          rows_[kUnseen][n] * (y * y - found.variance.coefficient * g * g) / scale;
      of_mean += gap * gap;
      of_variance += square_gap * square_gap;
    }
    return {root(of_mean), scale * root(of_variance)};
  }

  // Returns whether an output is within `rounding` of its value at the point, at every probe.
  bool flat(size_t output, double rounding) const {
    for (size_t n = 0; n < axes_; ++n) {
      if (magnitude(y_[output][n]) > 4 * rounding) return false;
    }
    return true;
  }

 private:
  enum ProbeRow { kRadius, kProbability, kUnseen, kRows };

  template <class T>
  void evaluate(const CentredNetwork<T>& network, const Control<T>& control, DrawTile<T>& tile,
                size_t start, size_t stop) {
    for (size_t first = start; first < stop; first += kColumns) {
      const size_t count = smaller(kColumns, stop - first);
      tile.z.reshape(control.dimension, count, kZeros);
      for (size_t j = 0; j < control.dimension; ++j) {
        for (size_t n = 0; n < count; ++n) {
          tile.z[j][n] = T(rows_[kRadius][first + n] * directions_[j][first + n]);
        }
      }
      const Matrix<T>& y = network.deviations(tile, padded<T>(count), [](size_t, const auto&) {});
      control.evaluate(tile, padded<T>(count), [] {});
      for (size_t i = 0; i < control.outputs; ++i) {
        for (size_t n = 0; n < count; ++n) {
          y_[i][first + n] = y[i][n];
          g_[i][first + n] = tile.control[i][n];
        }
      }
    }
  }

  void cut_kink(Control<double>& control, size_t output, size_t n) {
    const size_t t = far_[0][n - axes_];
    double* const weights = control.weights[output];
    const double term = weights[t] * (rows_[kRadius][n] + control.shapes[kKnot][t]);
    const double excess = y_[output][n] - (g_[output][n] - g_[output][count_]);
    const double share = term == 0 ? 1 : at_most(at_least(1 + excess / term, 0.0), 1.0);
    // The kink's expected slope is a part of the control's line.
    const double slope = (share - 1) * weights[t] * rows_[kProbability][n];
    for (size_t j = 0; j < control.dimension; ++j) {
      weights[control.line() + j] += slope * directions_[j][n];
    }
    weights[t] *= share;
    g_[output][n] = share * magnitude(term);
    y_[output][n] = g_[output][n] + at_most(magnitude(excess), g_[output][n]);
  }

  size_t axes_ = 0, count_ = 0;  // the number of probes along the axes, and of all probes
  Matrix<size_t> far_;           // the far kinks' places among the control's terms
  Matrix<double> directions_, rows_, y_, g_;  // Each has a column for each probe.
};

}  // namespace RG_TARGET
