// The units of a smooth activation at one point, with the Hermite coefficients of each.
//
// A node leaves a unit's series once its bound, times that of the point's unit with the largest
// sigma, is under the allowed error: no pair can then miss it. What is still there after the most
// terms is the unit's `rest`, and a pair whose two rests matter takes the closed form. Where all
// units of tanh or a sigmoid have a small sigma, small_sigma.h gives the same coefficients sooner.
#pragma once

#include "layer.h"
#include "small_sigma.h"
#include "smooth_bound.h"

#include "../../mixture_closed.h"

namespace RG_TARGET {

template <class T>
class SmoothWorker;

template <class T>
class SmoothUnits {
  using V = Vector<T>;
  using Table = Tables<T>;

 public:
  using Worker = SmoothWorker<T>;

  // A backward pass asks for a `finer` series, because its derivatives divide the coefficients by
  // sigma. Every coefficient then comes from the nodes of the mixture, which give each one to full
  // relative accuracy.
  SmoothUnits(const rg::Activation<T>& f, size_t units, bool finer = false)
      : mixture(mixture_of(f)),
        most(mixture.most_terms()),
        rows_(4, units),
        terms_(ceil_divide(units, kGroup<T>), most * kGroup<T>, kUnset),
        tail_bounds_(ceil_divide(units, kGroup<T>), most / kChunkTerms + 1, kUnset),
        lengths_(1, ceil_divide(units, kGroup<T>)),
        bound_(mixture),
        small_sigma_(mixture),
        finer_(finer) {
    const auto node = [&](int k) { return node_of(mixture, k); };
    const auto both = [](Node<T> lower, Node<T> upper) -> Node<V> {
      const auto halves = [](T a, T b) { return pick(lower_half(), splat<V>(a), splat<V>(b)); };
      return {halves(lower.square, upper.square), halves(lower.peak, upper.peak),
              halves(lower.reach, upper.reach)};
    };
    for (int k = 0; k < mixture.nodes(); ++k) {
      nodes_[0][k] = both(node(k), node(k));
      nodes_[1][k] = both(node(2 * k), node(2 * k + 1));
    }
  }

  // A guess at the nanoseconds that `describe` takes for each unit.
  static double unit_cost(const rg::Activation<T>& f) { return f.logistic ? 300 : 30; }

  // How much to work out beyond the mean and the slope of a unit.
  enum Detail { kNoSeries, kSeries, kPairs };

  void describe(const UnitRows<T>& units, Detail detail = kPairs) {
    const bool series = detail != kNoSeries;
    V largest_variance{};
    for (size_t j = 0; j < padded<T>(units.count); j += kWidth<T>) {
      const Inputs<V> x = finite_inputs(load(units.mu + j), load(units.variance + j));
      largest_variance = at_least(largest_variance, x.variance);
    }
    if (series && !finer_ && small_sigma_.choose(lane_max(largest_variance))) {
      return detail == kPairs ? describe_small_sigma<true>(units)
                              : describe_small_sigma<false>(units);
    }
    thresholds_[0] = T(__builtin_inf());
    if (series) {
      each_threshold(lane_max(largest_variance),
                     [&](int chunk, T value) { thresholds_[chunk] = value; });
    }
    for (size_t j = 0; j < units.count; j += kGroup<T>) {
      if (mixture.shape == kStep) {
        describe_group<kStep, kChains>(units, j);
      } else if (mixture.shape == kRamp) {
        describe_group<kRamp, kChains>(units, j);
      } else if (mixture.logistic) {
        describe_group<kGate, kChains>(units, j);
      } else {
        describe_group<kGate, 1>(units, j);
      }
    }
  }

  // A bound on `length` for units up to this variance. It is `most` if the series may not end.
  int longest(T largest_variance) const {
    int length = small_sigma_.length(largest_variance);
    if (!length)
      each_threshold(largest_variance, [&](int chunk, T) { length = chunk * kChunkTerms; });
    return length;
  }

  // Every unit has pairs. Those of a saturated one take no terms.
  size_t choose(const UnitRows<T>& units, size_t*) const { return units.count; }
  void prepare(const UnitRows<T>&, size_t, bool = true) const {}
  void describe_all(const UnitRows<T>& units) { describe(units); }

  // c_2 / sigma of a unit. Each later term lies kGroup entries on.
  T* terms(size_t unit) const { return terms_[unit / kGroup<T>] + unit % kGroup<T>; }

  // For the group of a unit, bounds on the sum of c_n^2 over the squared scale that is left after
  // 0, kChunkTerms, 2 kChunkTerms, ... terms. They end at 0, or after the most terms.
  const T* tail_bounds(size_t unit) const { return tail_bounds_[unit / kGroup<T>]; }

