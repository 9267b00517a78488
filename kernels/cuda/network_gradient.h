// The backward pass of network.h, as a job for layer_gradient.h. It has the symbols and the
// formulas of cpu/backward/network_gradient.h and factor_gradient.h. Every point gets gradients of
// its own, even by the weights, and contraction.h then sums them.
#pragma once

#include "layer_gradient.h"
#include "network_inputs.h"

namespace RG_TARGET {

template <class T>
struct CudaNetworkGradientJob : NetworkInputs<T> {
  using In = NetworkInputs<T>;
  using In::a, In::b, In::input_mean, In::inputs, In::layer, In::left, In::matrix, In::outputs;
  using In::right, In::scale;

  BatchView<const T> by_mean, by_cov;

  // The arrays below have an entry for each slot of the workspace.
  PartnerSums<T> sums;     // Its own rows are (Gamma B)^T, and then F if that is needed.
  BatchView<T> sloped, u;  // (D B)^T and U^T
  BatchView<T> jacobian, covariance_jacobian;  // J^T and J^T Lambda
  BatchView<T> by_units;                       // the gradients by mu and by the variances
  BatchView<T> by_left;                        // dL

  BatchView<T> to_input, to_scale, to_matrix, to_a, to_c, to_b, to_d;  // Any may be absent.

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

  template <class Family>
  RG_FN void sum_pairs(const Family& family, Group group, int part, int) const {
    sweep_square(*this, family, group, part);
  }

  // Sets Sigma on a tile. The earlier unit of a pair takes the left factor, so the pair has the
  // same bits in both of its tiles.
  RG_FN void covariances(Group group, Tile tile, TileSlopes<T>& shared) const {
    const int* const units = shared.units;
    const bool is_upper = units[0] <= tile.column_unit(units, 0);
    const BatchView<T>& of_rows = is_upper ? left : right;
    const BatchView<T>& of_columns = is_upper ? right : left;
    each_product<2, 2, T>(
        group, tile.rows, tile.columns, int(inputs),
        [&](Entry at) { return of_rows.column(at.slot, units[at.row]); },
        [&](Entry at) { return of_columns.column(at.slot, tile.column_unit(units, at.column)); },
        [&](Entry at, T sum) {
          shared.cov[tile.place(at.slot - group.first_slot, at.row, at.column)] = sum;
        });
  }

  RG_FN T weight(Index, int slot, int i, int j) const {
    T sum = 0;
    RG_KEEP_LOOP
    for (int y = 0; y < int(outputs); ++y) sum += u(slot, y, i) * b(0, j, y);
    return sum;
  }

  RG_FN void finish(Group group, int segment, Tile tile, const TileSlopes<T>& shared) const {
    const int q = int(outputs);
    each_entry(group, q, tile.rows, [&](Entry at) {
      const Line<T> weights = b.column(0, at.row);
      sums.add_row(group, segment, tile, shared.units, at, kOwnSums + at.row,
                   [&](int place, int j) { return shared.residual[place] * weights(j); });
    });
    each_product<2, 4, T>(
        group, int(sums.rows) - kOwnSums - q, tile.rows, tile.columns,
        [&](Entry at) { return tile.of_columns(a.row(0, at.row), shared.units); },
        [&](Entry at) {
          return Line<T>{shared.by_cov + tile.place(at.slot - group.first_slot, at.column, 0), 1};
        },
        [&](Entry at, T sum) {
          sums(at.slot, kOwnSums + q + at.row, shared.units[at.column], segment) += sum;
        });
  }

  template <class Family>
  RG_FN void write_outputs(const Family& family, Group group) const {
    sums.join(group, layer);
    set_jacobians(group);
    finish_units(family, group);
    __syncthreads();
    write_means(group);
    if (sums.rows > kOwnSums + outputs) write_factors(group);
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
    each_dot<T>(
        group, int(outputs), int(inputs), int(layer.units),
        [&](Entry at) { return sloped.row(at.slot, at.row); },
        [&](Entry at) { return a.row(0, at.column); },
        [&](Entry at, T sum) { jacobian(at.slot, at.row, at.column) = sum; });
    __syncthreads();
    each_entry(group, int(outputs), int(inputs), [&](Entry at) {
      const T inner = apply_matrix(at.point, at.column, [&](int l) {
        return scale_of(at.point, l) * jacobian(at.slot, at.row, l);
      });
      covariance_jacobian(at.slot, at.row, at.column) = scale_of(at.point, at.column) * inner;
    });
    __syncthreads();
  }

