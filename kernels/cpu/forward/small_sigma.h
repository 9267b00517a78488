// The Hermite coefficients of tanh and sigmoid units with a small sigma, by the trapezoid rule, in
// a fraction of the operations that the nodes of the mixture take:
//
//   c_n = sum_k h phi(z_k) He_n(z_k) / sqrt(n!) tanh(mu + sigma z_k),   z_k = k h.
//
// The nodes z and -z share a denominator. With e = exp(-2 |mu|), a = 2 sigma z, C = cosh a - 1 and
// D = (1 + e)^2 + 2 e C, the two values differ by 4 e sinh(a) / D, and their sum falls short of
// 2 tanh(mu) by 4 e C tanh(mu) / D. Neither cancels as sigma goes to 0.
//
// generate_tables.py chooses the step, the number of nodes and the number of terms for each tier of
// sigma. The first tiers have fewer nodes, with the weights of the polynomial through them. All
// units of a point take the rule of its largest sigma.
#pragma once

#include "layer.h"

#include "../../mixture.h"

namespace RG_TARGET {

template <class T>
class SmallSigmaRules {
  using V = Vector<T>;
  using Table = Tables<T>;
  // This many vectors of units run side by side, so that their chains hide each other's latency.
  static constexpr int kSideBySide = 3;
  using X = Interleaved<V, kSideBySide>;

 public:
  static constexpr int kTiers = Table::small_sigma_limits_size;

  explicit SmallSigmaRules(const Mixture<T>& mixture)
      : mixture_(mixture),
        gain_(T(0.5) / mixture.width),
        weights_(mixture.shape == kStep ? kTiers : 0, Table::small_sigma_most * columns(kTiers - 1),
                 kUnset) {}

  // Picks the rule for a point with this largest variance. Returns whether there is one.
  bool choose(T largest_variance) {
    if (mixture_.shape != kStep) return false;
    use(tier_of(T(__builtin_sqrt(largest_variance))));
    return tier_ < kTiers;
  }

  // The most terms that `describe` then gives, or 0 if there is no rule.
  int length(T largest_variance) const {
    const int tier =
        mixture_.shape == kStep ? tier_of(T(__builtin_sqrt(largest_variance))) : kTiers;
    return tier < kTiers ? Table::small_sigma_lengths(tier * kTiers + tier) : 0;
  }

  // kTiers stands for none.
  RG_FN int tier_of(T sd) const {
    int tier = 0;
    while (tier < kTiers && gain_ * sd > Table::small_sigma_limits(tier)) ++tier;
    return tier;
  }

  RG_FN void use(int tier) {
    tier_ = tier;
    if (tier_ < kTiers && !(ready_ >> tier_ & 1)) set_weights();
  }

  static int longest() { return Table::small_sigma_lengths(kTiers * kTiers - 1); }

  // Describes the units up to `size`. For the vector from unit j on, it stores c_2 / sigma,
  // c_3 / sigma, ... kGroup entries apart from terms(j) on, and calls record(j, inputs, their
  // number). With `Apart`, each lane ends at its own length, as if it were alone.
  template <bool Apart, class Terms, class Record>
  RG_FN void describe(const UnitRows<T>& units, size_t size, Terms terms, Record record) const {
    each_few<T, kSideBySide>(size, [&](auto places) RG_INLINE {
      const Inputs<X> x = finite_inputs(load(units.mu, places), load(units.variance, places));
      const X exponent = T(-2) * gain_ * magnitude(x.mu);
      const X whole = decay(exponent);
      const X side = pick(x.mu > T(0), splat<X>(T(1)), splat<X>(T(-1)));
      const X share = T(1) / (T(1) + whole);
      const X tail = mixture_.height * whole * share;
      // We drop an exponential this small. The squares of the coefficients would be subnormal, and
      // so slow.
      const X e = pick(exponent < T(sizeof(T) == 8 ? -200 : -24), X{}, whole);
      Samples samples;
      sample(gain_ * x.sd, e, samples);
      samples.factors[1] = T(2) * mixture_.height * gain_ * e;
      samples.factors[0] = side * (whole - T(1)) * share * samples.factors[1];
      const X centre = mixture_.base + pick(x.mu > T(0), mixture_.height - tail, tail);
      for (int n = 0; n < kSideBySide && (!n || places[n] > places[n - 1]); ++n) {
        const Inputs<V> own{x.mu[n], x.variance[n], x.sd[n], x.fault[n]};
        RuleSums sums{terms(places[n]),
                      tier_ ? length_of(lane_max(own.sd)) : Table::small_sigma_lengths(0)};
        for (int lane = 0; Apart && lane < kWidth<T>; ++lane) {
          sums.lengths[lane] = T(length_of(own.sd[lane]));
        }
        project<Apart>(samples, n, sums);
        units.set(places[n], {centre[n] + own.sd * sums.shift + own.fault, sums.slope + own.fault,
                              own.variance * sums.squares + own.fault, own.variance, own.sd});
        record(places[n], own, sums.length);
      }
    });
  }

 private:
  // The even and the odd part of the activation at each positive node, as a product of two.
  struct Samples {
    X factors[2], values[Table::small_sigma_most][2];
  };

