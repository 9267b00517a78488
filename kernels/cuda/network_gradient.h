// The backward pass of network.h, as a job for layer_gradient.h. It has the symbols and the
// formulas of cpu/backward/network_gradient.h and spread_gradient.h. Every point gets gradients of
// its own, even by the weights, and contraction.h then sums them.
#pragma once

#include "layer_gradient.h"
#include "network_inputs.h"

namespace RG_TARGET {

template <class T>
struct NetworkGradientJob : NetworkInputs<T> {
  using In = NetworkInputs<T>;
  using In::a, In::b, In::input_mean, In::inputs, In::layer, In::left, In::matrix, In::outputs;
  using In::right, In::scale;

  View<const T> by_mean, by_cov;

  // By slot.
  PartnerSums<T> sums;                // Its own rows are (Gamma B)^T, and then F if that is needed.
  View<T> sloped, u;                  // (D B)^T and U^T
  View<T> jacobian, spread_jacobian;  // J^T and J^T Lambda
  View<T> by_units;                   // the gradients by mu and by the variances
  View<T> by_left;                    // dL

  View<T> to_input, to_scale, to_matrix, to_a, to_c, to_b, to_d;  // Any may be absent.

  RG_FN void record(Entry at, const Unit<T>& unit) const {
    const int j = at.column;
    sums.clear(at, int(layer.segments));
    RG_KEEP_LOOP
    for (int y = 0; y < int(outputs); ++y) {
      T sum = 0;
      RG_KEEP_LOOP
      for (int x = 0; x < int(outputs); ++x)
        sum += b(0, j, x) * symmetrised(by_cov, at.point, x, y);
      u(at.slot, y, j) = sum;
      sloped(at.slot, y, j) = unit.slope * b(0, j, y);
      sums(at.slot, kOwnSums + y, j) = unit.residual * b(0, j, y);
    }
  }

  RG_FN T covariance(Index, int slot, int i, int j) const {
    T sum = 0;
#pragma unroll 2
    for (int k = 0; k < int(inputs); ++k) sum += left(slot, k, i) * right(slot, k, j);
    return sum;
  }

  RG_FN T weight(Index, int slot, int i, int j) const {
    T sum = 0;
    RG_KEEP_LOOP
    for (int y = 0; y < int(outputs); ++y) sum += u(slot, y, i) * b(0, j, y);
    return sum;
  }

  RG_FN void finish(Group group, int segment, Tile tile, const TileSlopes<T>& shared) const {
    const int q = int(outputs);
    each_entry(group, int(sums.rows) - kOwnSums, tile.rows, [&](Entry at) {
      const bool is_of_b = at.row < q;
      const T* const pairs = is_of_b ? shared.residual : shared.by_cov;
      const T* const weights = is_of_b ? &b(0, 0, at.row) : &a(0, at.row - q);
      const Index step = is_of_b ? b.row_step : a.column_step;
      sums.add_row(group, segment, tile, shared.units, at, kOwnSums + at.row,
                   [&](int place, int j) { return pairs[place] * weights[j * step]; });
    });
  }

  template <class Family>
  RG_FN void write_gradients(const Family& family, Group group) const {
    sums.join(group, layer);
    set_jacobians(group);
    finish_units(family, group);
    __syncthreads();
    write_means(group);
    if (sums.rows > kOwnSums + outputs) write_spread(group);
    __syncthreads();
  }

 private:
  enum { kByMu, kByVariance };

  RG_FN T scale_of(Index point, int k) const { return scale.data ? scale(point, k) : 1; }
  RG_FN T& f(int slot, int k, int j) const { return sums(slot, kOwnSums + int(outputs) + k, j); }

  // Row k of the matrix times the vector of value(0), value(1), ...
  template <class Value>
  RG_FN T apply_matrix(Index point, int k, Value value) const {
    if (!matrix.data) return value(k);
    T sum = 0;
    RG_KEEP_LOOP
    for (int l = 0; l < int(inputs); ++l) sum += symmetrised(matrix, point, k, l) * value(l);
    return sum;
  }

  RG_FN void set_jacobians(Group group) const {
    const auto factors = [&](Entry at) -> Factors<T> {
      return {&sloped(at.slot, at.row), &a(0, at.column), 1, a.column_step};
    };
    each_dot<T>(group, int(outputs), int(inputs), int(layer.units), factors,
                [&](Entry at, T sum) { jacobian(at.slot, at.row, at.column) = sum; });
    __syncthreads();
    each_entry(group, int(outputs), int(inputs), [&](Entry at) {
      const T inner = apply_matrix(at.point, at.column, [&](int l) {
        return scale_of(at.point, l) * jacobian(at.slot, at.row, l);
      });
      spread_jacobian(at.slot, at.row, at.column) = scale_of(at.point, at.column) * inner;
    });
    __syncthreads();
  }

