// The two stages that `network` and `moments` share: the units, and the pairs tile by tile.
//
// A family, CudaKinks or CudaSmooth, has the mathematics. A job says where the moments of W come
// from and where those of X go:
//
//   input(entry)                         the mean and the variance of the unit entry.column
//   record(entry, unit)                  takes the moments of that unit
//   covariances(point, slot, units, cov) Sigma on a patch, given the numbers of its units
//   linear_part(row, column, cov)        what the tile holds of a pair beside its residual
//   finish(group, segment, tile, shared) takes the tile
#pragma once

#include "workspace.h"

#include "../units.h"

namespace RG_TARGET {

template <class T>
struct Gaussian {
  T mean, variance;
};

// Some entries of a line, whose numbers are listed.
template <class T>
struct GatheredLine {
  Line<T> line;
  const int* numbers;

  RG_FN T operator()(int n) const { return line(numbers[n]); }
};

// The pairs above the diagonal among `rows` units at each point of a group, or all pairs of `rows`
// and `columns` different units at one point.
struct Tile {
  bool diagonal;
  int rows, columns;

  RG_FN int column_unit(const int* units, int column) const {
    return units[diagonal ? column : kSide + column];
  }

  // Returns the entries of a line that belong to the units of the columns.
  template <class T>
  RG_FN GatheredLine<T> of_columns(Line<T> line, const int* units) const {
    return {line, units + (diagonal ? 0 : kSide)};
  }

  // Returns a pair's index in Shared::values. The odd stride keeps a column out of one bank.
  RG_FN int place(int member, int row, int column) const {
    return (member * rows + row) * (columns | 1) + column;
  }
};

// How the blocks of one launch share its work. No result depends on that.
struct LaunchSchedule {
  Index group;       // points that a block takes at once
  Index parts;       // blocks that share a group
  Index first_slot;  // the slot of the first point
};

// Calls visit(group, part) for this block's share of this many points.
template <class Visit>
RG_FN void each_task(Index points, LaunchSchedule schedule, Visit visit) {
  const Index groups = (points + schedule.group - 1) / schedule.group;
  for (Index task = blockIdx.x; task < groups * schedule.parts; task += gridDim.x) {
    const Index first = task / schedule.parts * schedule.group;
    const int count = int(at_most(points - first, schedule.group));
    visit(Group{first, int(schedule.first_slot + first), count}, int(task % schedule.parts));
  }
}

// Fills the planes of a part, which has at most kThreads units in the whole group.
template <class Family, class Job>
RG_FN void describe_units(const Job& job, const Family& family, Group group, int part) {
  const auto& layer = job.layer;
  const int first = part * kThreads;
  // Where live units are recorded, a warp takes the units of one word.
  const int end = layer.live ? layer.words() * kWarp : int(layer.units);
  int paired_place = -1;  // the place of this thread's unit, if that takes part in pairs
  each_entry(group, 1, at_most(end - first, kThreads), [&](Entry entry) {
    entry.column += first;
    bool live = false;
    if (entry.column < layer.units) {
      const int place = layer.place(entry.slot, entry.column);
      const auto input = job.input(entry);
      const auto unit = family.describe(place, input.mean, input.variance, live);
      layer.plane(kMean)[place] = unit.mean;
      layer.plane(kSlope)[place] = unit.slope;
      layer.plane(kSd)[place] = unit.sd;
      if (sizeof(unit.sd) == 4 && Job::kFormed) {
        layer.plane(kErrorScale)[place] = family.error_scale(input.mean, unit);
      }
      job.record(entry, unit);
      if (live || !layer.live) paired_place = place;
    }
    if (!layer.live) return;
    const unsigned bits = __ballot_sync(kAllLanes, live);
    if (threadIdx.x % kWarp == 0) {
      layer.live[entry.slot * layer.words() + entry.column / kWarp] = bits;
    }
  });
  family.prepare_pairs(paired_place);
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
    // Find the set bit number rank - passed_ of this word, by bisection.
    const unsigned bits = bits_[word_];
    int bit = 0;
    for (int step = kWarp / 2; step; step /= 2) {
      if (__popc(bits << (kWarp - bit - step)) <= rank - passed_) bit += step;
    }
    return word_ * kWarp + bit;
  }

  int count;

 private:
  const unsigned* const bits_;
  int word_ = 0;
  int passed_ = 0;
};

// This thread's rows and columns in the tile, and the point of the group that they belong to.
RG_FN Patch deal(Tile tile, int& member) {
  if (!tile.diagonal) {
    const int row = 2 * (threadIdx.x / (kSide / 2));
    const int column = threadIdx.x % (kSide / 2);
    member = 0;
    return {{row, row + 1}, {column, column + kSide / 2}};
  }
  // We fold the triangle of patches into a rectangle: its rows a and side - 1 - a hold side + 1
  // patches together.
  const int side = (tile.rows + 1) / 2;
  const int patches = side * (side + 1) / 2;
  const int number = threadIdx.x % patches;
  const int a = number / (side + 1);
  const int b = number % (side + 1);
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
  TilePatch<T> patch{};
  patch.is_idle = member >= group.count || local.columns[0] >= tile.columns;
  const int slot = group.first_slot + member;
  Patch units;
  for (int n = 0; n < 2; ++n) {
    units.rows[n] = shared.units[at_most(local.rows[n], tile.rows - 1)];
    units.columns[n] = tile.column_unit(shared.units, at_most(local.columns[n], tile.columns - 1));
    patch.places.rows[n] = layer.place(slot, units.rows[n]);
    patch.places.columns[n] = layer.place(slot, units.columns[n]);
  }
  if (!patch.is_idle) job.covariances(group.first_point + member, slot, units, patch.cov);
  RG_UNROLL
  for (int pair = 0; pair < kPairs; ++pair) {
    const int row = local.row(pair);
    const int column = local.column(pair);
    if (patch.is_idle || column >= tile.columns || (tile.diagonal && row >= column)) {
      patch.targets[pair] = -1;
      patch.cov[pair] = 0;
      continue;
    }
    patch.targets[pair] = tile.place(member, row, column);
    shared.values[patch.targets[pair]] =
        job.linear_part(patch.places.row(pair), patch.places.column(pair), patch.cov[pair]);
  }
  family.add_residuals(shared, patch, Job::kFormed);
}

// Computes one segment of a strip of the upper triangle. The strip's tiles are dealt out to its
// segments in turn.
template <class T, class Family, class Job>
RG_FN void sweep_segment(const Job& job, const Family& family, Shared<T>& shared, Group group,
                         LiveUnits live, int top, int segment) {
  const int thread = threadIdx.x;
  const int step = int(job.layer.segments) * kSide;
  for (int left = top + segment * kSide; left < live.count; left += step) {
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

// The segments that hold any tile are dealt out to the parts in turn. A group has several points
// only if the layer is one tile.
template <class T, template <class> class Family, class Job>
RG_FN void sweep_triangle(const Job& job, const Family<T>& family, Group group, int part,
                          int parts) {
  __shared__ Shared<T> shared;
  const LiveUnits live(job.layer, group.first_slot);
  int segment = part;
  for (int top = 0; top < live.count; top += kSide) {
    const int segments = at_most((live.count - top + kSide - 1) / kSide, int(job.layer.segments));
    for (; segment < segments; segment += parts) {
      sweep_segment(job, family, shared, group, live, top, segment);
    }
    segment -= segments;
  }
}

}  // namespace RG_TARGET