  // How many terms the group of a unit holds. Any later one is negligible, or left to `closed`.
  int length(size_t unit) const { return lengths_[0][unit / kGroup<T>]; }

  RG_FN int pair_length(size_t row, size_t column, T size) const {
    const T* const left = tail_bounds(row);
    const T* const right = tail_bounds(column);
    return pair_terms(size, most, [=](int n) { return left[n]; }, [=](int n) { return right[n]; });
  }

  V closed(V mu_i, V variance_i, V mu_j, V variance_j, V sign, V gap, bool same) const {
    return closed_residual(mixture, mu_i, variance_i, mu_j, variance_j, sign, gap, same);
  }

  const Mixture<T> mixture;
  const int most;

 private:
  const Matrix<T> rows_, terms_, tail_bounds_;
  const Matrix<int> lengths_;
  const SeriesBound<T> bound_;
  SmallSigmaRules<T> small_sigma_;
  const bool finer_;

 public:
  T* const mu = rows_[0];
  T* const variance = rows_[1];
  T* const inverse = rows_[2];  // 1 / sigma, or 0
  T* const reach = rows_[3];    // the series serves |rho| up to the product of two of these

 private:
  static constexpr int kVectors = kGroup<T> / kWidth<T>;  // A group has this many vectors.

  static RG_FN Mask<V> lower_half() { return lane_numbers<T>() < T(kWidth<T> / 2); }

  // Calls visit with the threshold below which a node may leave the series, before each chunk of
  // terms and after the last.
  template <class Visit>
  void each_threshold(T largest_variance, Visit visit) const {
    const T count = T(mixture.nodes()) * (finer_ ? kFiner<T> : 1);
    bound_.template each<kChunkTerms>(largest_variance, [&](int n, T total, T slack) {
      const T threshold = Table::node_error * slack / (count * total + Table::tiny);
      visit(n / kChunkTerms, threshold);
      // Otherwise every node of every unit has left the series.
      return n < most && total > threshold / 2;
    });
  }

  // Adds the series of a few nodes to `sums`, of which the first `length` terms are set. Returns
  // the new length, and adds the bounds of the nodes that outlast the most terms to `rest`.
  template <int S, int Count>
  RG_FN int add_series(NodeSeries<V> (&series)[Count], const Node<V>* nodes, int length, V* sums,
                       V* blurred, V& rest) const {
    for (NodeSeries<V>& node : series) node.rescale(node.powers[0], thresholds_[0]);
    for (int done = 0;;) {
      V bounds = series[0].bound;
      for (int j = 1; j < Count; ++j) bounds += series[j].bound;
      if (!lanes_above(bounds, V{})) return length;
      if (done == most) return rest += bounds, length;
      if (done == length) {
        for (int n = done; n < done + kChunkTerms; ++n) sums[n] = blurred[S == kGate ? n : 0] = V{};
        length += kChunkTerms;
      }
#pragma GCC unroll 4
      for (int i = 0; i < kChunkTerms; ++i, ++done) {
        V sum = sums[done];
        V variance_ratio = S == kGate ? blurred[done] : V{};
#pragma GCC unroll 4
        for (int j = 0; j < Count; ++j) {
          series[j].template add_term<S>(done, i, nodes[j].square, sum, variance_ratio);
        }
        sums[done] = sum;
        if (S == kGate) blurred[done] = variance_ratio;
      }
      for (NodeSeries<V>& node : series) {
        node.rescale(node.powers[kChunkTerms], thresholds_[done / kChunkTerms]);
      }
    }
  }

