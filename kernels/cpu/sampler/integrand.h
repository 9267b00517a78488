// What the sampler integrates at one point: the network's outputs, each beside a control of known
// moments. It fills samples with draws, in float where that has shown itself to be close enough.
#pragma once

#include "polynomial.h"
#include "probes.h"

namespace RG_TARGET {

// One worker's scratch for draws, in both precisions.
struct Tiles {
  DrawTile<double> in_double;
  DrawTile<float> in_float;
};

// What all points of a call share.
struct SharedByPoints {
  SharedByPoints(const rg::EstimateJob& job, const Runner& everyone)
      : layers(job, everyone), normals(job), tiles(everyone.size) {}

  const Layers layers;
  const Normals normals;
  const PerWorker<Tiles> tiles;
};

class Integrand {
 public:
  Integrand(const rg::EstimateJob& job, const SharedByPoints& shared)
      : distribution(shared.normals),
        moments(shared.layers, job.dimensions),
        job_(job),
        layers_(shared.layers),
        tiles_(shared.tiles),
        loading_(job, layers_),
        flattening_(layers_),
        in_double_(layers_),
        in_float_(layers_),
        known_(kKnown, job.q) {}

  // Returns whether the inputs and the forward pass are finite.
  bool centre_on(size_t point, const Runner& runner) {
    const double* const input = item(job_.input, point);
    if (!all_finite(input, job_.m) || !loading_.set(point, runner)) return false;
    in_double_.dimension = loading_.dimension;
    bounded_ = false;
    return centre(in_double_, input);
  }

  // Returns whether a polynomial can be the control, which it then is.
  bool use_polynomial(const Runner& runner) {
    const size_t k = loading_.dimension;
    const size_t p = layers_[0].outputs;
    if (k > kMostAxes) return false;
    in_double_.loading.reshape(k, p);
    for (size_t i = 0; i < k; ++i) copy_padded(in_double_.loading[i], loading_.rows[i], p);
    if (!fit_(in_double_, runner, tiles_[runner.worker].in_double, control)) return false;
    distribution.widen(k, 1);
    set_known(runner);
    return true;
  }

  void use_flat_network(const Runner& runner) {
    const double end = -job_.stopping.normal_end;
    flattening_.set(in_double_.centres[0], loading_, 0.1 * job_.stopping.tolerance,
                    end > 1 && end < 3.5, runner, in_double_, control);
    distribution.widen(loading_.dimension, flattening_.bent_axes, flattening_.line_first ? end : 0);
    probes.confirm_far_kinks(in_double_, control, tiles_[runner.worker].in_double);
    set_known(runner);
    for (size_t i = 0; i < job_.q; ++i) {
      const double* const line = control.weights[i] + control.line();
      known_[kLineSd][i] = root(dot(line, line, control.dimension));
      known_[kRounding][i] = 4 * job_.epsilon * flattening_.absolute_sum(i);
    }
  }

  // Switches to float if the first draw of each replicate then differs from that in double by under
  // a hundredth of the tolerance. The largest difference is added to the errors.
  void try_float(Sample& sample, const Runner& runner) {
    constexpr size_t kWorthIt = 256;  // With fewer products for each draw, float saves too little.
    if (layers_.products < kWorthIt) return;
    round_to_float(in_double_, in_float_);
    round_to_float(control, float_control_);
    reshape(sample, 2 * kReplicates);
    fill_tile(in_double_, control, tiles_[runner.worker].in_double, 0, 1, sample, 0);
    fill_tile(in_float_, float_control_, tiles_[runner.worker].in_float, 0, 1, sample, kReplicates);
    bool tested = false;
    for (size_t i = 0; i < job_.q; ++i) {
      const double* const y = sample.y[i];
      const double* const g = sample.g[i];
      double of_y = 0;
      double of_g = 0;
      double size = 0;
      for (size_t n = 0; n < kReplicates; ++n) {
        const double weight = at_most(sample.root_weights()[n], 1.0);
        of_y = at_least(of_y, weight * magnitude(y[n] - y[kReplicates + n]));
        of_g = at_least(of_g, weight * magnitude(g[n] - g[kReplicates + n]));
        size += weight * magnitude(y[n] - y[(n + 1) % kReplicates]) / kReplicates;
      }
      if (!all_finite(y, 2 * kReplicates) || !all_finite(g, 2 * kReplicates)) return use_double();
      if (size == 0 && of_y == 0) continue;  // An output that does not vary shows nothing.
      if (!(of_y + of_g < 0.01 * job_.stopping.tolerance * size)) return use_double();
      known_[kGap][i] = of_y + of_g;
      tested = true;
    }
    in_float = tested;
  }

