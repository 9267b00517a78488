// One hidden layer from end to end, as a job for layer.h. Neither Sigma nor Gamma is stored:
//
//   Cov Y = J^T Lambda J + B^T Z + Z^T B,   J = A D B,   Z = U B,
//
// where U is the upper triangle of the residual covariance with half of its diagonal. Each segment
// has a Z of its own, and each entry of that belongs to one thread, so every sum has a fixed order.
#pragma once

#include "network_inputs.h"

#include "../rounding.h"

namespace RG_TARGET {

template <class T>
struct CudaNetworkJob : NetworkInputs<T> {
  using In = NetworkInputs<T>;
  using In::a, In::b, In::d, In::inputs, In::layer, In::left, In::matrix, In::outputs, In::right,
      In::scale;

  // The arrays below have an entry for each slot of the workspace.
  BatchView<T> sloped, z;                      // (D B)^T, and Z^T with one segment below the other
  BatchView<T> jacobian, covariance_jacobian;  // J^T diag(scale), and that times the matrix

  // A budget has none of these. `cross` is Cov(V, Y), and may be absent from other calls too.
  BatchView<T> mean, cov, cross;
  BatchView<T> sensitivity, contribution, nonlinear;  // absent from anything but a budget
  // Whether each point passes the test of rounding.h. It may be absent.
  BatchView<bool> is_precise;

  RG_FN void record(Entry at, const Unit<T>& unit) const {
    const int q = int(outputs);
    const int j = at.column;
    for (int y = 0; y < q; ++y) {
      sloped(at.slot, y, j) = unit.slope * b(0, j, y);
      z(at.slot, y, j) = T(0.5) * unit.residual * b(0, j, y);
      for (int segment = 1; segment < layer.segments; ++segment) z(at.slot, segment * q + y, j) = 0;
    }
  }

  template <class Family>
  RG_FN void sum_pairs(const Family& family, Group group, int part, int parts) const {
    sweep_triangle(*this, family, group, part, parts);
  }

  RG_FN void covariances(Index, int slot, const Patch& units, T (&sums)[kPairs]) const {
    add_products(units, left, slot, right, slot, 0, int(inputs), sums);
  }

  RG_FN T linear_part(int, int, T) const { return 0; }  // The Jacobian gives it.

  RG_FN void finish(Group group, int segment, Tile tile, const Shared<T>& shared) const {
    const auto pairs = [&](Entry at) {
      const T* const values = shared.values + tile.place(at.slot - group.first_slot, at.column, 0);
      const int first = tile.diagonal ? at.column + 1 : 0;
      return [=](int n) { return n < first ? T(0) : values[n]; };
    };
    const auto weights = [&](Entry at) {
      return tile.of_columns(b.column(0, at.row), shared.units);
    };
    each_dot<T>(group, int(outputs), tile.rows, tile.columns, pairs, weights, [&](Entry at, T sum) {
      z(at.slot, segment * int(outputs) + at.row, shared.units[at.column]) += sum;
    });
  }

  template <class Family>
  RG_FN void write_outputs(const Family&, Group group) const {
    sum_over_units(group);
    __syncthreads();
    sum_nonlinear_part(group);
    if (matrix.data) apply_matrix(group);
    __syncthreads();
    write_variances(group);
    __syncthreads();
    if (cov.data) write_covariances(group);
    if (sizeof(T) == 4 && is_precise.data) flag_precision(group);
  }

 private:
  static RG_FN T nonnegative(T value) { return at_least(value, T(0)); }

  // Computes E Y and J, and adds up Z from its segments.
  RG_FN void sum_over_units(Group group) const {
    const int p = int(layer.units);
    const int q = int(outputs);
    each_dot<T>(
        group, mean.data ? 1 : 0, q, p, [&](Entry at) { return layer.line(kMean, at.slot); },
        [&](Entry at) { return b.column(0, at.column); },
        [&](Entry at, T sum) { mean(at.point, at.column) = sum + d(0, at.column); });
    const auto slopes = [&](Entry at) { return sloped.row(at.slot, at.row); };
    const auto weights = [&](Entry at) { return a.row(0, at.column); };
    each_dot<T>(group, q, int(inputs), p, slopes, weights, [&](Entry at, T sum) {
      if (sensitivity.data) sensitivity(at.point, at.column, at.row) = sum;
      jacobian(at.slot, at.row, at.column) = scale.data ? scale(at.point, at.column) * sum : sum;
    });
    each_entry(group, layer.segments > 1 ? q : 0, p, [&](Entry at) {
      T sum = z(at.slot, at.row, at.column);
      for (int n = 1; n < layer.segments; ++n) sum += z(at.slot, n * q + at.row, at.column);
      z(at.slot, at.row, at.column) = sum;
    });
  }

