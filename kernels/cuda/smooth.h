// The units and the pairs of a smooth activation, by the method of cpu/forward/smooth_units.h. A
// thread does not know the largest sigma of its point, so its series allows for a partner with any
// sigma.
#pragma once

#include "workspace.h"

#include "../mixture_closed.h"
#include "../rounding.h"

namespace RG_TARGET {

template <class T>
class CudaSmooth {
  using Table = Tables<T>;

 protected:
  // These are the planes of a unit. The series serves a pair up to a |rho| that is the product of
  // its two values of kReach. kTailBounds bounds the sum of the squared coefficients that is left
  // after each chunk of terms, over the squared scale.
  static constexpr int kTerms = 512;
  enum { kMu, kVariance, kInverse, kReach, kLength, kSeries, kTailBounds = kSeries + kTerms };
  static_assert(Table::smooth_terms <= kTerms);
  static constexpr int kNodes = 4;  // We take this many nodes at a time.

 public:
  static constexpr int kResidentBlocks = 2;
  static constexpr int kResidentUnitBlocks = 1;

  // The series of each unit goes on until what it omits is `finer` times smaller than usual.
  RG_FN CudaSmooth(const Layer<T>& layer, const CudaActivation<T>& f, T finer = 1)
      : layer_(layer),
        mixture_{int(f.shape), f.logistic != 0, T(f.width), T(f.height), T(f.base)},
        most_(mixture_.most_terms()),
        finer_(finer) {}

  RG_FN Unit<T> describe(int place, T mu, T variance, bool& live) const {
    const Inputs<T> x = finite_inputs(mu, variance);
    const NodeSums sums = mixture_.shape == kStep   ? sum_nodes<kStep>(place, x)
                          : mixture_.shape == kRamp ? sum_nodes<kRamp>(place, x)
                                                    : sum_nodes<kGate>(place, x);
    // The scale of a step stops at 1.
    const T gain = mixture_.shape == kStep ? at_least(x.sd, T(1)) : 1;
    T squares = 0;
    plane(kTailBounds + sums.length / kChunkTerms)[place] = sums.rest * sums.rest;
    Chunk next = chunk_of(place, sums.length - kChunkTerms, sums.length);
    for (int term = sums.length - kChunkTerms; term >= 0; term -= kChunkTerms) {
      const Chunk chunk = next;
      next = chunk_of(place, term - kChunkTerms, sums.length);
      for (int i = kChunkTerms - 1; i >= 0; --i) squares += chunk.terms[i] * chunk.terms[i];
      plane(kTailBounds + term / kChunkTerms)[place] =
          sums.rest * sums.rest + gain * (gain * squares);
    }
    const T reach = sums.rest > 0 ? unit_reach(sums.rest, most_) : 1 / Table::tiny;
    if (reach < 1) {
      squares = closed_residual<T>(mixture_, x.mu, x.variance, x.mu, x.variance, 1, 0, true);
      squares = at_least(squares, T(0));
    }
    plane(kMu)[place] = x.mu;
    plane(kVariance)[place] = x.variance;
    plane(kInverse)[place] = x.sd > 0 ? 1 / x.sd : 0;
    plane(kReach)[place] = reach;
    plane(kLength)[place] = T(sums.length);
    live = sums.length > 0;
    return {sums.mean + x.fault, sums.slope + x.fault, x.variance * squares + x.fault, x.variance,
            x.sd};
  }

  RG_FN T error_scale(T, const Unit<T>& unit) const {
    return smooth_error_scale(mixture_.shape, unit);
  }

  RG_FN void prepare_pairs(int) const {}  // `describe` has set the coefficients.

  // Adds the residual covariances of a patch to the tile. All threads must call this. A covariance
  // that is `formed` by a product cannot tell |rho| near 1 from 1.
  RG_FN void add_residuals(Shared<T>& shared, const TilePatch<T>& patch, bool formed) const {
    SeriesResults<T> results{};
#pragma unroll
    for (int pair = 0; pair < kPairs; ++pair) {
      if (patch.targets[pair] < 0) continue;
      const T cov = patch.cov[pair];
      bool& is_hard = results.is_hard[pair];
      const T value = series(patch.places.row(pair), patch.places.column(pair), cov, is_hard);
      results.values[pair] = is_hard ? cov : value;
    }
    add_to_tile(shared, layer_, patch, results, T(1), [&](int row, int column, T value) {
      const T left = plane(kVariance)[row];
      const T right = plane(kVariance)[column];
      return closed_residual<T>(mixture_, plane(kMu)[row], left, plane(kMu)[column], right,
                                value < 0 ? -1 : 1, resolved_gap(value, left, right, formed),
                                false);
    });
  }

