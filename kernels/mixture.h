// Single units of a smooth activation, which is a weighted sum of ramps, steps or gates, each
// smoothed by a Gaussian. _core/activations/mixture.py defines the symbols, and
// _core/activations/mixture_pairs.py the series and its bound.
#pragma once

#include "normal.h"

namespace RG_TARGET {

enum Shape { kRamp, kStep, kGate };

// base + height * (the sum over nodes), with each node s multiplied by `width`.
template <class T>
struct Mixture {
  int shape;
  bool logistic;  // whether the nodes are those of the logistic function, or the one node s = 1
  T width, height, base;

  static constexpr int kMostNodes = Tables<T>::gate_rule_size / 2;

  // The coarse rule serves only pairs of units with a large sigma.
  RG_FN int nodes(bool coarse = false) const {
    if (!logistic) return 1;
    if (coarse) return Tables<T>::coarse_rule_size / 2;
    return shape == kGate ? kMostNodes : Tables<T>::mixture_rule_size / 2;
  }
  RG_FN T node(int k, bool coarse = false) const { return width * entry(2 * k, coarse); }
  RG_FN T weight(int k, bool coarse = false) const { return height * entry(2 * k + 1, coarse); }

  // The length of a series. With one node the closed form costs less, and takes over sooner.
  RG_FN int most_terms() const { return Tables<T>::smooth_terms / (logistic ? 1 : 4); }

  // Returns a bound on node k's part of the series. After term N, the root of the sum of its
  // squares, over the unit's scale, is at most reach(k) r^N exp(-h^2 / 4).
  RG_FN T reach(int k) const {
    if (shape != kStep) return weight(k) * (shape == kRamp ? T(0.4) : T(0.8));
    return weight(k) * T(0.5) / (node(k) < 1 ? node(k) : T(1));
  }

 private:
  RG_FN T entry(int n, bool coarse) const {
    if (!logistic) return 1;
    if (coarse) return Tables<T>::coarse_rule(n);
    return shape == kGate ? Tables<T>::gate_rule(n) : Tables<T>::mixture_rule(n);
  }
};

// What a unit needs of one node.
template <class V>
struct Node {
  V square, peak, reach;  // s^2, w phi(0), and as in Mixture::reach
};

// Returns node k. A node beyond the last has no weight.
template <class T>
RG_FN Node<T> node_of(const Mixture<T>& mixture, int k) {
  if (k >= mixture.nodes()) return {1, 0, 0};
  const T s = mixture.node(k);
  return {s * s, mixture.weight(k) * T(0.39894228040143267794), mixture.reach(k)};
}

constexpr int kChunkTerms = 4;  // We test the bound of a node once in this many terms.

// Derivatives divide the coefficients by sigma, so their series must end at an error that is
// smaller by this factor.
template <class T>
constexpr T kFiner = sizeof(T) == 8 ? 1e4f : 1e2f;

// The series of one node, u_n = (w / t) r^n (-1)^n He_n(h) phi(h) / (kappa_n sqrt(n!)). The powers
// of r are applied once a chunk, which leaves two operations a term for the recurrence.
template <class V, class T = Scalar<V>>
struct NodeSeries {
  V before, last;             // before a chunk that starts with term n: u_{n-2}, and u_{n-1} / r
  V slant;                    // -h
  V bound;                    // as in Mixture::reach, on the terms from n on
  V powers[kChunkTerms + 2];  // the powers of r, from r^0

  // Adds its part of the sums of `mixture_coefficient` for n = term + 2, which is number i of the
  // chunk, and moves on. `square` is the node's s^2.
  template <int S>
  RG_FN void add_term(int term, int i, V square, V& sum, V& blurred) {
    sum += S == kStep ? powers[i + 1] * last : powers[i] * before;
    const V next = Tables<T>::hermite_steps(2 * term + 2) * slant * last - before;
    before = last;
    last = next;
    blurred += square * powers[i + 2] * last;
  }

  // Ends a chunk. A lane whose bound is then within the threshold becomes 0 for good.
  RG_FN void rescale(V factor, T threshold) {
    const auto stays = bound * factor > threshold;
    before = pick(stays, before * factor, V{});
    last = pick(stays, last * factor, V{});
    bound *= factor;
    bound = pick(stays, bound, V{});
  }
};

// The mean and the expected slope. We split f into its asymptote on mu's side and a remainder that
// decays. Only the remainder is summed, so a large mu causes no cancellation.
template <class V, class T = Scalar<V>>
class MixtureUnit {
 public:
  RG_FN MixtureUnit(const Mixture<T>& mixture, V mu, V variance, V sd)
      : mixture_(mixture),
        mu_(mu),
        size_(magnitude(mu)),
        variance_(variance),
        sd_(sd),
        side_(pick(mu == T(0), V{}, pick(mu > T(0), splat<V>(T(1)), splat<V>(T(-1))))) {}

