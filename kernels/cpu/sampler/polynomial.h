// The control for a network that is nearly polynomial in up to three dimensions: the polynomial
// through its values on the grid of a Gauss-Hermite rule. A few draws then show how little is left.
//
// So few draws could not see a rare event, so every unit must rule one out. On the grid, and at
// kReach along each axis, a unit has to stay well away from its kinks, and a smooth one must not
// move far.
#pragma once

#include "bounds.h"
#include "control.h"

namespace RG_TARGET {

constexpr size_t kMostAxes = 3;

// Returns whether a layer's units stay clear of their kinks. `steps` has a row for each unit.
// Between the points that are tried, one may go 1.5 times as far.
inline bool is_clear_of_kinks(const rg::Function& f, const double* centres, size_t units,
                              const Matrix<double>& steps, size_t columns) {
  constexpr double kFurthest = 3;
  const bool bends_at_0 = f.kind == rg::kHeaviside || f.kind == rg::kElu || f.kind == rg::kSoftsign;
  bool is_clear = true;
  for (size_t j = 0; j < units; ++j) {
    double clearance = f.knots ? __builtin_inf() : kFurthest;
    if (bends_at_0) clearance = at_most(clearance, magnitude(centres[j]) / 1.5);
    for (int n = 0; n < f.knots; ++n) {
      clearance = at_most(clearance, magnitude(centres[j] - f.hinges[4 * n]) / 1.5);
    }
    Vector<double> reach{};
    for (size_t n = 0; n < columns; n += kWidth<double>) {
      reach = at_least(reach, magnitude(load(steps[j] + n)));
    }
    is_clear &= !lanes_above(reach, splat<Vector<double>>(clearance));
  }
  return is_clear;
}

class PolynomialFit {
 public:
  // Returns whether the network is nearly polynomial. If so, it sets the control.
  bool operator()(const CentredNetwork<double>& network, const Runner& runner,
                  DrawTile<double>& tile, Control<double>& control) {
    const Layers& layers = network.layers;
    const size_t k = network.dimension;
    const size_t q = layers[layers.depth].outputs;
    if (k != dimension_) set_grid(k);
    tile.z.reshape(k, columns_);
    std::memcpy(tile.z[0], grid_[0], k * grid_.stride * sizeof(double));
    bool is_clear = true;
    const Matrix<double>& y = network.deviations(tile, columns_, [&](size_t n, const auto& steps) {
      is_clear = is_clear && is_clear_of_kinks(layers.functions[n], network.centres[n],
                                               layers[n].outputs, steps, columns_);
    });
    if (!is_clear) return false;
    control.outputs = q;
    control.dimension = k;
    control.products = nodes_;
    multiply<double>(runner, q, nodes_, nodes_, {y[0], y.stride, 1}, rule_, control.weights);
    return true;
  }

 private:
  void set_grid(size_t k) {
    constexpr double nodes[] = {0, 1.35562617997426586583, -1.35562617997426586583,
                                2.85697001387280565416, -2.85697001387280565416};
    constexpr double weights[] = {8.0 / 15, 0.22207592200561264440, 0.22207592200561264440,
                                  0.01125741132772068893, 0.01125741132772068893};
    dimension_ = k;
    nodes_ = 1;
    for (size_t axis = 0; axis < k; ++axis) nodes_ *= kDegrees;
    columns_ = padded<double>(nodes_ + 2 * k);
    grid_.reshape(k + 1, columns_, kZeros);
    for (size_t n = 0; n < nodes_; ++n) {
      grid_[k][n] = 1;
      for (size_t axis = 0, rest = n; axis < k; ++axis, rest /= kDegrees) {
        grid_[axis][n] = nodes[rest % kDegrees];
        grid_[k][n] *= weights[rest % kDegrees];
      }
    }
    for (size_t n = 0; n < 2 * k; ++n) grid_[n / 2][nodes_ + n] = n % 2 ? kReach : -kReach;
    const Matrix<double> products(nodes_, columns_, kUnset);
    hermite_products(grid_, k, columns_, products);
    rule_.reshape(nodes_, nodes_, kZeros);
    for (size_t n = 0; n < nodes_; ++n) {
      for (size_t j = 1; j < nodes_; ++j) rule_[n][j] = grid_[k][n] * products[j][n];
    }
  }

  size_t dimension_ = 0;
  size_t nodes_ = 0;
  size_t columns_ = 0;
  Matrix<double> grid_;  // z, and then the weights
  Matrix<double> rule_;  // This matrix takes values to coefficients, and leaves out the constant.
};

}  // namespace RG_TARGET