  // One vector of units. Returns the length of its series, and sets the bound on what that omits.
  template <int S, int Count>
  RG_FN int describe_vector(const UnitRows<T>& units, size_t j, V& rest) {
    const Inputs<V> x = finite_inputs(load(units.mu + j), load(units.variance + j));
    const V over_sd = S == kGate ? pick(x.sd > T(0), T(1) / x.sd, V{}) : V{};
    // If the units fill only the lower half of the vector, the upper half takes every other node
    // for them.
    const bool split = j + kWidth<T> / 2 >= units.count;
    const auto copy = [&](V y) { return split ? pick(lower_half(), y, swap_halves(y)) : y; };
    const auto join = [&](V y) { return split ? pick(lower_half(), y + swap_halves(y), V{}) : y; };
    const int count = j >= units.count ? 0 : split ? (mixture.nodes() + 1) / 2 : mixture.nodes();
    MixtureUnit<V> unit(mixture, copy(x.mu), copy(x.variance), copy(x.sd));
    V sums[Table::smooth_terms];
    V blurred[S == kGate ? Table::smooth_terms : 1];
    V squares{};
    int length = 0;
    rest = V{};
    for (int k = 0; k < count; k += Count) {
      NodeSeries<V> series[Count];
      unit.template add<S, Count>(nodes_[split] + k, series);
      length = add_series<S>(series, nodes_[split] + k, length, sums, blurred, rest);
    }
    unit.collect(join);
    rest = join(rest);
    for (int n = length - 1; n >= 0; --n) {
      const V variance_ratio = S == kGate ? join(blurred[n]) * over_sd : V{};
      const V coefficient = mixture_coefficient<S>(n + 2, x.sd, join(sums[n]), variance_ratio);
      store(terms(j) + n * kGroup<T>, coefficient);
      squares += coefficient * coefficient;
    }
    V limit = splat<V>(T(1) / Table::tiny);
    if (lanes_above(rest, V{})) {
      limit = pick(rest > T(0), unit_reach(rest, most), limit);
      const auto hard = limit < T(1);
      const V one = splat<V>(T(1));
      const V safe = pick(hard, x.variance, splat<V>(T(1e4)));
      if (any_lane(hard)) {
        squares =
            pick(hard, at_least(closed(x.mu, safe, x.mu, safe, one, V{}, true), V{}), squares);
      }
    }
    record(j, x, limit);
    units.set(j, {unit.template mean<S>() + x.fault, unit.template slope<S>() + x.fault,
                  x.variance * squares + x.fault, x.variance, x.sd});
    return length;
  }

  RG_FN void record(size_t j, const Inputs<V>& x, V limit) {
    store(mu + j, x.mu);
    store(variance + j, x.variance);
    store(inverse + j, pick(x.sd > T(0), T(1) / x.sd, V{}));
    store(reach + j, limit);
  }

  template <bool Pairs>
  __attribute__((noinline)) void describe_small_sigma(const UnitRows<T>& units) {
    int lengths[kVectors];
    small_sigma_.template describe<false>(
        units, padded<T>(units.count), [&](size_t j) { return terms(j); },
        [&](size_t j, const Inputs<V>& x, int length) RG_INLINE {
          if (Pairs) record(j, x, splat<V>(T(1) / Table::tiny));
          const size_t v = j / kWidth<T> % kVectors;
          lengths[v] = length;
          V left[kVectors] = {};
          if (v + 1 < kVectors) return;
          const size_t start = j - v * kWidth<T>;
          const int longest = pad_group(start, lengths);
          if (Pairs) set_tail_bounds<kStep>(units, start, longest, left);
        });
  }

  template <int S, int Count>
  __attribute__((noinline)) void describe_group(const UnitRows<T>& units, size_t start) {
    V left[kVectors];
    int lengths[kVectors];
    for (int v = 0; v < kVectors; ++v) {
      lengths[v] = describe_vector<S, Count>(units, start + v * kWidth<T>, left[v]);
    }
    set_tail_bounds<S>(units, start, pad_group(start, lengths), left);
  }

  // Pads the series of each vector of a group to the longest, and returns that length.
  RG_FN int pad_group(size_t start, const int* lengths) {
    int longest = 0;
    for (int v = 0; v < kVectors; ++v) longest = lengths[v] > longest ? lengths[v] : longest;
    for (int v = 0; v < kVectors; ++v) {
      T* const first = terms(start + v * kWidth<T>);
      for (int term = lengths[v]; term < longest; ++term) store(first + term * kGroup<T>, V{});
    }
    return lengths_[0][start / kGroup<T>] = longest;
  }

  // `left` bounds what the series of each vector omits.
  template <int S>
  RG_FN void set_tail_bounds(const UnitRows<T>& units, size_t start, int longest, V* left) {
    V gain[kVectors];
    for (int v = 0; v < kVectors; ++v) {
      left[v] *= left[v];
      // The scale of a step's covariance grows with sigma only up to 1.
      gain[v] = at_least(S == kStep ? load(units.sd + start + v * kWidth<T>) : V{}, splat<V>(T(1)));
    }
    T* const bounds = tail_bounds_[start / kGroup<T>];
    for (int n = longest;; n -= kChunkTerms) {
      V largest{};
      for (int v = 0; v < kVectors; ++v) largest = at_least(largest, left[v]);
      bounds[n / kChunkTerms] = lane_max(largest);
      if (n == 0) return;
      for (int term = n - kChunkTerms; term < n; ++term) {
        for (int v = 0; v < kVectors; ++v) {
          const V scaled = gain[v] * load(terms(start + v * kWidth<T>) + term * kGroup<T>);
          left[v] += scaled * scaled;
        }
      }
    }
  }

  // The first row has one node in each vector, and the second has two.
  Node<V> nodes_[2][Mixture<T>::kMostNodes];
  T thresholds_[Table::smooth_terms / kChunkTerms + 1];
};

}  // namespace RG_TARGET