  // Adds a few nodes, whose chains hide each other's latency, and starts each series at n = 2.
  template <int S, int Count>
  RG_FN void add(const Node<V>* nodes, NodeSeries<V>* series) {
    using Table = Tables<T>;
    V inverse[Count], x[Count], half[Count], near[Count], y[Count], mills[Count];
    for (int j = 0; j < Count; ++j) {
      inverse[j] = inverse_root(variance_ + nodes[j].square);
      x[j] = at_most(size_ * inverse[j], splat<V>(Table::tail_limit));
      half[j] = T(-0.25) * x[j] * x[j];
      // We drop a density this small. Its products would be subnormal, and so slow.
      half[j] = pick(half[j] < T(sizeof(T) == 8 ? -300 : -30), splat<V>(T(-1000)), half[j]);
      near[j] = Table::tail_scale * reciprocal(Table::tail_scale + x[j]);
      y[j] = T(2.25) * near[j] - T(1.25);
      mills[j] = splat<V>(Table::mills(0));
    }
    decay_each(half);
    for (int n = 1; n < Table::mills_size; ++n) {
      for (int j = 0; j < Count; ++j) mills[j] = mills[j] * y[j] + Table::mills(n);
    }
    for (int j = 0; j < Count; ++j) {
      const V peak = nodes[j].peak * half[j] * half[j];
      const V first = peak * inverse[j];
      const V r = sd_ * inverse[j];
      const V slant = -side_ * x[j];
      tails_ += peak * near[j] * mills[j];
      peaks_ += first;
      if (S == kRamp) rest_ += nodes[j].square * first;
      if (S == kGate) rest_ += nodes[j].square * inverse[j] * x[j] * first;
      series[j] = {first, slant * first, slant, nodes[j].reach * r * half[j], {splat<V>(T(1))}};
      for (int n = 1; n < kChunkTerms + 2; ++n) series[j].powers[n] = series[j].powers[n - 1] * r;
    }
  }

  // Where lanes have shared the nodes of a unit between them, `join` adds up their parts.
  template <class Join>
  RG_FN void collect(Join join) {
    tails_ = join(tails_);
    peaks_ = join(peaks_);
    rest_ = join(rest_);
  }

  template <int S>
  RG_FN V mean() const {
    if (S == kStep) return mixture_.base + integral();
    const V tails = variance_ * peaks_ - size_ * tails_ + (S == kRamp ? rest_ : V{});
    return mixture_.base + mixture_.height * at_least(mu_, V{}) + tails;
  }

  template <int S>
  RG_FN V slope() const {
    return S == kStep ? peaks_ : S == kRamp ? integral() : integral() + side_ * rest_;
  }

 private:
  RG_FN V integral() const { return mixture_.height * (T(0.5) + T(0.5) * side_) - side_ * tails_; }

  const Mixture<T>& mixture_;
  const V mu_, size_, variance_, sd_, side_;
  V tails_{}, peaks_{}, rest_{};  // sums of w Phi(-|h|), of w phi(h) / t, and of that with s^2
};

// c_n / sigma, from the sums over nodes of u_{n-2} (of u_{n-1} for a step), and of s^2 u_n / sigma.
template <int S, class V, class T = Scalar<V>>
RG_FN V mixture_coefficient(int n, V sd, V sum, V blurred) {
  const T scale = Tables<T>::hermite_steps(2 * n + 1);
  const T step = Tables<T>::hermite_steps(2 * n - 2);
  if (S == kStep) return scale * step * sum;
  const V ramp = step * Tables<T>::hermite_steps(2 * n - 4) * sd * sum;
  return scale * (S == kRamp ? ramp : ramp - blurred);
}

// Returns a unit's *reach*. Its series leaves `rest` after `most` terms, which is a power of 2. For
// a |rho| up to the product of two reaches, |rho|^most rest_i rest_j is within the allowed error.
template <class V, class T = Scalar<V>>
RG_FN V unit_reach(V rest, int most) {
  V ratio = root(splat<V>(Tables<T>::smooth_error)) / at_least(rest, splat<V>(Tables<T>::tiny));
  for (int power = 1; power < most; power *= 2) ratio = root(ratio);
  return ratio;
}

// How many terms serve |rho| = size. By Cauchy and Schwarz, what is left after the term in rho^n is
// at most |rho|^(n + 1) times the root of the product of the two units' tail bounds, which `left`
// and `right` give for each chunk.
//
// Two saturated units are far smaller than the allowed error, yet they may be all that an output
// has. So in double the series also goes on until it has six digits of its own size. In float,
// rounding.h has such a point computed again in double.
template <class T, class Left, class Right>
RG_FN int pair_terms(T size, int most, Left left, Right right) {
  T allowed = Tables<T>::smooth_error * Tables<T>::smooth_error;
  if (sizeof(T) == 8) {
    const T relative = T(1e-12) * left(0) * right(0);
    allowed = relative < allowed ? relative : allowed;
  }
  static_assert(kChunkTerms == 4);
  const T fourth = (size * size) * (size * size);
  const T step = fourth * fourth;
  int chunks = 0;
  for (T power = fourth; chunks < most / kChunkTerms; power *= step, ++chunks) {
    if (power * left(chunks) * right(chunks) <= allowed) break;
  }
  return chunks * kChunkTerms;
}

}  // namespace RG_TARGET
