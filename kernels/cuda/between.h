// The residual covariance between the outputs of two evaluations of one hidden layer, as in
// _core/exact/between.py. _engines/cuda/evaluations.py builds `joint` and Sobol indices on it.
//
// An evaluation has a slot, with two factors. Their rows are the components of its errors, and come
// in runs of `width`. Unit i of the evaluation s and unit j of the evaluation t have the covariance
//
//   sum over the runs e of link_e(s, t) sum over k in e of left_s(k, i) right_t(k, j).
//
// A couple is two evaluations. One block sums all of its pairs, so that sum has a fixed order.
#pragma once

#include "layer.h"

namespace RG_TARGET {

// Which couples a launch takes. Couple (g, s, t) has the slots g * group_step + s and
// g * group_step + first_column + t * column_step.
struct Couples {
  Index groups, rows, columns;
  Index group_step, first_column, column_step;
  Index is_upper;  // whether only those with s < t count. The others then give 0
  Index is_same;   // whether the two are one. The pair of a unit with itself is then left out
};

template <class T>
struct BetweenJob {
  static constexpr bool kFormed = true;

  Layer<T> layer;  // `points` counts the evaluations whose units are to be described.
  Activation<T> activation;
  Index inputs, outputs, components;
  View<const T> a, c, b, input_mean;
  View<const T> left, right;  // by slot
  View<T> residual;           // of each unit, by slot
  Index first_slot;           // for the units that are to be described

  Couples couples;
  Index width;
  Index first_run, first_linked;  // The link is 0 before the one, and then 1 up to the other.
  View<const T> links;            // by run from `first_linked` on, by s and by t
  T* result;                      // to which each couple adds its q by q matrix
  Index steps[5];                 // of g, s, the output of s, t and the output of t
  Index only_diagonal;            // whether the two outputs are always the same

  RG_FN Gaussian<T> input(Entry at) const {
    const int j = at.column;
    T mean = 0, variance = 0;
    RG_KEEP_LOOP
    for (int k = 0; k < int(inputs); ++k) mean += input_mean(at.point, k) * a(0, k, j);
    RG_KEEP_LOOP
    for (int k = 0; k < int(components); ++k)
      variance += left(at.slot, k, j) * right(at.slot, k, j);
    return {mean + c(0, j), variance};
  }

  RG_FN void record(Entry at, const Unit<T>& unit) const {
    residual(at.slot, at.column) = unit.residual;
  }

  template <class Family>
  RG_FN void describe(const Family& family, Shared<T>& shared) const {
    const Index parts = (layer.units + kThreads - 1) / kThreads;
    const Index size = layer.small() ? kThreads / layer.units : 1;
    for (Index task = blockIdx.x; task / parts * size < layer.points; task += gridDim.x) {
      const Index first = task / parts * size;
      const Group group{first, int(first_slot + first), int(at_most(layer.points - first, size))};
      describe_units(*this, family, shared, group, int(task % parts));
    }
  }

