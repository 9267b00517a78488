// The residual covariance between the outputs of two evaluations of one hidden layer, as in
// _core/exact/between.py. _engines/cuda/evaluations.py builds `joint` and Sobol indices on it.
//
// An evaluation has a slot, with two factors. Their rows are the components of its errors, and come
// in blocks of `width`. Unit i of the evaluation s and unit j of the evaluation t have the
// covariance
//
//   sum over the blocks e of link_e(s, t) sum over k in e of left_s(k, i) right_t(k, j).
//
// A couple is two evaluations. One block sums all of its pairs, so that sum has a fixed order.
#pragma once

#include "layer.h"

namespace RG_TARGET {

// Which couples a launch takes. Couple (g, s, t) has the slots g * group_step + s and
// g * group_step + first_column + t * column_step.
struct Couples {
  Index rows, columns;
  Index group_step, first_column, column_step;
  Index is_upper;  // Whether only the couples with s < t count. The others then give 0.
  // Whether both evaluations are the same one. The pair of a unit with itself is then left out.
  Index is_same;
};

template <class T>
struct CudaBetweenJob {
  static constexpr bool kFormed = true;

  Layer<T> layer;  // Its `points` are the evaluations to describe, or the couples to sum.
  CudaActivation<T> activation;
  Index inputs, outputs, components;
  BatchView<const T> a, c, b, input_mean;
  BatchView<const T> left, right;      // by slot
  BatchView<T> mean, slope, residual;  // of each unit, by slot

  Couples couples;
  Index width;
  // The link is 0 before `first_component_block`, and then 1 up to `first_linked`.
  Index first_component_block, first_linked;
  // the links, indexed by the block from `first_linked` on, by s and by t
  BatchView<const T> links;
  T* result;            // to which each couple adds its q by q matrix
  Index steps[5];       // of g, s, the output of s, t and the output of t
  Index only_diagonal;  // whether the two outputs are always the same

  RG_FN Gaussian<T> input(Entry at) const {
    const int j = at.column;
    T mu = 0;
    T variance = 0;
    RG_KEEP_LOOP
    for (int k = 0; k < int(inputs); ++k) mu += input_mean(at.point, k) * a(0, k, j);
    RG_KEEP_LOOP
    for (int k = 0; k < int(components); ++k)
      variance += left(at.slot, k, j) * right(at.slot, k, j);
    return {mu + c(0, j), variance};
  }

  RG_FN void record(Entry at, const Unit<T>& unit) const {
    mean(at.slot, at.column) = unit.mean;
    slope(at.slot, at.column) = unit.slope;
    residual(at.slot, at.column) = unit.residual;
  }

  // Sums the pairs of some couples. The "points" of the group are the numbers of those couples.
  // There are several only if the layer is one tile.
  template <class Family>
  RG_FN void sum_pairs(const Family& family, Group numbers, int, int) const {
    __shared__ Shared<T> shared;
    const Group group{numbers.first_point, 0, numbers.count};
    const Couple leader = couple(group.first_point);
    const Couple last = couple(group.first_point + group.count - 1);
    if (leader.row_slot == last.row_slot && !last.counts) return;
    LiveUnits rows(layer, leader.row_slot);
    const LiveUnits all_columns(layer, leader.column_slot);
    for (int top = 0; top < rows.count; top += kSide) {
      LiveUnits columns = all_columns;
      for (int start = 0; start < columns.count; start += kSide) {
        const int thread = threadIdx.x;
        const Tile tile{false, at_most(rows.count - top, kSide),
                        at_most(columns.count - start, kSide)};
        if (thread < tile.rows) shared.units[thread] = rows.find(top + thread);
        if (thread < tile.columns) shared.units[kSide + thread] = columns.find(start + thread);
        __syncthreads();
        fill(family, shared, group, tile);
        add_tile(shared, group, tile);
      }
    }
  }

 private:
  struct Couple {
    int s, t, row_slot, column_slot;
    bool counts;
    T* result;
  };