  // Also adds the linear part to Gamma B.
  template <class Family>
  RG_FN void finish_units(const Family& family, Group group) const {
    each_entry(group, 1, int(layer.units), [&](Entry at) {
      const int j = at.column, place = layer.place(at.slot, j);
      const T slope = layer.plane(kSlope)[place];
      UnitCotangents<T> by{};
      RG_KEEP_LOOP
      for (int y = 0; y < int(outputs); ++y) {
        T z = 0;  // an entry of Sigma D B
        RG_KEEP_LOOP
        for (int k = 0; k < int(inputs); ++k) z += a(0, k, j) * spread_jacobian(at.slot, y, k);
        by.mean += b(0, j, y) * by_mean(at.point, y);
        by.slope += 2 * z * u(at.slot, y, j);
        by.residual += b(0, j, y) * u(at.slot, y, j);
        sums(at.slot, kOwnSums + y, j) += slope * z;
      }
      const UnitGradient<T> found = unit_gradient(family.unit(place), layer.plane(kSd)[place],
                                                  slope, by, sums.of_unit(at.slot, j));
      by_units(at.slot, kByMu, j) = found.by_mu;
      by_units(at.slot, kByVariance, j) = found.by_variance;
      if (to_c.data) to_c(at.point, j) = found.by_mu;
    });
  }

  // What does not go through F.
  RG_FN void write_means(Group group) const {
    const int p = int(layer.units), q = int(outputs);
    each_entry(group, to_d.data ? 1 : 0, q,
               [&](Entry at) { to_d(at.point, at.column) = by_mean(at.point, at.column); });
    each_entry(group, to_b.data ? p : 0, q, [&](Entry at) {
      const int j = at.row, y = at.column;
      T sum = 0;
      RG_KEEP_LOOP
      for (int x = 0; x < q; ++x)
        sum += sums(at.slot, kOwnSums + x, j) * symmetrised(by_cov, at.point, x, y);
      to_b(at.point, j, y) =
          layer.plane(kMean)[layer.place(at.slot, j)] * by_mean(at.point, y) + 2 * sum;
    });
    write_through_a(group, to_input, [&](Entry at) { return &by_units(at.slot, kByMu); });
  }

  // Sets entry k of a gradient to the dot product of row k of A with row(entry).
  template <class Row>
  RG_FN void write_through_a(Group group, const View<T>& target, Row row) const {
    const auto factors = [&](Entry at) -> Factors<T> {
      return {row(at), &a(0, at.column), 1, a.column_step};
    };
    each_dot<T>(group, target.data ? 1 : 0, int(inputs), int(layer.units), factors,
                [&](Entry at, T sum) { target(at.point, at.column) = sum; });
  }

  RG_FN void write_spread(Group group) const {
    const int m = int(inputs), p = int(layer.units);
    each_entry(group, m, p, [&](Entry at) {  // F becomes E.
      const int k = at.row, j = at.column;
      T linear = 0;
      RG_KEEP_LOOP
      for (int y = 0; y < int(outputs); ++y) linear += u(at.slot, y, j) * jacobian(at.slot, y, k);
      const T rest = layer.plane(kSlope)[layer.place(at.slot, j)] * linear +
                     by_units(at.slot, kByVariance, j) * a(0, k, j);
      f(at.slot, k, j) = scale_of(at.point, k) * (f(at.slot, k, j) + rest);
    });
    __syncthreads();
    const auto factors =
        [&](Entry at) -> Factors<T> {  // Both halves of dM take the upper one's sums.
      const int k = at_most(at.row, at.column), l = at_least(at.row, at.column);
      return {&f(at.slot, k, 0), &left(at.slot, l), 1, left.column_step};
    };
    each_dot<T>(group, to_matrix.data ? m : 0, m, p, factors,
                [&](Entry at, T sum) { to_matrix(at.point, at.row, at.column) = sum; });
    each_entry(group, to_a.data || to_scale.data ? m : 0, p, [&](Entry at) {
      const int k = at.row, j = at.column;
      const T found = 2 * apply_matrix(at.point, k, [&](int l) { return f(at.slot, l, j); });
      if (to_scale.data) by_left(at.slot, k, j) = found;
      if (!to_a.data) return;
      to_a(at.point, k, j) =
          scale_of(at.point, k) * found + input_mean(at.point, k) * by_units(at.slot, kByMu, j);
    });
    __syncthreads();
    write_through_a(group, to_scale, [&](Entry at) { return &by_left(at.slot, at.column); });
  }
};

}  // namespace RG_TARGET
