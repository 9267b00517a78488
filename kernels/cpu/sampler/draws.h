// Weighted draws of z, as in sobol.py and draws.py of _sampler. A row of draws holds
// the first of each replicate, then the second of each, and so on.
#pragma once

#include "../base/elementary.h"
#include "../base/factors.h"

namespace RG_TARGET {

using rg::kReplicates;

constexpr size_t kFirstRound = 16;  // The first round has this many draws of each replicate.
// This many draws of each replicate pass through the network together.
constexpr size_t kTileDraws = 4;
// A proposal moves only this many coordinates. With more it would fit noise.
constexpr size_t kLeading = 4;

// The x with Phi(-|x|) = |tail| and the sign of `tail`. See `quantile_polynomial`.
template <class V, class T = Scalar<V>>
RG_FN V normal_quantile(V tail) {
  const V p = magnitude(tail);
  const V centred = T(1) - T(2) * p;
  const V t = root(T(3) - logarithm(T(4) * p * (T(1) - p), -centred * centred));
  const V y = t * T(1 / 1.55) - T(1.73205080756887729353 / 1.55 + 1);
  V sum = splat<V>(Tables<T>::quantile(0));
  for (int n = 1; n < Tables<T>::quantile_size; ++n) sum = sum * y + Tables<T>::quantile(n);
  return pick(tail < T(0), -centred, centred) * sum;
}

// Standard normal numbers from scrambled Sobol points, which are the same for all points of a call.
class Normals {
 public:
  explicit Normals(const rg::EstimateJob& job)
      : job_(job),
        kept_(smaller(job.dimensions, 64)),
        first_(kept_, kFirstRound * kReplicates, kUnset) {
    for (size_t j = 0; j < kept_; ++j) {
      for (size_t n = 0; n < kFirstRound; n += kTileDraws) {
        make(j, n, kTileDraws, first_[j] + n * kReplicates);
      }
    }
  }

  // `count` draws of each replicate, in one dimension. `first` is a multiple of a power of 2 that
  // is at least the count, which is at most kTileDraws.
  template <class T>
  void draw(bool has_proposal, size_t dimension, size_t first, size_t count, T* row) const {
    if (has_proposal || dimension >= kept_ || first >= kFirstRound) {
      return make(has_proposal * job_.dimensions + dimension, first, count, row);
    }
    convert(first_[dimension] + first * kReplicates, count * kReplicates, row);
  }

 private:
  template <class T>
  void make(size_t set, size_t first, size_t count, T* row) const {
    typedef std::int32_t Points __attribute__((vector_size(4 * kWidth<T>)));
    constexpr std::int32_t whole = 1 << rg::kBits;
    for (size_t replicate = 0; replicate < kReplicates; replicate += kWidth<T>) {
      const auto add = [&](Points& points, size_t bit) RG_INLINE {
        Points direction;
        std::memcpy(&direction,
                    job_.scrambles + (set * (rg::kBits + 1) + bit) * kReplicates + replicate,
                    sizeof direction);
        points ^= direction;
      };
      Points points{};
      add(points, rg::kBits);
      for (size_t bits = first; bits; bits &= bits - 1) add(points, __builtin_ctzll(bits));
      for (size_t n = 0; n < count; ++n) {
        const Points tails = (points >= whole / 2 ? whole - points : -points) * 2 - 1;
        store(row + n * kReplicates + replicate,
              __builtin_convertvector(tails, Vector<T>) * T(0.5 / whole));
        add(points, 0);
        if (n == 1) add(points, 1);
      }
    }
    each_few<T, kChains>(count * kReplicates, [&](auto places) RG_INLINE {
      store(row, places, normal_quantile(load(row, places)));
    });
  }

  const rg::EstimateJob& job_;
  const size_t kept_;  // The first round is made once and kept, for this many dimensions.
  const Matrix<double> first_;
};

// The leading coordinates of z are shift + mixing x, for standard normal x.
struct Proposal {
  double shift[kLeading], mixing[kLeading][kLeading];
  double volume;  // the determinant of `mixing`
};

class Distribution {
 public:
  explicit Distribution(const Normals& normals) : normals_(normals) {}

