// The outputs of a smooth layer with one uncertain dimension z, on the nodes z_n = n h of the
// trapezoid rule. It needs no series, and so serves at any sigma.
//
// Its error is about exp(y^2 / 2 - 2 pi y / h), for any y short of the nearest pole. The logistic
// function of sigma z / width has that at y = pi width / sigma. GELU has none, but grows so fast
// that it needs the step of a width of 0.9.
#pragma once

#include "../base/activations.h"
#include "smooth_bound.h"

namespace RG_TARGET {

template <class T>
class Trapezoid {
  using V = Vector<T>;
  static constexpr size_t kNodes = kChains * kWidth<T>;  // at a time
  // Well beyond what the contract needs, for the digits of saturated units.
  static constexpr double kEnd = sizeof(T) == 8 ? 10.5 : 7;

 public:
  explicit Trapezoid(const Mixture<T>& mixture)
      : function_{kind_of(mixture)}, width_(mixture.logistic ? mixture.width : 0.9) {}

  // Sets the step for units up to this sigma, and returns the number of nodes.
  double plan(double sd) {
    const double y = kPi * width_ / sd;
    step_ = 2 * kPi / (y / 2 + (Tables<T>::depth + 3) / y);
    return nodes_ = kNodes * __builtin_ceil(2 * kEnd / step_ / kNodes);
  }

  // Sets a row for each output to sqrt(h phi(z_n)) times what is left of it at z_n, once its mean
  // and its linear part are taken out. `direction` is 1 or -1 for each unit.
  void sum(const T* mu, const T* sd, const T* direction, const Matrix<T>& bt, size_t p, size_t q,
           const Matrix<T>& target) {
    const size_t count = size_t(nodes_);
    steps_.reshape(p, kNodes), work_.reshape(3, larger(count, p));
    T *const z = work_[0], *const constant = work_[1], *const line = work_[2];
    layer_.set(function_, mu, p, z);
    for (size_t n = 0; n < count; n += kWidth<T>) {
      const V at = T(step_) * (lane_numbers<T>() + (T(n) - T(count / 2)));
      const V weight = T(root(step_ / root(2 * kPi))) * decay(T(-0.25) * at * at);
      store(z + n, at), store(constant + n, weight), store(line + n, weight * at);
    }
    for (size_t first = 0; first < count; first += kNodes) {
      for (size_t j = 0; j < p; ++j) {
        for (size_t n = 0; n < kNodes; n += kWidth<T>) {
          store(steps_[j] + n, sd[j] * direction[j] * load(z + first + n));
        }
      }
      layer_.change(steps_, kNodes);
      multiply<T>(q, kNodes, p, {bt[0], bt.stride, 1}, steps_[0], steps_.stride, target[0] + first,
                  target.stride);
    }
    for (size_t y = 0; y < q; ++y) {
      T* const row = target[y];
      for (size_t n = 0; n < count; n += kWidth<T>) {
        store(row + n, load(row + n) * load(constant + n));
      }
      const T mean = dot(row, constant, count), slope = dot(row, line, count);
      for (size_t n = 0; n < count; n += kWidth<T>) {
        store(row + n, load(row + n) - mean * load(constant + n) - slope * load(line + n));
      }
    }
  }

 private:
  static rg::Kind kind_of(const Mixture<T>& mixture) {
    if (mixture.shape == kStep) return mixture.base ? rg::kTanh : rg::kSigmoid;
    return mixture.shape == kRamp ? rg::kSoftplus : mixture.logistic ? rg::kSilu : rg::kGelu;
  }

  const rg::Function function_;
  const double width_;
  double step_ = 0, nodes_ = 0;
  CentredLayer<T> layer_;
  Matrix<T> steps_, work_;
};

}  // namespace RG_TARGET