  // A block takes `layer.group` couples at a time. Their numbers stand in for the points of a
  // group.
  template <class Family>
  RG_FN void sum_couples(const Family& family, Shared<T>& shared) const {
    const Index count = couples.groups * couples.rows * couples.columns;
    for (Index first = blockIdx.x * layer.group; first < count; first += gridDim.x * layer.group) {
      const Group group{first, 0, int(at_most(count - first, layer.group))};
      const Couple leader = couple(first), last = couple(first + group.count - 1);
      if (leader.row_slot == last.row_slot && !last.counts) continue;
      LiveUnits rows(layer, leader.row_slot);
      for (int top = 0; top < rows.count; top += kSide) {
        LiveUnits columns(layer, leader.column_slot);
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
  }

 private:
  struct Couple {
    int s, t, row_slot, column_slot;
    bool counts;
    T* result;
  };

  RG_FN Couple couple(Index number) const {
    const Index line = number / couples.columns, g = line / couples.rows;
    const int s = int(line - g * couples.rows), t = int(number - line * couples.columns);
    const Index first = g * couples.group_step;
    return {s,
            t,
            int(first + s),
            int(first + couples.first_column + t * couples.column_step),
            !couples.is_upper || s < t,
            result + g * steps[0] + s * steps[1] + t * steps[3]};
  }

  RG_FN void covariances(const Couple& own, const Patch& units, T (&sums)[kPairs]) const {
    for (int run = int(first_run); run * width < components; ++run) {
      const T link = run < first_linked ? 1 : links(run - first_linked, own.s, own.t);
      if (link == 0) continue;
      const int first = run * int(width);
      Operands<T> x(units, &left(own.row_slot, first), 1, &right(own.column_slot, first), 1);
      T parts[kPairs] = {};
#pragma unroll 2
      for (int k = int(width); k > 0; --k, x.advance(left.row_step, right.row_step)) {
        for (int pair = 0; pair < kPairs; ++pair) parts[pair] += x.product(pair);
      }
      for (int pair = 0; pair < kPairs; ++pair) sums[pair] += link * parts[pair];
    }
  }

  // Fills Shared::values. A thread takes two rows and two columns of one couple.
  template <class Family>
  RG_FN void fill(const Family& family, Shared<T>& shared, Group group, Tile tile) const {
    const int height = (tile.rows + 1) / 2, length = (tile.columns + 1) / 2;
    const Entry at = entry_of(group, height, length, threadIdx.x);
    const Couple own = couple(at.point);
    const bool idle = at.slot >= group.count || !own.counts;
    const Patch local{{at.row, at.row + height}, {at.column, at.column + length}};
    Patch units, patch;
    for (int n = 0; n < 2; ++n) {
      units.rows[n] = shared.units[at_most(local.rows[n], tile.rows - 1)];
      units.columns[n] = shared.units[kSide + at_most(local.columns[n], tile.columns - 1)];
      patch.rows[n] = layer.place(own.row_slot, units.rows[n]);
      patch.columns[n] = layer.place(own.column_slot, units.columns[n]);
    }
    const auto is_inside = [&](int pair) {
      return local.row(pair) < tile.rows && local.column(pair) < tile.columns;
    };
    T cov[kPairs] = {}, values[kPairs];
    if (!idle) covariances(own, units, cov);
    for (int pair = 0; pair < kPairs; ++pair) {
      if (!is_inside(pair) || (couples.is_same && units.row(pair) == units.column(pair)))
        cov[pair] = 0;
    }
    family.residuals(shared, patch, idle, cov, kFormed, values);
    __syncthreads();
    const T* const sd = layer.plane(kSd);
    for (int pair = 0; pair < kPairs; ++pair) {
      if (at.slot >= group.count || !is_inside(pair)) continue;
      shared.values[tile.place(at.slot, local.row(pair), local.column(pair))] =
          idle ? 0 : sd[patch.row(pair)] * sd[patch.column(pair)] * values[pair];
    }
    __syncthreads();
  }

  // Adds B^T values B to the results, a column at a time.
  RG_FN void add_tile(Shared<T>& shared, Group group, Tile tile) const {
    T* const products = shared.values + tile.place(group.count, 0, 0);
    RG_KEEP_LOOP
    for (int y = 0; y < int(outputs); ++y) {
      each_entry(group, 1, tile.rows, [&](Entry at) {
        const T* const values = shared.values + tile.place(at.slot, at.column, 0);
        T sum = 0;
        RG_KEEP_LOOP
        for (int n = 0; n < tile.columns; ++n) sum += values[n] * b(0, shared.units[kSide + n], y);
        products[at.slot * tile.rows + at.column] = sum;
      });
      __syncthreads();
      each_entry(group, 1, only_diagonal ? 1 : int(outputs), [&](Entry at) {
        const int x = only_diagonal ? y : at.column;
        T sum = 0;
        RG_KEEP_LOOP
        for (int n = 0; n < tile.rows; ++n)
          sum += products[at.slot * tile.rows + n] * b(0, shared.units[n], x);
        couple(at.point).result[x * steps[2] + y * steps[4]] += sum;
      });
      __syncthreads();
    }
  }
};

}  // namespace RG_TARGET
