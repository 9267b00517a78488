// The gradients by the means and the variances of a hidden layer, with a point in each lane.
//
// Gamma = D Sigma D + P. A driver gives the cotangents of gamma, of D and of each entry of P, and
// takes care of D Sigma D itself. It calls `describe`, then `add_block` for its pairs, and last
// `finish_unit` for each unit.
#pragma once

#include "kink_slopes.h"
#include "smooth_slopes.h"

namespace RG_TARGET {

template <class T, class Family>
class HiddenGradient {
  using V = Vector<T>;

 public:
  HiddenGradient(const rg::Activation<T>& f, size_t p, bool formed)
      : units(p * kWidth<T>),
        cov(side(p), side(p)),
        weight(side(p), side(p)),
        value(side(p), side(p)),
        by_cov(side(p), side(p)),
        family_(f, units, formed),
        sums_(1, p) {}

  // Finds the moments of the units, whose means and variances must be set.
  void describe() {
    family_.describe();
    for (size_t j = 0; j < units.count / kWidth<T>; ++j) sums_[0][j] = PairSums<V>{};
  }

  static RG_FN V of(const T* row, size_t j) { return load(row + j * kWidth<T>); }

  RG_FN bool has_pairs(size_t j) const { return family_.has_pairs(j); }

  // Adds one block of pairs. It reads `cov` and `weight`, and sets `value` and `by_cov`. On a
  // diagonal block the last two are symmetric, with a diagonal of 0.
  void add_block(const PairBlock& block) {
    for (size_t first = 0; first < block.column_count; first += kStripColumns) {
      const PairStrip<T> strip{block, first, smaller(block.column_count, first + kStripColumns),
                               cov};
      bool is_first = true;
      family_.evaluate(strip, [&](T factor, auto slopes) {
        add_strip(strip, factor, is_first, slopes);
        is_first = false;
      });
    }
    for (size_t c = 0; c < block.column_count && block.is_diagonal(); ++c) {
      value[c][c] = by_cov[c][c] = V{};
      for (size_t r = 0; r < c; ++r) {
        value[r][c] = value[c][r];
        by_cov[r][c] = by_cov[c][r];
      }
    }
  }

  RG_FN UnitGradient<V> finish_unit(size_t j, const UnitCotangents<V>& by) const {
    return unit_gradient(family_.unit(j), of(units.sd, j), of(units.slope, j), by, sums_[0][j]);
  }

  const UnitRows<T> units;

  // These matrices describe the current block. `cov` is Sigma, `weight` is the cotangent of P_ij
  // and of P_ji, `value` is P, and `by_cov` is the cotangent that P gives to Sigma_ij.
  const LaneMatrix<T> cov, weight, value, by_cov;

 private:
  static size_t side(size_t p) { return smaller(p, kBlockSide); }

  template <class Slopes>
  RG_LARGE_FN void add_strip(const PairStrip<T>& strip, T factor, bool is_first, Slopes slopes) {
    const PairBlock block = strip.block;
    PairSums<V>* const sums = sums_[0];
    const T* const sds = units.sd;
    for (size_t c = strip.first; c < strip.last; ++c) {
      const size_t j = block.columns[c];
      const V sd_j = of(sds, j);
      V* const weights = weight[c];
      V* const values = value[c];
      V* const by_covs = by_cov[c];
      PairSums<V> column = sums[j];
      for (size_t r = 0, count = block.rows_of(c); r < count; ++r) {
        const size_t i = block.rows[r];
        const auto pair = slopes(r, c);
        const V own = factor * weights[r];
        const V sd_i = of(sds, i);
        sums[i].add(own * sd_j, pair.by_h, pair.by_hh);
        column.add(own * sd_i, pair.by_k, pair.by_kk);
        const V residual = factor * sd_j * sd_i * pair.value;
        values[r] = is_first ? residual : values[r] + residual;
        by_covs[r] = is_first ? own * pair.by_rho : by_covs[r] + own * pair.by_rho;
      }
      sums[j] = column;
    }
  }

  Family family_;
  const Matrix<PairSums<V>> sums_;
};

}  // namespace RG_TARGET
