// The outputs of a smooth layer with a few uncertain dimensions z, on the nodes of the trapezoid
// rule. It needs no series, and so serves at any sigma. Each axis has a step h of its own, and the
// nodes fill an ellipsoid, outside which the density is negligible.
//
// Its error is about exp(y^2 / 2 - 2 pi y / h), for any y short of the nearest pole. The logistic
// function of sigma z / width has that at y = pi width / sigma. GELU has none, but grows so fast
// that it needs the step of a width of 0.9.
#pragma once

#include "../base/factors.h"
#include "runs.h"
#include "smooth_bound.h"

namespace RG_TARGET {

template <class T>
class Trapezoid {
  using V = Vector<T>;
  // We take this many nodes along the first axis at a time.
  static constexpr size_t kRun = Runs<T>::kLength;

 public:
  static constexpr size_t kMostAxes = 3;

  explicit Trapezoid(const Mixture<T>& mixture)
      : runs_(kind_of(mixture)), width_(mixture.logistic ? mixture.width : 0.9) {}

  // Takes the largest |loading| of a unit along each axis. Returns about how many nodes there are.
  double plan(const double* sizes, size_t axes) {
    constexpr double kBall[] = {1, 2, kPi, 4 * kPi / 3};
    constexpr double kDepth = Tables<T>::depth + 3;
    double count = kBall[axes_ = axes];
    for (size_t axis = 0; axis < axes; ++axis) {
      const double y = at_most(kPi * width_ / sizes[axis], root(2 * kDepth));
      steps_[axis] = 2 * kPi / (y / 2 + kDepth / y);
      // A saturated unit varies mostly far out, so the nodes reach further. It then keeps more
      // digits than the contract asks for.
      ends_[axis] = at_most(root(2 * kDepth) + sizes[axis] / width_, sizeof(T) == 8 ? 10.5 : 7);
      count *= ends_[axis] / steps_[axis];
    }
    return count;
  }

  // A guess at the cycles for one vector of nodes of one unit.
  double node_cost() const { return runs_.cost(); }

  // Lists the nodes that were planned, and returns their number.
  size_t place_nodes() {
    double z[kMostAxes];
    count_ = 0;
    each_run(axes_, 1, z, [&] { count_ += kRun; });
    middles_.reshape(axes_, count_ / kRun);
    basis_.reshape(axes_ + 1, count_);
    double volume = 1;
    for (size_t axis = 0; axis < axes_; ++axis) volume *= steps_[axis] / root(2 * kPi);
    size_t run = 0;
    each_run(axes_, 1, z, [&] {
      T rest = 0;
      for (size_t axis = 0; axis < axes_; ++axis) middles_[axis][run] = T(z[axis]);
      for (size_t axis = 1; axis < axes_; ++axis) rest += T(z[axis] * z[axis]);
      for (size_t n = 0, first = run++ * kRun; n < kRun; n += kWidth<T>) {
        const V along = T(z[0]) + T(steps_[0]) * (lane_numbers<T>() + (T(n) - T(kRun / 2)));
        const V weight = T(root(volume)) * decay(T(-0.25) * (along * along + rest));
        store(basis_[0] + first + n, weight);
        store(basis_[1] + first + n, weight * along);
        for (size_t axis = 1; axis < axes_; ++axis)
          store(basis_[axis + 1] + first + n, weight * T(z[axis]));
      }
    });
    return count_;
  }

  // Sets a row for each output to the root of each node's weight, times what is left of the output
  // there once its mean and its linear part are taken out. Unit j receives
  // mu[j] + sum of loadings[axis][j] z[axis].
  void sum(const T* mu, const Matrix<T>& loadings, const Matrix<T>& bt, size_t p, size_t q,
           const Matrix<T>& target) {
    runs_.set(mu, loadings[0], T(steps_[0]), p);
    shifts_.reshape(1, p);
    for (size_t run = 0; run < count_ / kRun; ++run) {
      multiply<T>(1, padded<T>(p), axes_, view_of(middles_).transposed().from(run), loadings[0],
                  loadings.stride, shifts_[0], 0);
      runs_.evaluate(shifts_[0]);
      multiply<T>(q, kRun, p, view_of(bt), runs_.changes[0], runs_.changes.stride,
                  target[0] + run * kRun, target.stride);
    }
    for (size_t y = 0; y < q; ++y) {
      T* const row = target[y];
      for (size_t n = 0; n < count_; n += kWidth<T>)
        store(row + n, load(row + n) * load(basis_[0] + n));
      for (size_t which = 0; which <= axes_; ++which) {
        const T* const function = basis_[which];
        const T part = dot(row, function, count_);
        for (size_t n = 0; n < count_; n += kWidth<T>)
          store(row + n, load(row + n) - part * load(function + n));
      }
    }
  }

 private:
  static rg::Kind kind_of(const Mixture<T>& mixture) {
    if (mixture.shape == kStep) return mixture.base ? rg::kTanh : rg::kSigmoid;
    return mixture.shape == kRamp ? rg::kSoftplus : mixture.logistic ? rg::kSilu : rg::kGelu;
  }

  // Calls visit() with z at the middle of each run. The axes from `axes` on are set, and
  // `radius_left` is what they leave of the ellipsoid.
  template <class Visit>
  void each_run(size_t axes, double radius_left, double* z, Visit visit) const {
    const size_t axis = axes - 1;
    const int last = int(root(at_least(radius_left, 0.0)) * ends_[axis] / steps_[axis]);
    if (axis == 0) {
      for (int runs = int(ceil_divide(2 * last + 1, kRun)), n = 1 - runs; n < runs; n += 2) {
        z[0] = n * int(kRun / 2) * steps_[0];
        visit();
      }
      return;
    }
    for (int n = -last; n <= last; ++n) {
      z[axis] = n * steps_[axis];
      each_run(axis, radius_left - z[axis] * z[axis] / (ends_[axis] * ends_[axis]), z, visit);
    }
  }

  Runs<T> runs_;
  const double width_;
  size_t axes_ = 0;
  size_t count_ = 0;
  double steps_[kMostAxes], ends_[kMostAxes];
  Matrix<T> middles_, shifts_;
  Matrix<T> basis_;  // The constant and each z, times the root of the weight. They are orthonormal.
};

}  // namespace RG_TARGET