  // Leaves B^T Z in `cov`, or its diagonal in `nonlinear`.
  RG_FN void sum_nonlinear_part(Group group) const {
    const int q = int(outputs);
    const auto weights = [&](Entry at) { return b.column(0, at.column); };
    const auto sums = [&](Entry at) { return z.row(at.slot, cov.data ? at.row : at.column); };
    each_dot<T>(group, cov.data ? q : 1, q, int(layer.units), weights, sums, [&](Entry at, T sum) {
      (cov.data ? cov(at.point, at.row, at.column) : nonlinear(at.point, at.column)) = sum;
    });
  }

  RG_FN void apply_matrix(Group group) const {
    const int m = int(inputs);
    each_dot<T>(
        group, int(outputs), m, m,
        [&](Entry at) { return symmetrised_row(matrix, at.point, at.column); },
        [&](Entry at) { return jacobian.row(at.slot, at.row); },
        [&](Entry at, T sum) { covariance_jacobian(at.slot, at.row, at.column) = sum; });
  }

  RG_FN T linear_covariance(int slot, int x, int y) const {
    T sum = 0;
    for (int k = 0; k < int(inputs); ++k)
      sum += jacobian(slot, x, k) * covariance_jacobian(slot, y, k);
    return sum;
  }

  RG_FN void flag_precision(Group group) const {
    each_entry(group, 1, int(outputs), [&](Entry at) {
      const int y = at.column;
      RoundingError<T> error_scale;
      for (int j = 0; j < int(layer.units); ++j) {
        error_scale.add_unit(b(0, j, y) * layer.plane(kErrorScale)[layer.place(at.slot, j)]);
      }
      for (int k = 0; k < int(inputs) && matrix.data; ++k) {
        error_scale.add_input(jacobian(at.slot, y, k) * matrix(at.point, k, k) *
                              jacobian(at.slot, y, k));
      }
      const T variance = cov.data ? cov(at.point, y, y)
                                  : nonlinear(at.point, y) + linear_covariance(at.slot, y, y);
      if (error_scale.exceeds(variance)) is_precise(at.point, 0) = false;
    });
  }

  RG_FN void write_variances(Group group) const {
    each_entry(group, 1, int(outputs), [&](Entry at) {
      const int y = at.column;
      if (is_precise.data && y == 0) is_precise(at.point, 0) = true;
      T& target = cov.data ? cov(at.point, y, y) : nonlinear(at.point, y);
      target =
          nonnegative(2 * target) + (cov.data ? nonnegative(linear_covariance(at.slot, y, y)) : 0);
    });
    each_entry(group, contribution.data || cross.data ? int(outputs) : 0, int(inputs),
               [&](Entry at) {
                 const int y = at.row;
                 const int k = at.column;
                 const T right = covariance_jacobian(at.slot, y, k);
                 if (contribution.data)
                   contribution(at.point, k, y) = jacobian(at.slot, y, k) * right;
                 if (cross.data)
                   cross(at.point, k, y) = scale.data ? scale(at.point, k) * right : right;
               });
  }

  RG_FN void write_covariances(Group group) const {
    each_entry(group, int(outputs), int(outputs), [&](Entry at) {
      const int x = at.row;
      const int y = at.column;
      if (x >= y) return;
      const T bound = root(cov(at.point, x, x)) * root(cov(at.point, y, y));
      const T sum = linear_covariance(at.slot, x, y) + (cov(at.point, x, y) + cov(at.point, y, x));
      cov(at.point, x, y) = cov(at.point, y, x) = clip(sum, -bound, bound);
    });
  }
};

}  // namespace RG_TARGET