  // The sums over the nodes for one vector of units.
  struct RuleSums {
    T* terms;
    int length;
    V lengths{}, shift{}, slope{}, squares{};  // shift is (c_0 - f(mu)) / sigma
  };

  static int columns(int tier) { return Table::small_sigma_lengths(tier * kTiers + tier) + 2; }

  template <bool Apart>
  RG_FN void project(const Samples& samples, int part, RuleSums& sums) const {
    static_assert(kChunkTerms == 4);
    if (sums.length == 4) return add_terms<Apart, 6>(samples, part, 0, sums);
    add_terms<Apart, 10>(samples, part, 0, sums);
    int n = 10;
    for (; n + 8 <= sums.length + 2; n += 8) add_terms<Apart, 8>(samples, part, n, sums);
    if (n < sums.length + 2) add_terms<Apart, 4>(samples, part, n, sums);
  }

  // c_n / sigma for `Count` values of n, from an even one on.
  template <bool Apart, int Count>
  RG_FN void add_terms(const Samples& samples, int part, int first, RuleSums& sums) const {
    V totals[Count] = {};
    const T* weights = weights_[tier_] + first;
    for (int k = 0, step = columns(tier_); k < Table::small_sigma_nodes(tier_);
         ++k, weights += step) {
      for (int n = 0; n < Count; ++n) totals[n] += weights[n] * samples.values[k][n % 2][part];
    }
#pragma GCC unroll 10
    for (int n = 0; n < Count; ++n) {
      V value = totals[n] * samples.factors[n % 2][part];
      if (first + n < 2) {
        (n ? sums.slope : sums.shift) = value;
        continue;
      }
      if (Apart) value = pick(sums.lengths > T(first + n - 2), value, V{});
      store(sums.terms + (first + n - 2) * kGroup<T>, value);
      sums.squares += value * value;
    }
  }

  RG_FN int length_of(T sd) const {
    return Table::small_sigma_lengths(tier_ * kTiers + smaller(tier_of(sd), tier_));
  }

  // Sets C / D and sinh(a) / D at each positive node, both over sigma. C and sinh(a) follow from
  // node to node by second differences.
  RG_FN void sample(X sd, X e, Samples& samples) const {
    const T h = Table::small_sigma_steps(tier_);
    const X square = (h * sd) * (h * sd);
    // These become sinh(y) / y and cosh(y), where y is half a step of a.
    X sinc = splat<X>(T(1)), cosh = sinc;
#pragma GCC unroll 6
    for (int n = 12; n > 0; n -= 2) {
      // In these tiers y is under 1 / 8, so the high powers are negligible.
      if (n > 8 && tier_ < Table::small_sigma_starts_size) continue;
      sinc = T(1) + square * T(1.0 / (n * (n + 1))) * sinc;
      cosh = T(1) + square * T(1.0 / (n * (n - 1))) * cosh;
    }
    const X first = T(2) * h * h * sd * sinc * sinc;
    const X bend = T(2) * sd * first;
    const X floor = (T(1) + e) * (T(1) + e);
    const X rise = T(2) * e * sd;
    X c = first;
    X c_step = c;
    X s = T(2) * h * sinc * cosh;
    X s_step = s;
    for (int k = 0; k < Table::small_sigma_nodes(tier_); ++k) {
      const X inverse = reciprocal(floor + rise * c);
      samples.values[k][0] = c * inverse;
      samples.values[k][1] = s * inverse;
      c_step = (c_step + T(2) * first) + bend * c;
      s_step += bend * s;
      c += c_step;
      s += s_step;
    }
  }

  // h phi(z_k) He_n(z_k) / sqrt(n!), with all n for each k.
  __attribute__((noinline)) void set_weights() {
    ready_ |= 1u << tier_;
    if (tier_ < Table::small_sigma_starts_size) {
      for (int n = 0; n < Table::small_sigma_nodes(tier_) * columns(tier_); ++n) {
        weights_[tier_][n] = Table::small_sigma_weights(Table::small_sigma_starts(tier_) + n);
      }
      return;
    }
    const T h = Table::small_sigma_steps(tier_);
    for (int k = 0; k < Table::small_sigma_nodes(tier_); k += kWidth<T>) {
      const V z = h * (lane_numbers<T>() + T(k + 1));
      V last = h * density(z);
      V before{};
      for (int n = 0; n < columns(tier_); ++n) {
        for (int lane = 0; lane < kWidth<T> && k + lane < Table::small_sigma_most; ++lane) {
          weights_[tier_][(k + lane) * columns(tier_) + n] =
              Table::hermite_steps(2 * n + 1) * last[lane];
        }
        const V next = Table::hermite_steps(2 * n) * z * last - before;
        before = last;
        last = next;
      }
    }
  }

  const Mixture<T> mixture_;
  const T gain_;  // the activation is a multiple of tanh(gain x), plus a constant
  const Matrix<T> weights_;
  unsigned ready_ = 0;  // a bit for each tier whose weights are set
  int tier_ = 0;
};

}  // namespace RG_TARGET