  void probe_axes(const Runner& runner) {
    Tiles& tiles = tiles_[runner.worker];
    in_float ? probes.probe_axes(flattening_, in_float_, float_control_, tiles.in_float)
             : probes.probe_axes(flattening_, in_double_, control, tiles.in_double);
  }

  void use_double() {
    in_float = false;
    std::memset(known_[kGap], 0, job_.q * sizeof(double));
  }

  // Fills a sample with `count` draws of each replicate, from number `first` on. `Normals::draw`
  // says which ranges are allowed.
  void fill(Sample& sample, size_t first, size_t count, const Runner& runner) const {
    reshape(sample, count * kReplicates);
    runner.each(ceil_divide(count, kTileDraws), cost(count), [&](size_t index, int worker) {
      const size_t done = index * kTileDraws;
      const size_t more = smaller(kTileDraws, count - done);
      const auto with = [&](const auto& network, const auto& g, auto& tile) {
        fill_tile(network, g, tile, first + done, more, sample, done * kReplicates);
      };
      in_float ? with(in_float_, float_control_, tiles_[worker].in_float)
               : with(in_double_, control, tiles_[worker].in_double);
    });
  }

  // Returns a guess at the nanoseconds for this many draws of each replicate.
  double cost(size_t count) const { return double(count * kReplicates) * layers_.draw_cost(); }

  const OutputBounds& bounds() {
    if (!bounded_) bounds_.set(in_double_);
    bounded_ = true;
    return bounds_;
  }

  // The next functions return the fields of `PointSetup` in _sampler/models/base.py.
  double forward(size_t output) const { return in_double_.centres[layers_.depth][output]; }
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

  void reshape(Sample& sample, size_t count) const {
    sample.count = count;
    sample.y.reshape(job_.q, count);
    sample.g.reshape(job_.q, count);
    sample.linear.reshape(job_.low ? job_.q : 0, count);
    sample.z.reshape(kLeading + 1, count);
  }

  template <class T>
  void fill_tile(const CentredNetwork<T>& network, const Control<T>& g, DrawTile<T>& tile,
                 size_t first, size_t count, const Sample& sample, size_t place) const {
    const size_t columns = count * kReplicates;
    const auto keep = [&](const Matrix<T>& from, size_t rows, const Matrix<double>& to) {
      for (size_t i = 0; i < rows; ++i) convert(from[i], columns, to[i] + place);
    };
    distribution.draw(first, count, tile.z);
    keep(tile.z, distribution.leading, sample.z);
    convert(tile.z[distribution.dimension], columns, sample.z[kLeading] + place);
    keep(network.deviations(tile, columns, [](size_t, const Matrix<T>&) {}), job_.q, sample.y);
    g.evaluate(tile, columns, [&] { keep(tile.control, job_.low ? job_.q : 0, sample.linear); });
    keep(tile.control, job_.q, sample.g);
  }

  const rg::EstimateJob& job_;
  const Layers& layers_;
  const PerWorker<Tiles>& tiles_;
  FirstLoading loading_;
  Flattening flattening_;
  PolynomialFit fit_;
  CentredNetwork<double> in_double_;
  CentredNetwork<float> in_float_;
  Control<float> float_control_;
  OutputBounds bounds_;
  bool bounded_ = false;
  Matrix<double> known_;
};

}  // namespace RG_TARGET
