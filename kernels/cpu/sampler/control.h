// A control variate g(z) = weights features(z), where each feature has a mean of 0.
//
// The features of the flat network (flatten.h) are its terms, and then z itself. With v = d . z for
// a direction d of length 1, a kink is relu(h + v) and a curve is c_2 He_2(v) + c_3 He_3(v). Each
// is taken less its mean and its linear part, so that it is uncorrelated with z.
//
// Those of a polynomial (polynomial.h) are the products of orthonormal Hermite polynomials.
#pragma once

#include "network.h"

namespace RG_TARGET {

// Along each axis the polynomial has the degrees 0 to kDegrees - 1.
constexpr size_t kDegrees = 5;

// Rows of `Control::shapes`. A kink is relu(h + v) + a line in v, and a curve is a cubic in v.
enum TermShape { kKnot, kPower0, kPower1, kPower2, kPower3, kShapes };

// Sets the features of a polynomial control, which are products of Hermite polynomials. The
// constant comes first.
template <class T>
void hermite_products(const Matrix<T>& z, size_t dimension, size_t columns,
                      const Matrix<T>& products) {
  using V = Vector<T>;
  for (size_t n = 0; n < columns; n += kWidth<T>) {
    store(products[0] + n, splat<V>(1));
    for (size_t axis = 0, count = 1; axis < dimension; ++axis, count *= kDegrees) {
      const V x = load(z[axis] + n);
      const V square = x * x;
      const V hermite[] = {x, (square - T(1)) * T(0.70710678118654752440),
                           (square - T(3)) * x * T(0.40824829046386301637),
                           ((square - T(6)) * square + T(3)) * T(0.20412414523193150818)};
      for (size_t j = 0; j < count; ++j) {
        const V before = load(products[j] + n);
        for (size_t degree = 1; degree < kDegrees; ++degree) {
          store(products[degree * count + j] + n, before * hermite[degree - 1]);
        }
      }
    }
  }
}

template <class T>
struct Control {
  size_t terms() const { return kinks + curves; }
  size_t line() const { return padded<double>(terms()); }  // where the weights of z begin
  size_t features() const { return products ? products : line() + dimension; }

  // Sets tile.control to g at tile.z. It calls visit() when that holds just the linear part.
  template <class Visit>
  void evaluate(DrawTile<T>& tile, size_t columns, Visit visit) const {
    const Matrix<T>& z = tile.z;
    const Matrix<T>& g = tile.control;
    const Matrix<T>& values = tile.features;
    const size_t count = products ? products : terms();
    tile.control.reshape(outputs, columns);
    tile.features.reshape(count, columns);
    if (products) {
      hermite_products(z, dimension, columns, values);
    } else {
      multiply<T>(outputs, columns, dimension, {weights[0] + line(), weights.stride, 1}, z[0],
                  z.stride, g[0], g.stride);
      visit();
      if (!count) return;
      multiply<T>(count, columns, dimension, {directions[0], 1, directions.stride}, z[0], z.stride,
                  values[0], values.stride);
      shape(values, columns);
    }
    multiply<T>(outputs, columns, count, {weights[0], weights.stride, 1}, values[0], values.stride,
                g[0], g.stride, !products);
  }

  size_t outputs = 0;
  size_t dimension = 0;
  size_t kinks = 0, curves = 0, products = 0;  // the kinks come first
  Matrix<T> directions, shapes;                // with a column for each term
  Matrix<T> weights;                           // with a row for each output

 private:
  void shape(const Matrix<T>& values, size_t columns) const {
    using V = Vector<T>;
    for (size_t j = 0; j < terms(); ++j) {
      const T h = shapes[kKnot][j];
      const T c0 = shapes[kPower0][j];
      const T c1 = shapes[kPower1][j];
      const T c2 = shapes[kPower2][j];
      const T c3 = shapes[kPower3][j];
      const auto apply = [columns, row = values[j]](auto term) RG_INLINE {
        for (size_t n = 0; n < columns; n += kWidth<T>) store(row + n, term(load(row + n)));
      };
      if (j < kinks) {
        apply([=](V v) RG_INLINE { return at_least(h + v, V{}) + (c1 * v + c0); });
      } else {
        apply([=](V v) RG_INLINE { return ((c3 * v + c2) * v + c1) * v + c0; });
      }
    }
  }
};

// Rounds the control of a flat network to float.
inline void round_to_float(const Control<double>& source, Control<float>& target) {
  target.outputs = source.outputs;
  target.dimension = source.dimension;
  target.kinks = source.kinks;
  target.curves = source.curves;
  round_to_float(source.directions, source.dimension, source.terms(), target.directions);
  round_to_float(source.shapes, kShapes, source.terms(), target.shapes);
  round_to_float(source.weights, source.outputs, source.features(), target.weights);
}

}  // namespace RG_TARGET
