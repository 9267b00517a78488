// What the sampler integrates at one point: the network's outputs, each beside a control of known
// moments. It fills pieces with draws, in float where that has shown itself to be close enough.
#pragma once

#include "polynomial.h"
#include "probes.h"

namespace RG_TARGET {

// One worker's.
struct Tiles {
  Tile<double> wide;
  Tile<float> narrow;
};

// By all points of a call.
struct Shared {
  Shared(const rg::EstimateJob& job, const Runner& everyone)
      : layers(job, everyone), normals(job), tiles(everyone.size) {}

  const Layers layers;
  const Normals normals;
  const PerWorker<Tiles> tiles;
};

class Integrand {
 public:
  Integrand(const rg::EstimateJob& job, const Shared& shared)
      : distribution(shared.normals),
        moments(shared.layers, job.dimensions),
        job_(job),
        layers_(shared.layers),
        tiles_(shared.tiles),
        spread_(job, layers_),
        flattening_(layers_),
        wide_(layers_),
        narrow_(layers_),
        known_(kKnown, job.q) {}

  // Returns whether the inputs and the forward pass are finite.
  bool centre_on(size_t point, const Runner& runner) {
    const double* const input = item(job_.input, point);
    if (!all_finite(input, job_.m) || !spread_.set(point, runner)) return false;
    wide_.dimension = spread_.dimension, bounded_ = false;
    return centre(wide_, input);
  }

  // Returns whether a polynomial can be the control, which it then is.
  bool use_polynomial(const Runner& runner) {
    const size_t k = spread_.dimension, p = layers_[0].outputs;
    if (k > kMostAxes) return false;
    wide_.spread.reshape(k, p);
    for (size_t i = 0; i < k; ++i) copy_padded(wide_.spread[i], spread_.rows[i], p);
    if (!fit_(wide_, runner, tiles_[runner.worker].wide, control)) return false;
    distribution.widen(k, 1);
    set_known(runner);
    return true;
  }

  void use_flat_network(const Runner& runner) {
    const double end = -job_.stopping.normal_end;
    flattening_.set(wide_.centres[0], spread_, 0.1 * job_.stopping.tolerance, end > 1 && end < 3.5,
                    runner, wide_, control);
    distribution.widen(spread_.dimension, flattening_.bent_axes, flattening_.line_first ? end : 0);
    probes.confirm_far_kinks(wide_, control, tiles_[runner.worker].wide);
    set_known(runner);
    for (size_t i = 0; i < job_.q; ++i) {
      const double* const line = control.weights[i] + control.line();
      known_[kLineSd][i] = root(dot(line, line, control.dimension));
      known_[kRounding][i] = 4 * job_.epsilon * flattening_.gross(i);
    }
  }

  // Takes float if the first draw of each run differs from that in double by under a hundredth of
  // the tolerance. The largest difference is then added to the errors.
  void try_float(Piece& piece, const Runner& runner) {
    constexpr size_t kWorthIt = 256;  // products a draw
    if (layers_.products < kWorthIt) return;
    narrow(wide_, narrow_), narrow(control, narrow_control_);
    reshape(piece, 2 * kRuns);
    fill_tile(wide_, control, tiles_[runner.worker].wide, 0, 1, piece, 0);
    fill_tile(narrow_, narrow_control_, tiles_[runner.worker].narrow, 0, 1, piece, kRuns);
    bool tested = false;
    for (size_t i = 0; i < job_.q; ++i) {
      const double *const y = piece.y[i], *const g = piece.g[i];
      double of_y = 0, of_g = 0, size = 0;
      for (size_t n = 0; n < kRuns; ++n) {
        const double weight = at_most(piece.root_weights()[n], 1.0);
        of_y = at_least(of_y, weight * magnitude(y[n] - y[kRuns + n]));
        of_g = at_least(of_g, weight * magnitude(g[n] - g[kRuns + n]));
        size += weight * magnitude(y[n] - y[(n + 1) % kRuns]) / kRuns;
      }
      if (!all_finite(y, 2 * kRuns) || !all_finite(g, 2 * kRuns)) return use_double();
      if (size == 0 && of_y == 0) continue;  // an output that is switched off shows nothing
      if (!(of_y + of_g < 0.01 * job_.stopping.tolerance * size)) return use_double();
      known_[kGap][i] = of_y + of_g, tested = true;
    }
    in_float = tested;
  }

