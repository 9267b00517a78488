// gamma and the full Gamma, as a job for layer.h.
#pragma once

#include "layer.h"

namespace RG_TARGET {

template <class T>
struct CudaMomentsJob {
  static constexpr bool kFormed = false;

  Layer<T> layer;
  CudaActivation<T> activation;
  BatchView<const T> mu, sigma;
  BatchView<T> mean, cov;

  RG_FN Gaussian<T> input(Entry at) const {
    return {mu(at.point, at.column), sigma(at.point, at.column, at.column)};
  }

  RG_FN void record(Entry at, const Unit<T>& unit) const {
    mean(at.point, at.column) = unit.mean;
    cov(at.point, at.column, at.column) = unit.slope * unit.variance * unit.slope + unit.residual;
  }

  template <class Family>
  RG_FN void sum_pairs(const Family& family, Group group, int part, int parts) const {
    sweep_triangle(*this, family, group, part, parts);
  }

  RG_FN void covariances(Index point, int, const Patch& units, T (&values)[kPairs]) const {
    for (int pair = 0; pair < kPairs; ++pair) {
      values[pair] = symmetrised(sigma, point, units.row(pair), units.column(pair));
    }
  }

  RG_FN T linear_part(int row, int column, T entry) const {
    const T* const slope = layer.plane(kSlope);
    const T* const sd = layer.plane(kSd);
    return slope[row] * limited(entry, sd[row] * sd[column]) * slope[column];
  }

  // Writes the tile and then its mirror image, each along its own rows.
  RG_FN void finish(Group group, int, Tile tile, const Shared<T>& shared) const {
    const auto write = [&](Entry at, int row, int column, bool mirrored) {
      if (tile.diagonal && row >= column) return;
      const int i = shared.units[row];
      const int j = tile.column_unit(shared.units, column);
      cov(at.point, mirrored ? j : i, mirrored ? i : j) =
          shared.values[tile.place(at.slot - group.first_slot, row, column)];
    };
    each_entry(group, tile.rows, tile.columns,
               [&](Entry at) { write(at, at.row, at.column, false); });
    each_entry(group, tile.columns, tile.rows,
               [&](Entry at) { write(at, at.column, at.row, true); });
  }
};

}  // namespace RG_TARGET
