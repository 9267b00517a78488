// The two stages that `network` and `moments` share: the units, and the pairs tile by tile.
//
// A family, Kinks or Smooth, has the mathematics. A job says where the moments of W come from and
// where those of X go:
//
//   input(entry)                         the mean and the variance of the unit entry.column
//   record(entry, unit)                  takes the moments of that unit
//   covariances(point, slot, units, cov) Sigma on a patch, given the numbers of its units
//   value(patch, pair, cov, residual)    what a pair leaves in the tile
//   finish(group, segment, tile, shared) takes the tile
#pragma once

#include "workspace.h"

#include "../units.h"

namespace RG_TARGET {

// A launch runs those whose bits are set. That of a small layer runs them all.
enum Stage { kSpread = 1, kUnits = 2, kTiles = 4, kOutputs = 8 };

template <class T>
struct Gaussian {
  T mean, variance;
};

// The pairs above the diagonal among `rows` units at each point of a group, or all pairs of `rows`
// and `columns` different units at one point.
struct Tile {
  bool diagonal;
  int rows, columns;

  RG_FN int column_unit(const int* units, int column) const {
    return units[diagonal ? column : kSide + column];
  }

  // In Shared::values. The odd stride keeps a column out of one bank.
  RG_FN int place(int member, int row, int column) const {
    return (member * rows + row) * (columns | 1) + column;
  }
};

// Calls visit(group, part) for this block's share of the work. A small layer keeps the slots of
// its block, so that its workspace has a fixed size and can stay in the cache.
template <class T, class Visit>
RG_FN void each_task(const Layer<T>& layer, Index parts, Visit visit) {
  const Index groups = (layer.points + layer.group - 1) / layer.group;
  for (Index task = blockIdx.x; task < groups * parts; task += gridDim.x) {
    const Index first = task % groups * layer.group;
    const int slot = int(layer.small() ? blockIdx.x * layer.group : first);
    visit(Group{first, slot, int(at_most(layer.points - first, layer.group))}, int(task / groups));
  }
}

// A part is kThreads units. Those that take part in pairs then queue up for their coefficients.
template <class T, class Family, class Job>
RG_FN void describe_units(const Job& job, const Family& family, Shared<T>& shared, Group group,
                          int part) {
  const Layer<T>& layer = job.layer;
  const int width = at_most(int(layer.units) - part * kThreads, kThreads);
  const bool active = int(threadIdx.x) < group.count * width;
  Entry entry = entry_of(group, 1, width, threadIdx.x);
  entry.column += part * kThreads;
  const int place = layer.place(entry.slot, entry.column);
  bool live = false;
  if (active) {
    const Gaussian<T> input = job.input(entry);
    const Unit<T> unit = family.describe(place, input.mean, input.variance, live);
    layer.plane(kMean)[place] = unit.mean;
    layer.plane(kSlope)[place] = unit.slope;
    layer.plane(kSd)[place] = unit.sd;
    if (sizeof(T) == 4 && Job::kFormed) layer.plane(kDoubt)[place] = family.doubt(input.mean, unit);
    job.record(entry, unit);
  }
  if (layer.live) {
    const unsigned bits = __ballot_sync(kAllLanes, live);
    if (active && threadIdx.x % kWarp == 0) {
      layer.live[entry.slot * layer.words() + entry.column / kWarp] = bits;
    }
  } else {
    live = active;
  }
  const int position = join_queue(shared, live);
  if (live) shared.queued_rows[position] = place;
  __syncthreads();
  if (int(threadIdx.x) < shared.queued) family.prepare(shared.queued_rows[threadIdx.x]);
  __syncthreads();
}

// The units of a point that take part in pairs, by their rank. Ranks are asked for in order.
class LiveUnits {
 public:
  template <class T>
  RG_FN LiveUnits(const Layer<T>& layer, int slot)
      : count(layer.live ? 0 : int(layer.units)),
        bits_(layer.live ? layer.live + slot * layer.words() : nullptr) {
    for (int word = 0; bits_ && word < layer.words(); ++word) count += __popc(bits_[word]);
  }