  RG_FN Couple couple(Index number) const {
    const Index line = number / couples.columns;
    const Index g = line / couples.rows;
    const int s = int(line - g * couples.rows);
    const int t = int(number - line * couples.columns);
    const Index first = g * couples.group_step;
    return {s,
            t,
            int(first + s),
            int(first + couples.first_column + t * couples.column_step),
            !couples.is_upper || s < t,
            result + g * steps[0] + s * steps[1] + t * steps[3]};
  }

  RG_FN void covariances(const Couple& own, const Patch& units, T (&sums)[kPairs]) const {
    for (int run = int(first_component_block); run * width < components; ++run) {
      const T link = run < first_linked ? 1 : links(run - first_linked, own.s, own.t);
      if (link == 0) continue;
      T parts[kPairs] = {};
      add_products(units, left, own.row_slot, right, own.column_slot, run * int(width), int(width),
                   parts);
      for (int pair = 0; pair < kPairs; ++pair) sums[pair] += link * parts[pair];
    }
  }

  // Fills Shared::values. A thread takes two rows and two columns of one couple.
  template <class Family>
  RG_FN void fill(const Family& family, Shared<T>& shared, Group group, Tile tile) const {
    const int height = (tile.rows + 1) / 2;
    const int length = (tile.columns + 1) / 2;
    const Entry at = entry_of(group, height, length, threadIdx.x);
    const Couple own = couple(at.point);
    const Patch local{{at.row, at.row + height}, {at.column, at.column + length}};
    TilePatch<T> patch{};
    patch.is_idle = at.slot >= group.count || !own.counts;
    Patch units;
    for (int n = 0; n < 2; ++n) {
      units.rows[n] = shared.units[at_most(local.rows[n], tile.rows - 1)];
      units.columns[n] = shared.units[kSide + at_most(local.columns[n], tile.columns - 1)];
      patch.places.rows[n] = layer.place(own.row_slot, units.rows[n]);
      patch.places.columns[n] = layer.place(own.column_slot, units.columns[n]);
    }
    if (!patch.is_idle) covariances(own, units, patch.cov);
    RG_UNROLL
    for (int pair = 0; pair < kPairs; ++pair) {
      const int row = local.row(pair);
      const int column = local.column(pair);
      const int target = tile.place(at.slot, row, column);
      const bool is_inside = at.slot < group.count && row < tile.rows && column < tile.columns;
      const bool is_one_unit = couples.is_same && units.row(pair) == units.column(pair);
      const bool counts = is_inside && own.counts && !is_one_unit;
      if (is_inside) shared.values[target] = 0;
      patch.targets[pair] = counts ? target : -1;
      if (!counts) patch.cov[pair] = 0;
    }
    family.add_residuals(shared, patch, kFormed);
  }

  // Adds B^T values B to the results, a column at a time.
  RG_FN void add_tile(Shared<T>& shared, Group group, Tile tile) const {
    T* const products = shared.values + tile.place(group.count, 0, 0);
    RG_KEEP_LOOP
    for (int y = 0; y < int(outputs); ++y) {
      each_dot<T>(
          group, 1, tile.rows, tile.columns,
          [&](Entry at) { return Line<T>{shared.values + tile.place(at.slot, at.column, 0), 1}; },
          [&](Entry) { return tile.of_columns(b.column(0, y), shared.units); },
          [&](Entry at, T sum) { products[at.slot * tile.rows + at.column] = sum; });
      __syncthreads();
      const auto output = [&](Entry at) { return only_diagonal ? y : at.column; };
      each_dot<T>(
          group, 1, only_diagonal ? 1 : int(outputs), tile.rows,
          [&](Entry at) { return Line<T>{products + at.slot * tile.rows, 1}; },
          [&](Entry at) { return GatheredLine<T>{b.column(0, output(at)), shared.units}; },
          [&](Entry at, T sum) {
            couple(at.point).result[output(at) * steps[2] + y * steps[4]] += sum;
          });
      __syncthreads();
    }
  }
};

}  // namespace RG_TARGET