  void probe_axes(const Runner& runner) {
    Tiles& tiles = tiles_[runner.worker];
    in_float ? probes.probe_axes(flattening_, narrow_, narrow_control_, tiles.narrow)
             : probes.probe_axes(flattening_, wide_, control, tiles.wide);
  }

  void use_double() {
    in_float = false;
    std::memset(known_[kGap], 0, job_.q * sizeof(double));
  }

  // With `count` draws of each run, from number `first` on. See `Normals` for those.
  void fill(Piece& piece, size_t first, size_t count, const Runner& runner) const {
    reshape(piece, count * kRuns);
    runner.each(pieces(count, kTileDraws), cost(count), [&](size_t index, int worker) {
      const size_t done = index * kTileDraws, more = smaller(kTileDraws, count - done);
      const auto with = [&](const auto& network, const auto& g, auto& tile) {
        fill_tile(network, g, tile, first + done, more, piece, done * kRuns);
      };
      in_float ? with(narrow_, narrow_control_, tiles_[worker].narrow)
               : with(wide_, control, tiles_[worker].wide);
    });
  }

  // Of so many draws of each run, in nanoseconds.
  double cost(size_t count) const { return double(count * kRuns) * layers_.draw_cost(); }

  const OutputBounds& bounds() {
    if (!bounded_) bounds_.set(wide_);
    bounded_ = true;
    return bounds_;
  }

  // See `PointSetup` in _sampler/models/base.py.
  double forward(size_t output) const { return wide_.centres[layers_.depth][output]; }
  const double* control_variances() const { return known_[kControlVariance]; }
  double rounding(size_t output) const { return known_[kRounding][output]; }
  double line_sd(size_t output) const { return known_[kLineSd][output]; }
  double float_gap(size_t output) const { return known_[kGap][output]; }

  Distribution distribution;
  Control<double> control;
  ControlMoments moments;
  Probes probes;
  bool in_float = false;

 private:
  enum Known { kControlVariance, kRounding, kLineSd, kGap, kKnown };

  void set_known(const Runner& runner) {
    moments.set(control, runner);
    known_.reshape(kKnown, job_.q, kZeros);
    in_float = false;
    for (size_t i = 0; i < job_.q; ++i) {
      known_[kControlVariance][i] =
          dot(moments.weighted[i], control.weights[i], control.features());
    }
  }

  void reshape(Piece& piece, size_t count) const {
    piece.count = count;
    piece.y.reshape(job_.q, count), piece.g.reshape(job_.q, count);
    piece.linear.reshape(job_.low ? job_.q : 0, count), piece.z.reshape(kLeading + 1, count);
  }

  template <class T>
  void fill_tile(const CentredNetwork<T>& network, const Control<T>& g, Tile<T>& tile, size_t first,
                 size_t count, const Piece& piece, size_t place) const {
    const size_t columns = count * kRuns;
    const auto keep = [&](const Matrix<T>& from, size_t rows, const Matrix<double>& to) {
      for (size_t i = 0; i < rows; ++i) convert(from[i], columns, to[i] + place);
    };
    distribution.draw(first, count, tile.z);
    keep(tile.z, distribution.leading, piece.z);
    convert(tile.z[distribution.dimension], columns, piece.z[kLeading] + place);
    keep(network.deviations(tile, columns, [](size_t, const Matrix<T>&) {}), job_.q, piece.y);
    g.evaluate(tile, columns, [&] { keep(tile.control, job_.low ? job_.q : 0, piece.linear); });
    keep(tile.control, job_.q, piece.g);
  }

  const rg::EstimateJob& job_;
  const Layers& layers_;
  const PerWorker<Tiles>& tiles_;
  FirstSpread spread_;
  Flattening flattening_;
  PolynomialFit fit_;
  CentredNetwork<double> wide_;
  CentredNetwork<float> narrow_;
  Control<float> narrow_control_;
  OutputBounds bounds_;
  bool bounded_ = false;
  Matrix<double> known_;
};

}  // namespace RG_TARGET