 protected:
  struct NodeSums {
    T mean, slope;
    T rest;  // the bounds of the nodes that outlast the most terms
    int length;
  };

  RG_FN T* plane(int which) const { return layer_.plane(kOwnPlanes + which); }

  struct Chunk {
    T terms[kChunkTerms];
  };

  // Loads the coefficients from `term` on, or zeros outside a series of this length. Loops load a
  // chunk one step before they use it, since no other warp may be there to hide the wait.
  RG_FN Chunk chunk_of(int place, int term, int length) const {
    Chunk chunk{};
    if (term < 0 || term >= length) return chunk;
    for (int i = 0; i < kChunkTerms; ++i) chunk.terms[i] = plane(kSeries + term + i)[place];
    return chunk;
  }

  // Also stores the unit's coefficients, c_n / sigma from n = 2 on.
  template <int S>
  RG_FN NodeSums sum_nodes(int place, const Inputs<T>& x) const {
    T largest_variance = 0;
    for (int k = 0; k < mixture_.nodes(); ++k) largest_variance += mixture_.reach(k);
    const T threshold = Table::node_error / (finer_ * T(mixture_.nodes()) * largest_variance);
    const T inverse = x.sd > 0 ? 1 / x.sd : 0;
    MixtureUnit<T> unit(mixture_, x.mu, x.variance, x.sd);
    NodeSums sums{};
    for (int k = 0; k < mixture_.nodes(); k += kNodes) {
      Node<T> nodes[kNodes];
      for (int j = 0; j < kNodes; ++j) nodes[j] = node_of(mixture_, k + j);
      NodeSeries<T> series[kNodes];
      unit.template add<S, kNodes>(nodes, series);
      const auto bound = [&] {
        T sum = 0;
        for (const NodeSeries<T>& node : series) sum += node.bound;
        return sum;
      };
      for (NodeSeries<T>& node : series) node.rescale(1, threshold);
      Chunk next = chunk_of(place, 0, sums.length);
      for (int term = 0; term < most_ && bound() > 0;) {
        const Chunk earlier = next;
        next = chunk_of(place, term + kChunkTerms, sums.length);
#pragma unroll
        for (int i = 0; i < kChunkTerms; ++i, ++term) {
          T sum = 0;
          T variance_ratio = 0;
          for (int j = 0; j < kNodes; ++j) {
            series[j].template add_term<S>(term, i, nodes[j].square, sum, variance_ratio);
          }
          plane(kSeries + term)[place] =
              earlier.terms[i] +
              mixture_coefficient<S>(term + 2, x.sd, sum, variance_ratio * inverse);
        }
        sums.length = at_least(sums.length, term);
        for (NodeSeries<T>& node : series) node.rescale(node.powers[kChunkTerms], threshold);
      }
      sums.rest += bound();
    }
    return {unit.template mean<S>(), unit.template slope<S>(), sums.rest, sums.length};
  }

  RG_FN T reach(int row, int column) const { return plane(kReach)[row] * plane(kReach)[column]; }

  RG_FN int terms_for(int row, int column, T size) const {
    return pair_terms(
        size, most_, [&](int chunk) { return plane(kTailBounds + chunk)[row]; },
        [&](int chunk) { return plane(kTailBounds + chunk)[column]; });
  }

  RG_FN T series(int row, int column, T cov, bool& hard) const {
    const T product = cov * plane(kInverse)[row] * plane(kInverse)[column];
    const T rho[1] = {product == product ? clip(product, T(-1), T(1)) : 0};
    const int terms = terms_for(row, column, magnitude(rho[0]));
    hard = terms == most_ && magnitude(rho[0]) > reach(row, column);
    T total[1];
    sum_series(
        rho, total, hard ? 0 : terms, [&](int term, int) { return plane(kSeries + term)[row]; },
        [&](int term) { return plane(kSeries + term)[column]; });
    return total[0];
  }

  const Layer<T>& layer_;
  const Mixture<T> mixture_;
  const int most_;
  const T finer_;
};

}  // namespace RG_TARGET