  // Sets the width of the draws along each of k axes. Wide draws reach rare events along the first
  // axes. If the network bends equally along dozens of `axes`, they would reach none, and their
  // weights would only add noise. So the widening fades as `axes` grows.
  //
  // An `end` above 0 crowds the first axis near -end and end, where the ends of an interval lie.
  // Its coordinate is then kSlope x + kCube x^3 + (end - kShort) x / sqrt(kSoft^2 + x^2).
  void widen(size_t k, double axes, double end = 0) {
    const double part = at_most(at_least(2 - axes / 8, 0.0), 1.0);
    const bool as_before = kept_ && part == 1 && k == dimension && end == end_;
    dimension = k;
    leading = smaller(k, kLeading);
    has_proposal = false;
    proposal = {{}, {}, 1};
    other_volume_ = 1;
    end_ = end;
    widths_.reshape(1, k);
    const double all = 0.5 / root(k * root(double(k)));
    is_widened = part > 0;
    for (size_t j = 0; j < k; ++j) {
      const double extra = end && j == 0 ? 0 : all + 1 / double((j + 1) * (j + 1));
      const double width = widths_[0][j] = 1 + part * extra;
      if (j < leading) proposal.mixing[j][j] = width;
      (j < leading ? proposal.volume : other_volume_) *= width;
    }
    kept_ = part == 1;  // Most points then have the same first round.
    if (kept_ && !as_before) {
      for (size_t n = 0; n < kFirstRound / kTileDraws; ++n)
        make(n * kTileDraws, kTileDraws, first_round_[n]);
    }
  }

  // Returns how far the draws go along a vector of directions, from column `first` on, where their
  // normal score is `score`.
  Vector<double> reach(const Matrix<double>& directions, size_t first, double score) const {
    using V = Vector<double>;
    V mean{};
    V variance{};
    for (size_t j = 0; j < dimension; ++j) {
      V part = (j || !end_ ? widths_[0][j] : kCrowdedWidth) * load(directions[j] + first);
      if (has_proposal && j < leading) {
        mean += proposal.shift[j] * load(directions[j] + first);
        part = V{};
        for (size_t i = 0; i < leading; ++i)
          part += proposal.mixing[i][j] * load(directions[i] + first);
      }
      variance += part * part;
    }
    return mean + score * root(variance);
  }

  // Shapes z to a row for each dimension, and then one with the square roots of the weights.
  template <class T>
  void draw(size_t first, size_t count, Matrix<T>& z) const {
    if (!kept_ || has_proposal || first >= kFirstRound) return make(first, count, z);
    z.reshape(dimension + 1, count * kReplicates);
    for (size_t j = 0; j <= dimension; ++j) {
      convert(first_round_[first / kTileDraws][j] + first % kTileDraws * kReplicates,
              count * kReplicates, z[j]);
    }
  }

  size_t dimension = 0;
  size_t leading = 0;
  bool is_widened = true;
  bool has_proposal = false;
  Proposal proposal{};

 private:
  template <class T>
  void make(size_t first, size_t count, Matrix<T>& z) const {
    using V = Vector<T>;
    z.reshape(dimension + 1, count * kReplicates);
    for (size_t j = 0; j < dimension; ++j) normals_.draw(has_proposal, j, first, count, z[j]);
    const T scale = T(root(proposal.volume * other_volume_));
    for (size_t n = 0; n < count * kReplicates; n += kWidth<T>) {
      V x[kLeading] = {};
      V exponent{};
      V root_slope = splat<V>(1);
      for (size_t j = 0; j < leading; ++j) x[j] = load(z[j] + n);
      for (size_t j = 0; j < dimension; ++j) {
        const V before = load(z[j] + n);
        V after = T(widths_[0][j]) * before;
        if (has_proposal && j < leading) {
          after = splat<V>(T(proposal.shift[j]));
          for (size_t i = 0; i < kLeading; ++i) after += T(proposal.mixing[j][i]) * x[i];
        }
        if (end_ && j == 0) {
          const V square = before * before;
          const V inverse = T(1) / root(T(kSoft * kSoft) + square);
          const V push = T(end_ - kShort) * inverse;
          after = before * (T(kSlope) + T(kCube) * square + push);
          root_slope =
              root(T(kSlope) + T(3 * kCube) * square + T(kSoft * kSoft) * push * inverse * inverse);
        }
        exponent += (before - after) * (before + after);
        store(z[j] + n, after);
      }
      store(z[dimension] + n, scale * root_slope * decay(T(0.25) * exponent));
    }
  }

  static constexpr double kSlope = 0.2;
  static constexpr double kCube = 0.08;
  static constexpr double kSoft = 0.2;
  static constexpr double kShort = 0.15;
  // A crowded axis reaches as far as plain draws of this width.
  static constexpr double kCrowdedWidth = 1.5;

  const Normals& normals_;
  double end_ = 0;
  bool kept_ = false;
  Matrix<double> first_round_[kFirstRound / kTileDraws];
  Matrix<double> widths_;
  double other_volume_ = 1;
};

}  // namespace RG_TARGET
