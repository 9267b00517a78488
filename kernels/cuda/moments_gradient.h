// The backward pass of moments.h, as a job for layer_gradient.h. Gamma = D Sigma D + P. Every point
// gets gradients of its own, even by an argument that the points share.
#pragma once

#include "layer_gradient.h"

namespace RG_TARGET {

template <class T>
struct CudaMomentsGradientJob {
  static constexpr bool kFormed = false;
  enum { kBySlope = kOwnSums };

  Layer<T> layer;
  CudaActivation<T> activation;
  BatchView<const T> mu, sigma, by_mean, by_cov;
  PartnerSums<T> sums;
  BatchView<T> to_mu, to_sigma;  // Either may be absent.

  RG_FN Gaussian<T> input(Entry at) const {
    return {mu(at.point, at.column), sigma(at.point, at.column, at.column)};
  }

  RG_FN void record(Entry at, const Unit<T>&) const { sums.clear(at, int(layer.segments)); }

  template <class Family>
  RG_FN void sum_pairs(const Family& family, Group group, int part, int) const {
    sweep_square(*this, family, group, part);
  }

  RG_FN void covariances(Group group, Tile tile, TileSlopes<T>& shared) const {
    each_entry(group, tile.rows, tile.columns, [&](Entry at) {
      shared.cov[tile.place(at.slot - group.first_slot, at.row, at.column)] = symmetrised(
          sigma, at.point, shared.units[at.row], tile.column_unit(shared.units, at.column));
    });
  }

  RG_FN T weight(Index point, int, int i, int j) const { return symmetrised(by_cov, point, i, j); }

  RG_FN void finish(Group group, int segment, Tile tile, const TileSlopes<T>& shared) const {
    each_entry(group, 1, tile.rows, [&](Entry at) {
      const int i = shared.units[at.column];
      sums.add_row(group, segment, tile, shared.units, at, kBySlope, [&](int place, int j) {
        if (i == j) return T(0);
        return 2 * weight(at.point, 0, i, j) * shared.cov[place] * slope(at.slot, j);
      });
    });
    each_entry(group, to_sigma.data ? tile.rows : 0, tile.columns, [&](Entry at) {
      const int i = shared.units[at.row];
      const int j = tile.column_unit(shared.units, at.column);
      if (i == j) return;
      const T of_residual =
          shared.by_cov[tile.place(at.slot - group.first_slot, at.row, at.column)];
      to_sigma(at.point, i, j) =
          weight(at.point, 0, i, j) * (slope(at.slot, i) * slope(at.slot, j)) + of_residual;
    });
  }

  template <class Family>
  RG_FN void write_outputs(const Family& family, Group group) const {
    sums.join(group, layer);
    __syncthreads();
    each_entry(group, 1, int(layer.units), [&](Entry at) {
      const int j = at.column;
      const int place = layer.place(at.slot, j);
      const T sd = layer.plane(kSd)[place];
      const T own_slope = slope(at.slot, j);
      const T own = by_cov(at.point, j, j);
      const T by_slope = sums(at.slot, kBySlope, j) + 2 * own * sd * sd * own_slope;
      const UnitGradient<T> found =
          unit_gradient(family.unit(place), sd, own_slope, {by_mean(at.point, j), by_slope, own},
                        sums.of_unit(at.slot, j));
      if (to_mu.data) to_mu(at.point, j) = found.by_mu;
      if (to_sigma.data) to_sigma(at.point, j, j) = found.by_variance + own * own_slope * own_slope;
    });
  }

 private:
  RG_FN T slope(int slot, int unit) const { return layer.plane(kSlope)[layer.place(slot, unit)]; }
};

}  // namespace RG_TARGET
