// What enters the hidden layer of a network, for the forward and the backward pass:
//
//   mu = A^T x + c,   Sigma = left^T right,   left = diag(scale) A,   right = matrix left.
#pragma once

#include "layer.h"

namespace RG_TARGET {

template <class T>
struct NetworkInputs {
  static constexpr bool kFormed = true;
  static constexpr int kFactorRows = 16;  // One part has this many rows.

  Layer<T> layer;
  CudaActivation<T> activation;
  Index inputs, outputs;
  // The weights are shared by all points. _core/exact/offsets.py defines the low part.
  BatchView<const T> a, c, low_part, b, d;
  BatchView<const T> input_mean, scale, matrix;

  // The factors have an entry for each slot. Where there is no scale or no matrix, a factor is the
  // one before it.
  BatchView<T> left, right;
  BatchView<T> scaled_matrix;  // the symmetrised matrix times diag(scale)

  // Sets some rows of the factors of Sigma.
  RG_FN void set_factors(Group group, int part) const {
    const int m = int(inputs);
    const int p = int(layer.units);
    const int first = part * kFactorRows;
    const int rows = at_most(m - first, kFactorRows);
    each_entry(group, scale.data ? rows : 0, p, [&](Entry at) {
      const int k = first + at.row;
      left(at.slot, k, at.column) = scale(at.point, k) * a(0, k, at.column);
    });
    if (!matrix.data) return;
    each_entry(group, rows, m, [&](Entry at) {
      const int k = first + at.row;
      const T entry = symmetrised(matrix, at.point, k, at.column);
      scaled_matrix(at.slot, k, at.column) =
          scale.data ? entry * scale(at.point, at.column) : entry;
    });
    __syncthreads();
    each_product<4, 4, T>(
        group, rows, p, m, [&](Entry at) { return scaled_matrix.row(at.slot, first + at.row); },
        [&](Entry at) { return a.column(0, at.column); },
        [&](Entry at, T sum) { right(at.slot, first + at.row, at.column) = sum; });
  }

  // The mean is summed in double for either type, so that a scaler's large offset costs no digits.
  RG_FN Gaussian<T> input(Entry at) const {
    const int m = int(inputs);
    const int j = at.column;
    const auto whole = [&](T weight, int k) {
      return sizeof(T) == 4 && low_part.data ? double(weight) + low_part(0, k, j) : weight;
    };
    double sum = 0;
    T variance = 0;
#pragma unroll 4
    for (int k = 0; k < m; ++k) {
      sum += input_mean(at.point, k) * whole(a(0, k, j), k);
      variance += left(at.slot, k, j) * right(at.slot, k, j);
    }
    return {T(sum + whole(c(0, j), m)), variance};
  }
};

}  // namespace RG_TARGET
