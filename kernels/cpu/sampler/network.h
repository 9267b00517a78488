// A deep network at one point, through which draws travel as deviations, one in each lane. See
// _sampler/models/network.py.
#pragma once

#include "../base/activations.h"
#include "../base/factors.h"

namespace RG_TARGET {

// The weights of a call, in each form that a product needs.
class Layers {
 public:
  struct PackedWeights {
    size_t inputs, outputs;
    Matrix<double> weights, bias, transposed;
    Matrix<float> float_transposed;

    template <class T>
    View<T> by_output() const {
      if constexpr (sizeof(T) == 8) return {transposed[0], transposed.stride, 1};
      if constexpr (sizeof(T) == 4) return {float_transposed[0], float_transposed.stride, 1};
    }
  };

  Layers(const rg::EstimateJob& job, const Runner& runner)
      : depth(job.depth), functions(job.functions), layers_(int(job.depth + 1)) {
    for (size_t n = 0; n <= depth; ++n) {
      const rg::Affine<double>& layer = job.layers[n];
      widest = larger(widest, layer.outputs);
      products += (n ? layer.inputs : job.dimensions) * layer.outputs;
      if (n < depth) {
        units += layer.outputs;
        kinks += layer.outputs * functions[n].knots;
      }
    }
    runner.each(depth + 1, 5.0 * products, [&](size_t n, int) { copy(job.layers[n], n); });
  }

  const PackedWeights& operator[](size_t n) const { return layers_[int(n)]; }

  // A guess at the nanoseconds that one draw takes.
  double draw_cost() const { return 10 + 0.04 * products + 0.6 * units; }

  const size_t depth;
  const rg::Function* const functions;
  size_t widest = 0, units = 0, kinks = 0, products = 0;  // These count the work of one draw.

 private:
  void copy(const rg::Affine<double>& given, size_t n) const {
    PackedWeights& layer = layers_[int(n)];
    const size_t inputs = layer.inputs = given.inputs;
    const size_t outputs = layer.outputs = given.outputs;
    layer.weights.reshape(padded<double>(inputs), outputs, kZeros);
    layer.bias.reshape(1, outputs);
    copy_padded(layer.bias[0], given.bias, outputs);
    for (size_t i = 0; i < inputs; ++i) {
      copy_padded(layer.weights[i], given.weights + i * outputs, outputs);
    }
    if (n == 0) return;  // The draws enter the first layer through the loading.
    layer.transposed.reshape(padded<double>(outputs), inputs);
    transpose(layer.weights, padded<double>(inputs), padded<double>(outputs), layer.transposed);
    round_to_float(layer.transposed, outputs, inputs, layer.float_transposed);
  }

  const PerLayer<PackedWeights> layers_;
};

// A row for each dimension of z, with what it adds to the first layer. See `Centred` in
// _sampler/models/network.py.
class FirstLoading {
 public:
  FirstLoading(const rg::EstimateJob& job, const Layers& layers) : job_(job), first_(layers[0]) {}

  // Returns whether the uncertainty is finite.
  bool set(size_t point, const Runner& runner) {
    // All points share the loading, and it is already set.
    if (dimension && !job_.scale.step && !job_.matrix.step) return true;
    const size_t m = job_.m;
    const size_t p = first_.outputs;
    const double* const scale = item(job_.scale, point);
    const double* const matrix = item(job_.matrix, point);
    if (!all_finite(scale, m) || !all_finite(matrix, m * m)) return false;
    if (matrix) {
      factor_.set(matrix, m, 8 * job_.epsilon);
      dimension = factor_.rank;
      for (size_t i = 0; i < dimension; ++i) {
        for (size_t j = 0; j < m; ++j) factor_.rows[i][j] *= factor_.sd(j) * (scale ? scale[j] : 1);
      }
      multiply<double>(runner, dimension, p, m, {factor_.rows[0], factor_.rows.stride, 1},
                       first_.weights, rows);
    } else {
      rows.reshape(m, p, kZeros);
      for (size_t i = dimension = 0; i < m; dimension += scale[i++] != 0) {
        for (size_t j = 0; j < p; ++j) rows[dimension][j] = scale[i] * first_.weights[i][j];
      }
    }
    if (dimension > p) triangulate(p);
    if (dimension == 0) rows.reshape(dimension = 1, p, kZeros);
    return true;
  }

