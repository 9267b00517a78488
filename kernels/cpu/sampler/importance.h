// The focus of a point that is slow to converge, as in _sampler/importance.py: a Gaussian
// that is fitted to where the error of its draws arose, in the leading coordinates of z.
#pragma once

#include "sums.h"

namespace RG_TARGET {

class FocusFit {
  using V = Vector<double>;

 public:
  // From a piece that has been summed, and was drawn with no focus. Returns by how many times the
  // focus would have lowered the variance of its estimate.
  double set(const Piece& piece, const Distribution& drawn, const Moments* found,
             const double* control_variances, size_t q) {
    constexpr double kStretch = 1.2;  // of every variance
    const size_t count = smaller(piece.count, 4096), r = drawn.leading;
    set_shares(piece, count, found, control_variances, q);
    const double* const shares = work_[0];
    double total = 0;
    for (size_t n = 0; n < count; ++n) total += shares[n];
    if (!(total > 0 && total < __builtin_inf())) return 0;
    // Second moments about 0 make it wider where it has moved, and it is nowhere narrower than the
    // input. So no weight is large, and no other event is lost from view.
    focus = {{}, {}, 1};
    second_.reshape(r, r, kZeros);
    for (size_t i = 0; i < r; ++i) {
      for (size_t n = 0; n < count; ++n) work_[1][n] = shares[n] * piece.z[i][n] * (1 / total);
      focus.shift[i] = dot(shares, piece.z[i], count) / total;
      for (size_t j = 0; j < r; ++j) second_[i][j] = dot(work_[1], piece.z[j], count);
    }
    axes_.set(second_, r);
    double widths[kLeading];
    for (size_t j = 0; j < r; ++j) {
      focus.volume *= widths[j] = root(kStretch * at_least(axes_.value(j), 1.0));
      for (size_t i = 0; i < r; ++i) focus.mixing[i][j] = axes_.rows[j][i] * widths[j];
    }
    V before{}, after{};
    for (size_t n = 0; n < count; n += kWidth<double>) {
      V exponent{};
      for (size_t j = 0; j < r; ++j) {
        const V old = load(piece.z[j] + n) * (1 / drawn.focus.mixing[j][j]);
        V x{};
        for (size_t i = 0; i < r; ++i) {
          x += (load(piece.z[i] + n) - focus.shift[i]) * (axes_.rows[j][i] / widths[j]);
        }
        exponent += 0.5 * (x * x - old * old);
      }
      const V square = load(shares + n) * load(shares + n);
      before += square, after += square * decay(at_most(exponent, splat<V>(700)));
    }
    return lane_sum(before) / lane_sum(after) * drawn.focus.volume / focus.volume;
  }

  Focus focus{};

 private:
  // How far each draw moves the least certain results, with its weight. See `influence`.
  void set_shares(const Piece& piece, size_t count, const Moments* found,
                  const double* control_variances, size_t q) {
    work_.reshape(2, count, kZeros);
    double* const shares = work_[0];
    for (size_t i = 0; i < q; ++i) {
      const rg::Fit mean = found[i].mean, variance = found[i].variance;
      const double inverse = 1 / nonzero(variance.value);
      for (size_t n = 0; n < count; n += kWidth<double>) {
        const V r = load(piece.root_weights() + n), g = load(piece.g[i] + n);
        const V y = load(piece.y[i] + n) - mean.value * r;
        const V square = y * y - variance.value * r * r -
                         variance.coefficient * (g * g - control_variances[i] * r * r);
        const V of_mean = r * (y - mean.coefficient * g) * (mean.error * inverse);
        const V of_std = square * inverse * (0.25 * variance.error * inverse);
        store(shares + n, load(shares + n) + of_mean * of_mean + of_std * of_std);
      }
    }
    for (size_t n = 0; n < count; n += kWidth<double>) store(shares + n, root(load(shares + n)));
  }

  Matrix<double> work_, second_;
  Axes axes_;
};

}  // namespace RG_TARGET
