// The Hermite coefficients of narrow tanh and sigmoid units by the trapezoid rule, in a fraction of
// the operations that the nodes of the mixture take:
//
//   c_n = sum_k h phi(z_k) He_n(z_k) / sqrt(n!) tanh(mu + sigma z_k),   z_k = k h.
//
// The nodes z and -z share a denominator. With e = exp(-2 |mu|), a = 2 sigma z, C = cosh a - 1 and
// D = (1 + e)^2 + 2 e C, the two values differ by 4 e sinh(a) / D, and their sum falls short of
// 2 tanh(mu) by 4 e C tanh(mu) / D. Neither cancels as sigma goes to 0.
//
// generate_tables.py chooses the step, the number of nodes and the number of terms for each tier of
// sigma. All units of a point take the rule of its widest.
#pragma once

#include "../base/workspace.h"

#include "../../mixture.h"
#include "../../units.h"

namespace RG_TARGET {

template <class T>
class NarrowSteps {
  using V = Vector<T>;
  using Table = Tables<T>;
  static constexpr int kColumns = 8;  // coefficients that are summed side by side

 public:
  static constexpr int kTiers = Table::narrow_limits_size;

  explicit NarrowSteps(const Mixture<T>& mixture)
      : mixture_(mixture),
        gain_(T(0.5) / mixture.width),
        weights_(mixture.shape == kStep ? kTiers : 0, Table::narrow_most * columns(kTiers - 1),
                 kUnset) {}

  // Picks the rule for a point with this largest variance. Returns whether there is one.
  bool choose(T widest) {
    if (mixture_.shape != kStep) return false;
    use(tier_of(T(__builtin_sqrt(widest))));
    return tier_ < kTiers;
  }

  // kTiers stands for none.
  RG_FN int tier_of(T sd) const {
    int tier = 0;
    while (tier < kTiers && gain_ * sd > Table::narrow_limits(tier)) ++tier;
    return tier;
  }

  RG_FN void use(int tier) {
    tier_ = tier;
    if (tier_ < kTiers && !(ready_ >> tier_ & 1)) set_weights();
  }

  static int longest() { return Table::narrow_lengths(kTiers * kTiers - 1); }

  // Stores c_2 / sigma, c_3 / sigma, ... kGroup entries apart, and returns their number. With
  // `Apart`, each lane ends at its own length, as if it were alone.
  template <bool Apart = false>
  RG_FN int describe(const Inputs<V>& x, T* terms, V& mean, V& slope, V& squares) const {
    const V sd = gain_ * x.sd, exponent = T(-2) * gain_ * magnitude(x.mu), whole = decay(exponent);
    const V side = pick(x.mu > T(0), splat<V>(T(1)), splat<V>(T(-1)));
    const V share = T(1) / (T(1) + whole), level = side * (T(1) - whole) * share;
    // Beyond this the squares of the coefficients are no normal numbers, and would be slow.
    const V e = pick(exponent < T(sizeof(T) == 8 ? -200 : -24), V{}, whole);
    V even[Table::narrow_most], odd[Table::narrow_most];
    sample(sd, e, even, odd);
    const int length = length_of(lane_max(x.sd));
    V lengths{};
    for (int n = 0; Apart && n < kWidth<T>; ++n) lengths[n] = T(length_of(x.sd[n]));
    const V odd_factor = T(2) * mixture_.height * gain_ * e, even_factor = -level * odd_factor;
    squares = V{};
    for (int n = 0; n < length + 2; n += kColumns) {
      V sums[kColumns] = {};
      const T* weights = weights_[tier_] + n * Table::narrow_most;
      for (int k = 0; k < Table::narrow_nodes(tier_); ++k, weights += kColumns) {
        for (int j = 0; j < kColumns; ++j) sums[j] += weights[j] * (j % 2 ? odd[k] : even[k]);
      }
      for (int j = 0; j < kColumns; ++j) sums[j] *= j % 2 ? odd_factor : even_factor;
      if (n == 0) {
        const V tail = mixture_.height * whole * share;
        mean = mixture_.base + pick(x.mu > T(0), mixture_.height - tail, tail) + x.sd * sums[0];
        slope = sums[1];
      }
#pragma GCC unroll 8
      for (int j = 0; j < kColumns; ++j) {
        if (n + j < 2 || n + j >= length + 2) continue;
        if (Apart) sums[j] = pick(lengths > T(n + j - 2), sums[j], V{});
        store(terms + (n + j - 2) * kGroup<T>, sums[j]);
        squares += sums[j] * sums[j];
      }
    }
    return length;
  }

 private:
  static int columns(int tier) {
    return int(pieces(Table::narrow_lengths(tier * kTiers + tier) + 2, kColumns)) * kColumns;
  }

  RG_FN int length_of(T sd) const {
    return Table::narrow_lengths(tier_ * kTiers + smaller(tier_of(sd), tier_));
  }

  // C / D and sinh(a) / D at each positive node, over sigma. Both go by second differences.
  RG_FN void sample(V sd, V e, V* even, V* odd) const {
    const T h = Table::narrow_steps(tier_);
    const V square = (h * sd) * (h * sd);
    V sinc = splat<V>(T(1)), cosh = sinc;  // sinh(y) / y and cosh(y), at half a step of a
    for (int n = 12; n > 0; n -= 2) {
      sinc = T(1) + square * T(1.0 / (n * (n + 1))) * sinc;
      cosh = T(1) + square * T(1.0 / (n * (n - 1))) * cosh;
    }
    const V first = T(2) * h * h * sd * sinc * sinc, bend = T(2) * sd * first;
    const V floor = (T(1) + e) * (T(1) + e), rise = T(2) * e * sd;
    V c = first, c_step = c, s = T(2) * h * sinc * cosh, s_step = s;
    for (int k = 0; k < Table::narrow_nodes(tier_); ++k) {
      const V inverse = reciprocal(floor + rise * c);
      even[k] = c * inverse;
      odd[k] = s * inverse;
      c += c_step = (c_step + T(2) * first) + bend * c;
      s += s_step += bend * s;
    }
  }

  // h phi(z_k) He_n(z_k) / sqrt(n!), in runs of kColumns values of n for each k.
  __attribute__((noinline)) void set_weights() {
    const T h = Table::narrow_steps(tier_);
    for (int k = 0; k < Table::narrow_nodes(tier_); k += kWidth<T>) {
      const V z = h * (lane_numbers<T>() + T(k + 1));
      V last = h * density(z), before{};
      for (int n = 0; n < columns(tier_); ++n) {
        T* const run = weights_[tier_] + n / kColumns * kColumns * Table::narrow_most;
        for (int lane = 0; lane < kWidth<T> && k + lane < Table::narrow_most; ++lane) {
          run[(k + lane) * kColumns + n % kColumns] = Table::hermite_steps(2 * n + 1) * last[lane];
        }
        const V next = Table::hermite_steps(2 * n) * z * last - before;
        before = last;
        last = next;
      }
    }
    ready_ |= 1u << tier_;
  }

  const Mixture<T> mixture_;
  const T gain_;  // the activation is a multiple of tanh(gain x), plus a constant
  const Matrix<T> weights_;
  unsigned ready_ = 0;  // a bit for each tier whose weights are set
  int tier_ = 0;
};

}  // namespace RG_TARGET