  // Also adds the linear part to Gamma B.
  template <class Family>
  RG_FN void finish_units(const Family& family, Group group) const {
    each_entry(group, 1, int(layer.units), [&](Entry at) {
      const int j = at.column;
      const int place = layer.place(at.slot, j);
      const T slope = layer.plane(kSlope)[place];
      UnitCotangents<T> by{};
      RG_KEEP_LOOP
      for (int y = 0; y < int(outputs); ++y) {
        T z = 0;  // an entry of Sigma D B
        RG_KEEP_LOOP
        for (int k = 0; k < int(inputs); ++k) z += a(0, k, j) * covariance_jacobian(at.slot, y, k);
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

  // Writes the gradients that come through the units' means, and so not through F.
  RG_FN void write_means(Group group) const {
    const int p = int(layer.units);
    const int q = int(outputs);
    each_entry(group, to_d.data ? 1 : 0, q,
               [&](Entry at) { to_d(at.point, at.column) = by_mean(at.point, at.column); });
    each_entry(group, to_b.data ? p : 0, q, [&](Entry at) {
      const int j = at.row;
      const int y = at.column;
      T sum = 0;
      RG_KEEP_LOOP
      for (int x = 0; x < q; ++x)
        sum += sums(at.slot, kOwnSums + x, j) * symmetrised(by_cov, at.point, x, y);
      to_b(at.point, j, y) =
          layer.plane(kMean)[layer.place(at.slot, j)] * by_mean(at.point, y) + 2 * sum;
    });
    write_through_a(group, to_input, [&](Entry at) { return by_units.row(at.slot, kByMu); });
  }

  // Sets entry k of a gradient to the dot product of row k of A with row(entry).
  template <class Row>
  RG_FN void write_through_a(Group group, const BatchView<T>& target, Row row) const {
    each_dot<T>(
        group, target.data ? 1 : 0, int(inputs), int(layer.units), row,
        [&](Entry at) { return a.row(0, at.column); },
        [&](Entry at, T sum) { target(at.point, at.column) = sum; });
  }

  RG_FN void write_factors(Group group) const {
    const int m = int(inputs);
    const int p = int(layer.units);
    each_entry(group, m, p, [&](Entry at) {  // F becomes E.
      const int k = at.row;
      const int j = at.column;
      T linear = 0;
      RG_KEEP_LOOP
      for (int y = 0; y < int(outputs); ++y) linear += u(at.slot, y, j) * jacobian(at.slot, y, k);
      const T rest = layer.plane(kSlope)[layer.place(at.slot, j)] * linear +
                     by_units(at.slot, kByVariance, j) * a(0, k, j);
      f(at.slot, k, j) = scale_of(at.point, k) * (f(at.slot, k, j) + rest);
    });
    __syncthreads();
    const int first_of_f = kOwnSums + int(outputs);
    each_product<4, 4, T>(
        group, to_matrix.data ? m : 0, m, p,
        [&](Entry at) { return sums.entries.row(at.slot, first_of_f + at.row); },
        [&](Entry at) { return left.row(at.slot, at.column); },
        [&](Entry at, T sum) {  // Both halves of dM take the upper one's sums.
          if (at.row > at.column) return;
          to_matrix(at.point, at.row, at.column) = to_matrix(at.point, at.column, at.row) = sum;
        });
    if (!to_a.data && !to_scale.data) return;
    each_product<2, 4, T>(
        group, matrix.data ? m : 0, p, m,
        [&](Entry at) { return symmetrised_row(matrix, at.point, at.row); },
        [&](Entry at) { return Line<T>{&f(at.slot, 0, at.column), sums.entries.row_step}; },
        [&](Entry at, T sum) { by_left(at.slot, at.row, at.column) = sum; });
    __syncthreads();
    each_entry(group, m, p, [&](Entry at) {
      const int k = at.row;
      const int j = at.column;
      const T found = 2 * (matrix.data ? by_left(at.slot, k, j) : f(at.slot, k, j));
      by_left(at.slot, k, j) = found;
      if (!to_a.data) return;
      to_a(at.point, k, j) =
          scale_of(at.point, k) * found + input_mean(at.point, k) * by_units(at.slot, kByMu, j);
    });
    __syncthreads();
    write_through_a(group, to_scale, [&](Entry at) { return by_left.row(at.slot, at.column); });
  }
};

}  // namespace RG_TARGET