  RG_FN int find(int rank) {
    if (!bits_) return rank;
    while (passed_ + __popc(bits_[word_]) <= rank) passed_ += __popc(bits_[word_++]);
    unsigned bits = bits_[word_];
    for (int n = passed_; n < rank; ++n) bits &= bits - 1;
    return word_ * kWarp + __ffs(bits) - 1;
  }

  int count;

 private:
  const unsigned* const bits_;
  int word_ = 0, passed_ = 0;
};

// This thread's rows and columns in the tile, and the point of the group that they belong to.
RG_FN Patch deal(Tile tile, int& member) {
  if (!tile.diagonal) {
    const int row = 2 * (threadIdx.x / (kSide / 2)), column = threadIdx.x % (kSide / 2);
    member = 0;
    return {{row, row + 1}, {column, column + kSide / 2}};
  }
  // Rows a and side - 1 - a of the triangle of patches hold side + 1 together.
  const int side = (tile.rows + 1) / 2, patches = side * (side + 1) / 2;
  const int number = threadIdx.x % patches, a = number / (side + 1), b = number % (side + 1);
  const int row = 2 * (b < side - a ? a : side - 1 - a);
  const int column = 2 * (b < side - a ? a + b : b - 1);
  member = threadIdx.x / patches;
  return {{row, row + 1}, {column, column + 1}};
}

// Fills Shared::values. Beyond the edge of the tile a patch repeats the last unit.
template <class T, class Family, class Job>
RG_FN void fill_tile(const Job& job, const Family& family, Shared<T>& shared, Group group,
                     Tile tile) {
  const Layer<T>& layer = job.layer;
  int member;
  const Patch local = deal(tile, member);
  const bool idle = member >= group.count || local.columns[0] >= tile.columns;
  const auto wanted = [&](int pair) {
    return !idle && local.column(pair) < tile.columns &&
           (!tile.diagonal || local.row(pair) < local.column(pair));
  };
  const int slot = group.first_slot + member;
  Patch units, patch;
  for (int n = 0; n < 2; ++n) {
    units.rows[n] = shared.units[at_most(local.rows[n], tile.rows - 1)];
    units.columns[n] = tile.column_unit(shared.units, at_most(local.columns[n], tile.columns - 1));
    patch.rows[n] = layer.place(slot, units.rows[n]);
    patch.columns[n] = layer.place(slot, units.columns[n]);
  }
  T cov[kPairs] = {}, values[kPairs];
  if (!idle) job.covariances(group.first_point + member, slot, units, cov);
  for (int pair = 0; pair < kPairs; ++pair) cov[pair] = wanted(pair) ? cov[pair] : 0;
  family.residuals(shared, patch, idle, cov, Job::kFormed, values);
  __syncthreads();
  for (int pair = 0; pair < kPairs; ++pair) {
    if (!wanted(pair)) continue;
    shared.values[tile.place(member, local.row(pair), local.column(pair))] =
        job.value(patch, pair, cov[pair], values[pair]);
  }
  __syncthreads();
}

// A part is a segment of a strip of the upper triangle: every so many of its tiles, left to right.
template <class T, class Family, class Job>
RG_FN void sweep_tiles(const Job& job, const Family& family, Shared<T>& shared, Group group,
                       int part) {
  const int segments = int(job.layer.segments), segment = part % segments;
  const int top = part / segments * kSide, thread = threadIdx.x;
  LiveUnits live(job.layer, group.first_slot);
  for (int left = top + segment * kSide; left < live.count; left += segments * kSide) {
    const int rank = thread < kSide ? top + thread : left + thread - kSide;
    if (thread < 2 * kSide && rank < live.count) shared.units[thread] = live.find(rank);
    __syncthreads();
    const Tile tile{left == top, at_most(live.count - top, kSide),
                    at_most(live.count - left, kSide)};
    fill_tile(job, family, shared, group, tile);
    job.finish(group, segment, tile, shared);
    __syncthreads();
  }
}

}  // namespace RG_TARGET
