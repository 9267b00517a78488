// The covariance of a control, Cov g = weights Cov(features) weights^T, as its two factors.
//
// Two kinks have the residual covariance R of forward/pairs.h. Any other two terms meet only in
// their Hermite coefficients: 2 c_2 c_2' rho^2 + 6 c_3 c_3' rho^3.
#pragma once

#include "../forward/pairs.h"
#include "flatten.h"

namespace RG_TARGET {

class ControlMoments {
  using V = Vector<double>;
  static constexpr double kRelu[] = {0, 0, 0, 1};

 public:
  ControlMoments(const Layers& layers, size_t dimensions)
      : most_(smaller(layers.kinks, most_kinks(dimensions))),
        units_(most_),
        kinks_({kRelu, 1}, most_),
        pairs_(most_) {}

  void set(const Control<double>& control, const Runner& runner) {
    const size_t terms = control.products ? 0 : control.line();
    const size_t features = control.features();
    if (terms) {
      multiply<double>(runner, terms, terms, control.dimension,
                       {control.directions[0], 1, control.directions.stride}, control.directions,
                       between_);
      if (control.kinks) set_kink_pairs(control);
      if (control.curves) set_other_pairs(control);
    }
    weighted.reshape(control.outputs, features);  // This is wider than the product below needs.
    const size_t stride = control.weights.stride;
    runner.each(ceil_divide(control.outputs, kBlock), 0.05 * control.outputs * terms * terms,
                [&](size_t index, int) {
                  const size_t top = index * kBlock;
                  const size_t rows = smaller(kBlock, control.outputs - top);
                  std::memcpy(weighted[top], control.weights[top], rows * stride * sizeof(double));
                  for (size_t t = 0; t < terms; t += 2 * kBlock) {
                    multiply<double>(rows, terms, smaller(2 * kBlock, terms - t),
                                     {control.weights[top] + t, stride, 1}, between_[t],
                                     between_.stride, weighted[top], stride, t > 0);
                  }
                });
  }

  Matrix<double> weighted;  // weights Cov(features)

 private:
  // The next two functions turn rho into the covariance of two terms, in place.
  void set_kink_pairs(const Control<double>& control) {
    const size_t count = control.kinks;
    for (size_t j = 0; j < padded<double>(count); ++j) {
      units_.mu[j] = control.shapes[kKnot][j];
      units_.sd[j] = j < count;
    }
    kinks_.prepare(units_, count);
    for (size_t panel = 0; panel < ceil_divide(count, kBlock); ++panel) {
      each_block<double>(count, panel, [&](Block block) {
        pairs_.evaluate(kinks_, block, between_[block.row] + block.column, between_.stride, true);
        for (size_t i = block.row; i < smaller(block.row + block.rows, count); ++i) {
          const size_t end = smaller(block.column + block.columns, count);
          for (size_t j = larger(block.column, i + 1); j < end; ++j) {
            between_[i][j] = between_[j][i] = pairs_.result[i - block.row][j - block.column];
          }
        }
      });
    }
    for (size_t j = 0; j < count; ++j) {
      const double cdf = kinks_.cdf[0][j];
      const double ramp = kinks_.ramp[0][j];
      between_[j][j] = cdf * (1 - cdf) - ramp * (ramp - units_.mu[j]);
    }
  }

  void set_other_pairs(const Control<double>& control) const {
    const double* const second = control.shapes[kPower2];
    const double* const third = control.shapes[kPower3];
    for (size_t i = 0; i < control.terms(); ++i) {
      double* const row = between_[i];
      const double square = 2 * second[i];
      const double cube = 6 * third[i];
      for (size_t j = i < control.kinks ? control.kinks : 0; j < control.terms(); ++j) {
        row[j] = row[j] * row[j] * (square * second[j] + cube * third[j] * row[j]);
      }
    }
  }

  const size_t most_;
  const UnitRows<double> units_;
  Kinks<double> kinks_;
  PairWorker<double> pairs_;
  Matrix<double> between_;
};

}  // namespace RG_TARGET
