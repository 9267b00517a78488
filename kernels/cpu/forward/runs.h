// How a smooth layer changes along a run, which is a row of evenly spaced nodes. At node n of a
// run, unit j has moved from its centre by shift_j + offset_jn, and the offsets are the same for
// every run.
//
// tanh and the sigmoid need exp(shift + offset) - 1. That is expm1(shift) + exp(shift)
// expm1(offset), so a run takes two exponentials for each unit, and not one for each node.
#pragma once

#include "../base/activations.h"

namespace RG_TARGET {

template <class T>
class Runs {
  using V = Vector<T>;

 public:
  // A run has this many nodes. With the steps of trapezoid.h, no offset's exponent then exceeds 8.
  static constexpr size_t kLength = sizeof(T) == 8 ? 32 : 16;

  explicit Runs(rg::Kind kind)
      : function_{kind}, is_logistic_(kind == rg::kTanh || kind == rg::kSigmoid) {}

  // A guess at the cycles for one vector of nodes of one unit.
  double cost() const { return is_logistic_ ? 8 : function_.kind == rg::kGelu ? 45 : 25; }

  // Node n of a run lies (n - kLength / 2) `step` from its middle, times a unit's `loading`.
  void set(const T* mu, const T* loadings, T step, size_t p) {
    p_ = p;
    offsets_.reshape(p, kLength);
    changes.reshape(p, kLength);
    rows_.reshape(kRows, p);
    if (is_logistic_) {
      set_logistic(mu);
    } else {
      layer_.set(function_, mu, p, rows_[0]);
    }
    for (size_t j = 0; j < p; ++j) {
      const T spacing = step * loadings[j] * (is_logistic_ ? rows_[kInward][j] : 1);
      each_few<T, kChains>(kLength, [&](auto places) RG_INLINE {
        const auto offset = Interleaved<V, kChains>::of([&](int n) RG_INLINE {
          return spacing * (lane_numbers<T>() + (T(places[n]) - T(kLength / 2)));
        });
        store(offsets_[j], places, is_logistic_ ? exp_less_one(offset) : offset);
      });
    }
  }

  // Sets `changes`, from the shift of each unit at the middle of a run.
  RG_LARGE_FN void evaluate(const T* shifts) const {
    if (is_logistic_) return evaluate_logistic(shifts);
    for (size_t j = 0; j < p_; ++j) {
      for (size_t n = 0; n < kLength; n += kWidth<T>)
        store(changes[j] + n, shifts[j] + load(offsets_[j] + n));
    }
    layer_.change(changes, kLength);
  }

  Matrix<T> changes;  // a row for each unit

 private:
  // The fields of `SigmoidUnit`, and then the two exponentials of each shift.
  enum { kInward, kBeyond, kGain, kBase, kGrowth, kRise, kRows };

  void set_logistic(const T* mu) const {
    for (size_t j = 0; j < padded<T>(p_); j += kWidth<T>) {
      const V x = load(mu + j);
      const SigmoidUnit<V> unit = function_.kind == rg::kTanh
                                      ? TanhUnit<V>::at(function_, x).unit
                                      : SigmoidUnit<V>::at(function_, x).unit;
      store(rows_[kInward] + j, unit.inward);
      store(rows_[kBeyond] + j, unit.tail.beyond);
      store(rows_[kGain] + j, unit.gain);
      store(rows_[kBase] + j, unit.base);
    }
  }

  RG_FN void evaluate_logistic(const T* shifts) const {
    T* const growths = rows_[kGrowth];
    T* const rises = rows_[kRise];
    const T* const gains = rows_[kGain];
    const T* const bases = rows_[kBase];
    each_few<T, kChains>(padded<T>(p_), [&](auto places) RG_INLINE {
      using X = Interleaved<V, kChains>;
      const X inward =
          load(rows_[kInward], places) * load(shifts, places) - load(rows_[kBeyond], places);
      // We limit the step, since smaller products would be subnormal, and so slow.
      const X way = clip(inward, -Tail<V>::template across<X>(), Tail<V>::template across<X>());
      store(growths, places, decay(way));
      store(rises, places, exp_less_one(way));
    });
    const size_t stride = offsets_.stride;
    const T* offsets = offsets_[0];
    T* target = changes[0];
    for (size_t j = 0, p = p_; j < p; ++j, offsets += stride, target += stride) {
      const T growth = growths[j];
      const T rise = rises[j];
      const T gain = gains[j];
      const T base = bases[j];
      for (size_t n = 0; n < kLength; n += kWidth<T>) {
        const V e = rise + growth * load(offsets + n);
        store(target + n, gain * e * reciprocal(base + e));
      }
    }
  }

  const rg::Function function_;
  const bool is_logistic_;
  size_t p_ = 0;
  CentredLayer<T> layer_;
  Matrix<T> offsets_, rows_;
};

}  // namespace RG_TARGET
