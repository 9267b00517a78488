// A bound on the Hermite series of every unit whose variance is at most a given one.
#pragma once

#include "../base/workspace.h"

#include "../../mixture.h"

namespace RG_TARGET {

template <class T>
RG_FN Mixture<T> mixture_of(const rg::Activation<T>& f) {
  return {f.shape, f.logistic, f.width, f.height, f.base};
}

template <class T>
class SeriesBound {
  using V = Vector<T>;
  static constexpr int kVectors = (Mixture<T>::kMostNodes + kWidth<T> - 1) / kWidth<T>;

 public:
  explicit SeriesBound(const Mixture<T>& mixture)
      : shape_(mixture.shape), used_(int(ceil_divide(mixture.nodes(), kWidth<T>))) {
    for (int k = 0; k < used_ * kWidth<T>; ++k) {
      squares_[k] = k < mixture.nodes() ? mixture.node(k) * mixture.node(k) : 1;
      reaches_[k] = k < mixture.nodes() ? mixture.reach(k) : 0;
    }
  }

  // Calls visit(n, total, slack) for n = 1, 1 + Step, ... until it returns false. What is left
  // after the term in rho^n, as a sum of squares over the squared scale, is at most total^2 over
  // `slack`. `total` sums the bounds of Mixture::reach, and Cramer's inequality gives the slack.
  template <int Step, class Visit>
  RG_FN void each(T largest_variance, Visit visit) const {
    V bounds[kVectors], ratios[kVectors];
    for (int v = 0; v < used_; ++v) {
      const V r = root(largest_variance / (largest_variance + load(squares_ + v * kWidth<T>)));
      bounds[v] = load(reaches_ + v * kWidth<T>) * (ratios[v] = r);
      for (int n = 1; n < Step; ++n) ratios[v] *= r;
    }
    const T rate = shape_ == kGate                           ? 0
                   : shape_ == kRamp || largest_variance < 1 ? 1
                                                             : 1 / largest_variance;
    for (int n = 1;; n += Step) {
      V sum{};
      for (int v = 0; v < used_; ++v) {
        sum += bounds[v];
        bounds[v] = at_least(bounds[v] * ratios[v], splat<V>(Tables<T>::tiny));
      }
      if (!visit(n, lane_sum(sum), rate * T(n) > 1 ? rate * T(n) : T(1))) return;
    }
  }

 private:
  const int shape_, used_;
  T squares_[kVectors * kWidth<T>], reaches_[kVectors * kWidth<T>];
};

}  // namespace RG_TARGET
