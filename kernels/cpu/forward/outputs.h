// The plain forward pass of a deep network, for many rows. Each lane of a vector holds one row.
//
// The first layer is summed in double, since a scaler that was folded into it may have a large
// offset. A row whose sums are not finite in some layer gives NaN.
#pragma once

#include "../base/activations.h"
#include "../base/linear_algebra.h"

namespace RG_TARGET {

// This many rows pass through the layers together, and stay in the cache.
constexpr size_t kTileRows = 96;

// An affine map whose weights are laid out with a row for each output.
template <class T>
class PackedLayer {
 public:
  void set(const rg::Affine<T>& layer) {
    constexpr size_t kSide = 16;  // A square of this side is copied at a time.
    given_ = layer;
    weights_.reshape(layer.outputs, layer.inputs);
    for (size_t top = 0; top < layer.inputs; top += kSide) {
      for (size_t j = 0; j < layer.outputs; ++j) {
        for (size_t i = top; i < smaller(top + kSide, layer.inputs); ++i) {
          weights_[j][i] = layer.weights[i * layer.outputs + j];
        }
      }
    }
  }

  // Both matrices have a column for each row of the tile.
  void apply(const Matrix<T>& before, size_t columns, Matrix<T>& after) const {
    constexpr size_t kDepth = 256,
                     kOutputs = 32;  // The weights of one such part stay in the cache.
    after.reshape(given_.outputs, columns);
    for (size_t j = 0; j < given_.outputs; ++j) {
      for (size_t n = 0; n < columns; n += kWidth<T>) {
        store(after[j] + n, splat<Vector<T>>(given_.bias[j]));
      }
    }
    for (size_t i = 0; i < given_.inputs; i += kDepth) {
      for (size_t j = 0; j < given_.outputs; j += kOutputs) {
        multiply<T>(smaller(kOutputs, given_.outputs - j), columns,
                    smaller(kDepth, given_.inputs - i), {weights_[j] + i, weights_.stride, 1},
                    before[i], before.stride, after[j], after.stride, true);
      }
    }
  }

 private:
  rg::Affine<T> given_{};
  Matrix<T> weights_;
};

template <class T>
RG_LARGE_FN void activate(const rg::Function& f, const Matrix<T>& x, size_t units, size_t columns) {
  with_units(f, [&](auto kind) { kind.values(f, x, units, columns); });
}

// One worker's scratch for a tile of rows.
template <class T>
struct RowTile {
  Matrix<double> inputs, first;
  Matrix<T> hidden[2];
};

template <class T>
class ForwardPass {
 public:
  explicit ForwardPass(const rg::OutputsJob<T>& job) : job_(job), later_(int(job.depth)) {
    first_.set(job.first);
    row_cost = 0.15 * job.first.inputs * (job.first.outputs + 8);
    for (size_t n = 0; n < job.depth; ++n) {
      const rg::Affine<T>& layer = job.later[n];
      later_[int(n)].set(layer);
      row_cost +=
          layer.inputs * (0.02 * sizeof(T) * layer.outputs + (job.functions[n].knots ? 0.3 : 2));
    }
  }

  // Writes the outputs of `count` rows, from row `start` on.
  RG_ONE_COPY void run(size_t start, size_t count, RowTile<T>& tile) const {
    const size_t m = job_.first.inputs;
    const size_t columns = padded<T>(count);
    tile.inputs.reshape(m, columns, count < columns ? kZeros : kUnset);
    for (size_t n = 0; n < count; ++n) {
      for (size_t i = 0; i < m; ++i) tile.inputs[i][n] = job_.x[(start + n) * m + i];
    }
    size_t width = job_.first.outputs;
    if constexpr (sizeof(T) == 8) {
      first_.apply(tile.inputs, columns, tile.hidden[0]);
    } else {
      first_.apply(tile.inputs, columns, tile.first);
      round_to_float(tile.first, width, columns, tile.hidden[0]);
    }
    for (size_t n = 0; n < job_.depth; width = job_.later[n++].outputs) {
      activate(job_.functions[n], tile.hidden[n % 2], width, columns);
      later_[int(n)].apply(tile.hidden[n % 2], columns, tile.hidden[(n + 1) % 2]);
    }
    for (size_t j = 0; j < width; ++j) {
      const T* const output = tile.hidden[job_.depth % 2][j];
      for (size_t n = 0; n < count; ++n) job_.y[(start + n) * width + j] = output[n];
    }
  }

  double row_cost;  // a guess at the time for one row, in nanoseconds

 private:
  const rg::OutputsJob<T>& job_;
  PackedLayer<double> first_;
  const PerLayer<PackedLayer<T>> later_;
};

template <class T>
void outputs(const rg::OutputsJob<T>& job, rg::Team& team) {
  const ForwardPass<T> pass(job);
  const size_t tiles = ceil_divide(job.n, kTileRows);
  const double cost = pass.row_cost * job.n;
  const Runner runner{team, 0, team.workers(tiles, cost)};
  const PerWorker<RowTile<T>> rooms(runner.size);
  runner.each(tiles, cost, [&](size_t tile, int worker) {
    pass.run(tile * kTileRows, smaller(kTileRows, job.n - tile * kTileRows), rooms[worker]);
  });
}

}  // namespace RG_TARGET
