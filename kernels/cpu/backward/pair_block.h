// The pairs that the backward pass takes at a time, with a point in each lane.
#pragma once

#include "../lanes/lanes.h"

namespace RG_TARGET {

constexpr size_t kBlockSide = 24;     // units along a side of a block, at most
constexpr size_t kStripColumns = 12;  // A family takes this many columns of a block at a time.

// Two lists of units. A matrix over a block is indexed [column][row].
struct PairBlock {
  const size_t *rows, *columns;
  size_t row_count, column_count;

  // The two lists are the same. Only the pairs whose row comes before their column then count.
  bool is_diagonal() const { return rows == columns; }

  RG_FN size_t rows_of(size_t column) const { return is_diagonal() ? column : row_count; }
};

// Calls visit(block, top, left) for the blocks over all pairs of a list of units, where the last
// two are places in the list. It gives up once the call has been interrupted.
template <class Visit>
void each_pair_block(const size_t* units, size_t count, const Runner& runner, Visit visit) {
  for (size_t left = 0; left < count && count > 1; left += kBlockSide) {
    for (size_t top = 0; top <= left; top += kBlockSide) {
      if (left && runner.team.stopped(runner.worker)) return;
      visit(PairBlock{units + top, units + left, smaller(kBlockSide, count - top),
                      smaller(kBlockSide, count - left)},
            top, left);
    }
  }
}

// Some columns of a block, and Sigma on that block.
template <class T>
struct PairStrip {
  const PairBlock& block;
  size_t first, last;  // The last is left out.
  const LaneMatrix<T>& cov;
};

}  // namespace RG_TARGET