  Matrix<double> rows;
  size_t dimension = 0;

 private:
  // Reduces the loading to p rows by reflections of z, since p units need no more dimensions.
  void triangulate(size_t p) {
    work_.reshape(2, dimension);
    for (size_t j = 0; j < p; ++j) {
      for (size_t i = j; i < dimension; ++i) work_[0][i - j] = rows[i][j];
      if (normalise(work_[0], dimension - j))
        reflect(rows, j, dimension - j, p, work_[0], work_[1]);
    }
    dimension = p;
  }

  const rg::EstimateJob& job_;
  const Layers::PackedWeights& first_;
  Cholesky factor_;
  Matrix<double> work_;
};

// One worker's scratch for draws. Each matrix has a column for each.
template <class T>
struct DrawTile {
  Matrix<T> z, deviations[2], features, control;
};

template <class T>
struct CentredNetwork {
  explicit CentredNetwork(const Layers& layers) : layers(layers), hidden(int(layers.depth)) {}

  // The deviations of the outputs at tile.z. It calls visit(layer, steps) before each activation.
  template <class Visit>
  const Matrix<T>& deviations(DrawTile<T>& tile, size_t columns, Visit visit) const {
    View<T> weights{loading[0], 1, loading.stride};
    const Matrix<T>* before = &tile.z;
    for (size_t n = 0, inputs = dimension;; inputs = layers[n++].outputs) {
      Matrix<T>& after = tile.deviations[n % 2];
      after.reshape(layers[n].outputs, columns);
      multiply<T>(layers[n].outputs, columns, inputs, weights, (*before)[0], before->stride,
                  after[0], after.stride);
      if (n == layers.depth) return after;
      visit(n, after);
      hidden[int(n)].change(after, columns);
      weights = layers[n + 1].template by_output<T>();
      before = &after;
    }
  }

  const Layers& layers;
  const PerLayer<CentredLayer<T>> hidden;
  Matrix<T> centres;  // what enters each activation at z = 0, and then the outputs
  Matrix<T> loading;
  size_t dimension = 0;
};

// The plain forward pass. Returns whether all of it is finite.
inline bool centre(CentredNetwork<double>& network, const double* input) {
  const Layers& layers = network.layers;
  network.centres.reshape(layers.depth + 2, layers.widest);
  double* const values = network.centres[layers.depth + 1];
  for (size_t n = 0; n <= layers.depth; ++n) {
    const Layers::PackedWeights& layer = layers[n];
    double* const x = network.centres[n];
    multiply<double>(1, layer.outputs, layer.inputs, {n ? values : input, 0, 1}, layer.weights[0],
                     layer.weights.stride, x, 0);
    for (size_t j = 0; j < layer.outputs; ++j) x[j] += layer.bias[0][j];
    if (!all_finite(x, layer.outputs)) return false;
    if (n < layers.depth) network.hidden[int(n)].set(layers.functions[n], x, layer.outputs, values);
  }
  return true;
}

inline void round_to_float(const CentredNetwork<double>& source, CentredNetwork<float>& target) {
  const Layers& layers = source.layers;
  round_to_float(source.loading, target.dimension = source.dimension, layers[0].outputs,
                 target.loading);
  target.centres.reshape(1, layers.widest, kZeros);
  float* const x = target.centres[0];
  for (size_t n = 0; n < layers.depth; ++n) {
    convert(source.centres[n], layers[n].outputs, x);
    target.hidden[int(n)].set(layers.functions[n], x, layers[n].outputs, x);
  }
}

// The length of each of the first columns.
inline void column_lengths(const Matrix<double>& x, size_t rows, size_t columns, double* lengths) {
  for (size_t j = 0; j < columns; j += kWidth<double>) {
    Vector<double> sum{};
    for (size_t i = 0; i < rows; ++i) sum += load(x[i] + j) * load(x[i] + j);
    store(lengths + j, root(sum));
  }
}

}  // namespace RG_TARGET
