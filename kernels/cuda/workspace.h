// A hidden layer in the device's memory, and what a block shares on the chip.
#pragma once

#include "block.h"

namespace RG_TARGET {

constexpr int kSide = 32;  // A tile has this many units along each side.

// A plane holds one value for each unit of each slot. Those of the activation follow these.
enum Plane { kMean, kSlope, kSd, kErrorScale, kOwnPlanes };

// The planes are interleaved in blocks of kWarp units. A warp then reads one plane in one access,
// and the next term of a unit's series lies at an offset that the compiler knows.
template <class T>
struct Layer {
  Index points, units;
  Index segments;  // A strip of tiles has this many segments, each with sums of its own.
  Index plane_count;
  T* planes;
  unsigned* live;  // a bit for each unit that needs pairs. Without it, all units take part

  RG_FN int words() const { return int(units + kWarp - 1) / kWarp; }
  RG_FN T* plane(int which) const { return planes + which * kWarp; }

  // Returns the index of a unit in any plane.
  RG_FN int place(int slot, int unit) const {
    const unsigned number = slot * int(units) + unit;
    return int(number / kWarp * kWarp * unsigned(plane_count) + number % kWarp);
  }

  // Returns one plane of a slot, as a function of the unit.
  RG_FN auto line(int which, int slot) const {
    return [=](int unit) { return plane(which)[place(slot, unit)]; };
  }
};

// A table of hinges, or else the fields of a `Mixture`.
template <class T>
struct CudaActivation {
  // These describe up to eight knots. They come with the launch, so nothing is uploaded.
  T hinges[32];
  Index knots, shape, logistic;
  double width, height, base;
};

// Calls visit(place) for each thread's place that is not negative. The places queue up, so that a
// few of them fill one warp. All threads must call this.
template <class Visit>
RG_FN void each_compacted(int place, Visit visit) {
  __shared__ int queue[kThreads];
  __shared__ int queued;
  if (threadIdx.x == 0) queued = 0;
  __syncthreads();
  if (place >= 0) queue[atomicAdd(&queued, 1)] = place;
  __syncthreads();
  const int own = int(threadIdx.x) < queued ? queue[threadIdx.x] : -1;
  __syncthreads();
  if (own >= 0) visit(own);
}

// A thread takes the pairs of two rows and two columns, so that it uses each load twice.
constexpr int kPairs = 4;

// A patch is the pairs of one thread. This holds the places of their units in the planes.
struct Patch {
  int rows[2], columns[2];

  RG_FN int row(int pair) const { return rows[pair / 2]; }
  RG_FN int column(int pair) const { return columns[pair % 2]; }
};

// Walks down the columns of two matrices that belong to the rows and to the columns of a patch.
template <class T>
struct Operands {
  const T *rows[2], *columns[2];

  RG_FN T product(int pair) const { return *rows[pair / 2] * *columns[pair % 2]; }

  RG_FN void advance(Index left_step, Index right_step) {
    for (int n = 0; n < 2; ++n) {
      rows[n] += left_step;
      columns[n] += right_step;
    }
  }
};

// Adds left^T right on a patch to `sums`, for `length` rows of the two from the row `first` on.
template <class T, class U>
RG_FN void add_products(const Patch& units, const BatchView<U>& left, int left_slot,
                        const BatchView<U>& right, int right_slot, int first, int length,
                        T (&sums)[kPairs]) {
  Operands<T> x;
  for (int n = 0; n < 2; ++n) {
    x.rows[n] = &left(left_slot, first, units.rows[n]);
    x.columns[n] = &right(right_slot, first, units.columns[n]);
  }
#pragma unroll 8
  for (int k = length; k > 0; --k, x.advance(left.row_step, right.row_step)) {
    for (int pair = 0; pair < kPairs; ++pair) sums[pair] += x.product(pair);
  }
}

// What a block holds of one tile.
template <class T>
struct Shared {
  T values[(2 * kPairs + 1) * kThreads];
  int units[2 * kSide];  // the numbers in the layer of the tile's rows, and then of its columns

  // The queue of pairs that no series reaches.
  int queued;
  T arguments[kPairs * kThreads];
  int rows[kPairs * kThreads], columns[kPairs * kThreads];  // places in the planes
  short targets[kPairs * kThreads];                         // places in `values`
};

// A thread's pairs in a tile.
template <class T>
struct TilePatch {
  Patch places;         // the places of the pairs' units in the planes
  int targets[kPairs];  // each pair's place in Shared::values, or -1 if it is left out
  T cov[kPairs];        // 0 for a pair that is left out
  bool is_idle;         // whether the thread has no pairs, so that its places are not valid
};

// What a series gives for a thread's pairs.
template <class T>
struct SeriesResults {
  bool is_hard[kPairs];  // whether a pair is beyond the series
  T values[kPairs];      // the residual over sigma_i sigma_j, or the argument of a hard pair
};

// Adds weight sigma_i sigma_j times each residual to the tile. That of a hard pair is
// evaluate(row, column, argument). The hard pairs of the whole block queue up, so that they fill
// whole warps. No value depends on its place in the queue. All threads must call this.
template <class T, class Evaluate>
RG_FN void add_to_tile(Shared<T>& shared, const Layer<T>& layer, const TilePatch<T>& patch,
                       const SeriesResults<T>& series, T weight, Evaluate evaluate) {
  const T* const sd = layer.plane(kSd);
  const auto add = [&](int target, int row, int column, T value) {
    shared.values[target] += sd[row] * sd[column] * (weight * value);
  };
  if (threadIdx.x == 0) shared.queued = 0;
  __syncthreads();
  int count = 0;
  for (const bool is_hard : series.is_hard) count += is_hard;
  int next = count ? atomicAdd(&shared.queued, count) : 0;
  RG_UNROLL
  for (int pair = 0; pair < kPairs; ++pair) {
    const int row = patch.places.row(pair);
    const int column = patch.places.column(pair);
    if (series.is_hard[pair]) {
      shared.arguments[next] = series.values[pair];
      shared.rows[next] = row;
      shared.columns[next] = column;
      shared.targets[next++] = short(patch.targets[pair]);
    } else if (patch.targets[pair] >= 0) {
      add(patch.targets[pair], row, column, series.values[pair]);
    }
  }
  __syncthreads();
  RG_KEEP_LOOP
  for (int n = threadIdx.x; n < shared.queued; n += kThreads) {
    const T value = evaluate(shared.rows[n], shared.columns[n], shared.arguments[n]);
    add(shared.targets[n], shared.rows[n], shared.columns[n], value);
  }
  __syncthreads();
}

}  // namespace RG_TARGET
