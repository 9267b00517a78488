// Where the uncertainty of a smooth layer has few dimensions, the residual covariance of the
// outputs is S S^T, and S takes no pairs of units: its cost is linear in p. It comes from
// multinomial.h, or for a large sigma from trapezoid.h.
//
// Each point takes whichever of these and the pairs should cost least. That depends on its own
// uncertainty and on the model, and on nothing else.
#pragma once

#include "multinomial.h"
#include "trapezoid.h"

namespace RG_TARGET {

template <class T>
class FewInputs {
  using V = Vector<T>;

 public:
  explicit FewInputs(const rg::NetworkJob<T>& job)
      : job_(job), mixture_(mixture_of(job.activation)), trapezoid_(mixture_) {}

  // Returns whether this route is cheaper than the pairs, for a point with these factors of Sigma.
  bool choose(const SigmaFactors<T>& sigma_factors, const SmoothUnits<T>& smooth) {
    if (planned_ && sigma_factors.shared) return chosen_;
    planned_ = true;
    return chosen_ = plan(sigma_factors, smooth);
  }

  // Describes the units, and sets S.
  void evaluate(SmoothUnits<T>& smooth, const UnitRows<T>& units, const Matrix<T>& bt) {
    smooth.describe(units, sums_in_double_ ? smooth.kNoSeries : smooth.kSeries);
    if (sums_in_double_) {
      trapezoid_.sum(smooth.mu, directions_.rows, bt, job_.p, job_.q, rows_);
    } else {
      count_ = multinomial_.sum(smooth, units, bt, job_.q, rows_);
    }
    V faults{};
    for (size_t j = 0; j < job_.p; j += kWidth<T>) faults += poison(load(units.slope + j));
    fault_ = lane_sum(faults);
  }

  // Returns the residual covariance of two outputs.
  RG_FN T residual(size_t x, size_t y) const { return dot(rows_[x], rows_[y], count_) + fault_; }

 private:
  static constexpr double kMostEntries = 1 << 22;  // S has at most this many entries.

  bool plan(const SigmaFactors<T>& sigma_factors, const SmoothUnits<T>& smooth) {
    V variances{};
    V faults{};
    for (size_t j = 0; j < job_.p; j += kWidth<T>) {
      variances = at_least(variances, load(sigma_factors.variance[0] + j));
      faults += poison(load(sigma_factors.variance[0] + j));
    }
    if (lane_sum(faults) != 0) return false;
    const T largest_variance = lane_max(variances);
    const bool has_large_sigma = root(double(largest_variance)) > large_sigma();
    // For most small layers even the shortest series would cost more than the pairs, so we test
    // that first.
    if (!has_large_sigma && !series_pays(sigma_factors, 1, kChunkTerms + 1)) return false;
    const int degree = has_large_sigma && job_.m == 1 ? 0 : smooth.longest(largest_variance) + 1;
    size_t most = has_large_sigma ? smaller(job_.m, Trapezoid<T>::kMostAxes) : 0;
    while (most < job_.m && series_pays(sigma_factors, most + 1, degree)) ++most;
    if (!most || !directions_.find(job_, sigma_factors, most)) return false;
    const size_t k = directions_.rank();
    const double terms = Multinomial<T>::count(k, degree);
    sums_in_double_ = has_large_sigma && k && k <= Trapezoid<T>::kMostAxes &&
                      (k == 1 || !series_pays(sigma_factors, k, degree));
    if (!sums_in_double_ && !(fits(terms) && series_pays(sigma_factors, k, degree))) return false;
    directions_.project(job_, sigma_factors);
    if (sums_in_double_) {
      directions_.rotate(job_.p);
      double sizes[Trapezoid<T>::kMostAxes];
      for (size_t axis = 0; axis < k; ++axis) sizes[axis] = directions_.extent(axis, job_.p);
      const double nodes = trapezoid_.plan(sizes, k);
      if (!fits(nodes) || !trapezoid_pays(sigma_factors, k, nodes)) return false;
      count_ = trapezoid_.place_nodes();
    } else {
      directions_.normalise(job_.p);
      multinomial_.prepare(directions_, degree, job_.p);
      count_ = size_t(terms + 0.5);
    }
    rows_.reshape(job_.q, count_ + kWidth<T>);
    return true;
  }

  bool fits(double count) const { return count * double(job_.q) <= kMostEntries; }

  // Up to this sigma the series converges at |rho| = 1, well within its most terms.
  double large_sigma() const { return mixture_.logistic ? 2.4 * mixture_.width : 1.6; }

  // The costs are guesses in cycles, for one point.

  double outputs_cost(double count) const {
    return double(job_.q * job_.q) / 2 * (count - 3 * double(job_.p)) / kWidth<T>;
  }

  bool series_pays(const SigmaFactors<T>& sigma_factors, size_t k, int degree) const {
    const double m = double(job_.m);
    const double p = double(job_.p);
    const double q = double(job_.q);
    const double pair =
        sigma_factors.shared && q == 1 ? 0.5 * degree + 4 : degree + 8 + (m + q) / 2;
    const double cost = (sigma_factors.shared ? 100 : 1000) +
                        q * Multinomial<T>::cost(k, degree, job_.p) +
                        outputs_cost(Multinomial<T>::count(k, degree));
    return degree <= mixture_.most_terms() && cost < pair * p * p / 2 / kWidth<T> &&
           Multinomial<T>::is_accurate(k, degree);
  }

  bool trapezoid_pays(const SigmaFactors<T>& sigma_factors, size_t axes, double nodes) const {
    const double p = double(job_.p);
    const double q = double(job_.q);
    // Pairs of units with a very large sigma take the closed form, which is a sum over pairs of
    // nodes.
    double closed = 0;
    for (size_t j = 0; j < job_.p; ++j)
      closed += sigma_factors.variance[0][j] > 3 * large_sigma() * large_sigma();
    const double coarse = mixture_.nodes(true);
    // With one axis every |rho| is 1. With more, most series end well before their last term.
    const double terms = mixture_.most_terms() * (axes == 1 ? 1 : 0.4);
    const double pairs = (400 + 120 * coarse * coarse) * closed * (closed + 1) / 2 +
                         terms * p * (p / 4 + mixture_.nodes());
    const double node = trapezoid_.node_cost() + q / 2;
    return node * p * nodes / kWidth<T> + outputs_cost(nodes) < pairs / kWidth<T>;
  }

  const rg::NetworkJob<T>& job_;
  const Mixture<T> mixture_;
  Directions<T> directions_;
  Multinomial<T> multinomial_;
  Trapezoid<T> trapezoid_;
  Matrix<T> rows_;  // S
  size_t count_ = 0;
  T fault_ = 0;
  bool planned_ = false;
  bool chosen_ = false;
  bool sums_in_double_ = false;
};

}  // namespace RG_TARGET
