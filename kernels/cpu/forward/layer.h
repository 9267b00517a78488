// What moments.h and network.h share with each family of activations.
//
// A family is a class, Kinks or SmoothUnits, that holds what the pairs of one point need:
//
//   Family(activation, p)
//   describe(units)          fills `units` from their means and variances
//   choose(units, chosen)    lists the units that need pairs, and returns their number
//   prepare(units, count, moved)  readies the first `count` of `units` for their pairs
//   describe_all(units)      describes and prepares them all
//   Family::Worker(p)        one thread's scratch, whose `evaluate` is described below
#pragma once

#include "../base/workspace.h"

#include "../../units.h"

namespace RG_TARGET {

// A value of each kind for each unit, padded to a whole group.
template <class T>
class UnitRows {
 public:
  explicit UnitRows(size_t count) : count(count), rows_(7, count) {}

  RG_FN void set(size_t j, const Unit<Vector<T>>& unit) const {
    store(mean + j, unit.mean);
    store(slope + j, unit.slope);
    store(residual + j, unit.residual);
    store(variance + j, unit.variance);
    store(sd + j, unit.sd);
  }

  template <int N>
  RG_FN void set(Interleaved<size_t, N> places, const Unit<Interleaved<Vector<T>, N>>& x) const {
    for (int n = 0; n < N; ++n) {
      set(places[n], {x.mean[n], x.slope[n], x.residual[n], x.variance[n], x.sd[n]});
    }
  }

  const size_t count;

 private:
  const Matrix<T> rows_;

 public:
  T* const mu = rows_[0];
  T* const variance = rows_[1];
  T* const mean = rows_[2];
  T* const slope = rows_[3];
  T* const residual = rows_[4];
  T* const sd = rows_[5];
  T* const error_scale = rows_[6];  // see precision.h
};

// A worker's `evaluate` sets `result` to the residual covariance over sigma_i sigma_j, or to 0 on
// and below the diagonal of the matrix. `sigma` points at the block's first covariance, and
// `formed` says that it comes from a product, so that it cannot tell |rho| near 1 from 1.
template <class T>
struct BlockScratch {
  // A tile has this many rows, and is one vector wide.
  static constexpr int kRows = RG_BYTES == 64 ? 8 : 4;

  explicit BlockScratch(size_t units)
      : cov(side(units), side(units)), result(side(units), side(units)) {}

  static size_t side(size_t units) { return smaller(kBlock, padded<T>(units)); }

  // rho on the tile at (i, j) of a block, with 0 on and below the diagonal of the matrix. Returns
  // the largest |rho| in each lane, which is never NaN.
  static RG_FN Vector<T> correlations(Block block, size_t i, size_t j, const T* sigma,
                                      size_t stride, const T* row_inverses,
                                      const T* column_inverses, Vector<T> (&rho)[kRows]) {
    using V = Vector<T>;
    const size_t row = block.row + i;
    const size_t column = block.column + j;
    const V inverse = load(column_inverses + column);
    for (int r = 0; r < kRows; ++r) {
      rho[r] = load(sigma + r * stride) * row_inverses[row + r] * inverse;
    }
    if (row + kRows > column) {
      const V offsets = lane_numbers<T>() + T(int(j) - int(i));
      for (int r = 0; r < kRows; ++r) rho[r] = pick(offsets > T(r), rho[r], V{});
    }
    // NaN passes through at_least only as its first argument.
    V largest{};
    for (int r = 0; r < kRows; ++r) largest = at_least(largest, magnitude(rho[r]));
    return largest;
  }

  const Matrix<T> cov;  // scratch for the caller's block of Sigma
  const Matrix<T> result;
};

// The blocks over the upper triangle of `units` units that lie in one column of blocks.
template <class T, class Visit>
void each_block(size_t units, size_t panel, Visit visit) {
  const size_t size = padded<T>(units);
  const size_t column = panel * kBlock;
  for (size_t row = 0; row <= column; row += kBlock) {
    visit(Block{row, column, smaller(kBlock, size - row), smaller(kBlock, size - column)});
  }
}

// Visits the blocks of a column too, but gives up once the call has been interrupted.
template <class T, class Visit>
void each_block(size_t units, size_t panel, rg::Team& team, int worker, Visit visit) {
  each_block<T>(units, panel, [&](Block block) {
    if (panel == 0 || !team.stopped(worker)) visit(block);
  });
}

}  // namespace RG_TARGET
