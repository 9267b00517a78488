// What enters the hidden layer of a network, for the forward and the backward pass:
//
//   mu = A^T x + c,   Sigma = left^T right,   left = diag(scale) A,   right = matrix left.
#pragma once

#include "layer.h"

namespace RG_TARGET {

template <class T>
struct NetworkInputs {
  static constexpr bool kFormed = true;
  static constexpr int kSpreadColumns = 64, kRun = 16;  // of a part, and of a thread

  Layer<T> layer;
  Activation<T> activation;
  Index inputs, outputs;
  // As if for one point. _core/exact/offsets.py has the remainder.
  View<const T> a, c, remainder, b, d;
  View<const T> input_mean, scale, matrix;

  // By slot. Where there is no scale or no matrix, a factor is the one before it.
  View<T> left, right, variance;

  // The factors of Sigma, and its diagonal.
  RG_FN void spread(Group group, int part) const {
    const int m = int(inputs), start = part * kSpreadColumns;
    const int width = at_most(int(layer.units) - start, kSpreadColumns);
    if (scale.data) {
      each_entry(group, m, width, [&](Entry at) {
        const int k = at.row, j = start + at.column;
        left(at.slot, k, j) = scale(at.point, k) * a(0, k, j);
      });
      __syncthreads();
    }
    if (matrix.data) {
      each_entry(group, (width + kRun - 1) / kRun, m, [&](Entry at) {
        const int k = at.column, first = start + at.row * kRun;
        // A whole run has its own copy of the code, with no test of the count.
        if (first + kRun <= start + width) {
          spread_run(at, k, first, kRun);
        } else {
          spread_run(at, k, first, start + width - first);
        }
      });
      __syncthreads();
    }
    each_entry(group, 1, width, [&](Entry at) {
      const int j = start + at.column;
      T sum = 0;
      for (int k = 0; k < m; ++k) sum += left(at.slot, k, j) * right(at.slot, k, j);
      variance(at.slot, j) = sum;
    });
    __syncthreads();
  }

  // The mean is summed in double for either type, so that a scaler's large offset costs no digits.
  RG_FN Gaussian<T> input(Entry at) const {
    const int m = int(inputs), j = at.column;
    const auto whole = [&](T weight, int k) {
      return sizeof(T) == 4 && remainder.data ? double(weight) + remainder(0, k, j) : weight;
    };
    double sum = 0;
    for (int k = 0; k < m; ++k) sum += input_mean(at.point, k) * whole(a(0, k, j), k);
    return {T(sum + whole(c(0, j), m)), variance(at.slot, j)};
  }

 private:
  // `count` entries of row k of `right`, which share each entry of the matrix.
  RG_FN void spread_run(Entry at, int k, int first, int count) const {
    T sums[kRun] = {};
#pragma unroll 1
    for (int l = 0; l < int(inputs); ++l) {
      const T entry = symmetrised(matrix, at.point, k, l), *column = &left(at.slot, l, first);
      for (int j = 0; j < kRun; ++j, column += left.column_step) {
        if (j < count) sums[j] += entry * *column;
      }
    }
    for (int j = 0; j < kRun; ++j) {
      if (j < count) right(at.slot, k, first + j) = sums[j];
    }
  }
};

}  // namespace RG_TARGET
