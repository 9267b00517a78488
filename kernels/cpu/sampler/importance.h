// The proposal of a point that is slow to converge, as in _sampler/importance.py: a Gaussian
// that is fitted to where the error of its draws arose, in the leading coordinates of z.
#pragma once

#include "sums.h"

namespace RG_TARGET {

class ProposalFit {
  using V = Vector<double>;

 public:
  // Fits the proposal to a sample that has been summed, and was drawn with no proposal. Returns by
  // how many times the proposal would have lowered the variance of its estimate.
  double set(const Sample& sample, const Distribution& drawn, const Moments* found,
             const double* control_variances, size_t q) {
    constexpr double kStretch = 1.2;  // Every variance of a proposal is multiplied by this.
    const size_t count = smaller(sample.count, 4096);
    const size_t r = drawn.leading;
    set_shares(sample, count, found, control_variances, q);
    const double* const shares = work_[0];
    double total = 0;
    for (size_t n = 0; n < count; ++n) total += shares[n];
    if (!(total > 0 && total < __builtin_inf())) return 0;
    // We take the second moments about 0, so the proposal is wider along the direction in which it
    // has moved. It is nowhere narrower than the input. No importance weight is then large, and
    // other rare events are still drawn.
    proposal = {{}, {}, 1};
    second_.reshape(r, r, kZeros);
    for (size_t i = 0; i < r; ++i) {
      for (size_t n = 0; n < count; ++n) work_[1][n] = shares[n] * sample.z[i][n] * (1 / total);
      proposal.shift[i] = dot(shares, sample.z[i], count) / total;
      for (size_t j = 0; j < r; ++j) second_[i][j] = dot(work_[1], sample.z[j], count);
    }
    axes_.set(second_, r);
    double widths[kLeading];
    for (size_t j = 0; j < r; ++j) {
      proposal.volume *= widths[j] = root(kStretch * at_least(axes_.value(j), 1.0));
      for (size_t i = 0; i < r; ++i) proposal.mixing[i][j] = axes_.rows[j][i] * widths[j];
    }
    V before{};
    V after{};
    for (size_t n = 0; n < count; n += kWidth<double>) {
      V exponent{};
      for (size_t j = 0; j < r; ++j) {
        const V old = load(sample.z[j] + n) * (1 / drawn.proposal.mixing[j][j]);
        V x{};
        for (size_t i = 0; i < r; ++i) {
          x += (load(sample.z[i] + n) - proposal.shift[i]) * (axes_.rows[j][i] / widths[j]);
        }
        exponent += 0.5 * (x * x - old * old);
      }
      const V square = load(shares + n) * load(shares + n);
      before += square;
      after += square * decay(at_most(exponent, splat<V>(700)));
    }
    return lane_sum(before) / lane_sum(after) * drawn.proposal.volume / proposal.volume;
  }

  Proposal proposal{};

 private:
  // Sets how far each weighted draw moves the least certain results, as `_influence` does in
  // _sampler/importance.py.
  void set_shares(const Sample& sample, size_t count, const Moments* found,
                  const double* control_variances, size_t q) {
    work_.reshape(2, count, kZeros);
    double* const shares = work_[0];
    for (size_t i = 0; i < q; ++i) {
      const rg::Fit mean = found[i].mean;
      const rg::Fit variance = found[i].variance;
      const double inverse = 1 / nonzero(variance.value);
      for (size_t n = 0; n < count; n += kWidth<double>) {
        const V r = load(sample.root_weights() + n);
        const V g = load(sample.g[i] + n);
        const V y = load(sample.y[i] + n) - mean.value * r;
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
