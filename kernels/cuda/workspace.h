// A hidden layer in the device's memory, and what a block shares on the chip.
#pragma once

#include "block.h"

namespace RG_TARGET {

constexpr int kSide = 32;  // units along a tile. A layer of one tile is `small`.

// A plane holds one value for each unit of each slot. Those of the activation follow these.
enum Plane { kMean, kSlope, kSd, kDoubt, kOwnPlanes };

template <class T>
struct Layer {
  Index points, units;
  Index group;     // points that a block takes at once: 1, unless the layer is small
  Index segments;  // blocks that share a strip of tiles
  Index plane_size;
  T* planes;
  float* rounded;  // more planes, for what needs fewer digits
  unsigned* live;  // a bit for each unit that needs pairs. Without it, all units take part

  RG_FN bool small() const { return units <= kSide; }
  RG_FN int words() const { return int(units + kWarp - 1) / kWarp; }
  RG_FN int place(int slot, int unit) const { return slot * int(units) + unit; }
  RG_FN T* plane(int which) const { return planes + which * plane_size; }
};

// A table of hinges, or else the fields of a `Mixture`.
template <class T>
struct Activation {
  T hinges[32];  // of up to eight knots. They come with the launch, so nothing is uploaded
  Index knots, shape, logistic;
  double width, height, base;
};

// A thread takes the pairs of two rows and two columns, so that it uses each load twice.
constexpr int kPairs = 4;

// The places of their units in the planes.
struct Patch {
  int rows[2], columns[2];

  RG_FN int row(int pair) const { return rows[pair / 2]; }
  RG_FN int column(int pair) const { return columns[pair % 2]; }
};

// Walks down the columns of two matrices that belong to the rows and to the columns of a patch.
template <class T>
struct Operands {
  RG_FN Operands(const Patch& patch, const T* left, Index left_step, const T* right,
                 Index right_step)
      : rows{left + patch.rows[0] * left_step, left + patch.rows[1] * left_step},
        columns{right + patch.columns[0] * right_step, right + patch.columns[1] * right_step} {}

  RG_FN T product(int pair) const { return *rows[pair / 2] * *columns[pair % 2]; }

  RG_FN void advance(Index left_step, Index right_step) {
    for (int n = 0; n < 2; ++n) rows[n] += left_step, columns[n] += right_step;
  }

  const T *rows[2], *columns[2];
};

template <class T>
struct Shared {
  T values[(2 * kPairs + 1) * kThreads];  // those of the queue, and then those of the tile
  int queued_rows[kPairs * kThreads], queued_columns[kPairs * kThreads];
  int queued;
  int units[2 * kSide];  // the numbers in the layer of the tile's rows, and then of its columns
};

// Returns the first of `count` places in the queue, which it empties first. All threads call it.
template <class T>
RG_FN int join_queue(Shared<T>& shared, int count) {
  if (threadIdx.x == 0) shared.queued = 0;
  __syncthreads();
  return count ? atomicAdd(&shared.queued, count) : 0;
}

// Sets the value of each hard pair to evaluate(row, column, argument). The hard pairs of the whole
// block queue up, so that they fill whole warps. No value depends on its place in the queue.
template <class T, class Evaluate>
RG_FN void evaluate_hard(Shared<T>& shared, const Patch& patch, const bool (&hard)[kPairs],
                         const T (&arguments)[kPairs], T (&values)[kPairs], Evaluate evaluate) {
  const int first = join_queue(shared, hard[0] + hard[1] + hard[2] + hard[3]);
  for (int pair = 0, n = first; pair < kPairs; n += hard[pair++]) {
    if (!hard[pair]) continue;
    shared.queued_rows[n] = patch.row(pair);
    shared.queued_columns[n] = patch.column(pair);
    shared.values[n] = arguments[pair];
  }
  __syncthreads();
  for (int n = threadIdx.x; n < shared.queued; n += kThreads) {
    shared.values[n] = evaluate(shared.queued_rows[n], shared.queued_columns[n], shared.values[n]);
  }
  __syncthreads();
  for (int pair = 0, n = first; pair < kPairs; n += hard[pair++]) {
    if (hard[pair]) values[pair] = shared.values[n];
  }
}

}  // namespace RG_TARGET
