// A deep network flattened at a point, to the control of control.h. See
// _sampler/controls/flatten.py.
//
// One pass forward finds the mean of what each unit receives, and its part that is linear in z.
// One pass back finds beta, the slope of the outputs by that unit's result. Both take each unit's
// expected slope, which serves however many kinks are crossed.
#pragma once

#include "bounds.h"
#include "control.h"

namespace RG_TARGET {

constexpr size_t kMostTerms = 512;

// Returns the most kinks that the control keeps. Hundreds of dimensions need more of them, since
// Sobol points then remove little of the noise that each kink adds.
inline size_t most_kinks(size_t dimension) {
  return larger(kMostTerms, smaller(8 * dimension, 2048));
}

class Flattening {
  using V = Vector<double>;

 public:
  explicit Flattening(const Layers& layers)
      : layers_(layers), q_(layers[layers.depth].outputs), passed_(int(layers.depth + 1)) {}

  // Sets the control, and rotates it and the network's loading to the axes along which it bends
  // most. A term is left out if its share in every output's std is under `negligible`. With
  // `for_interval`, a line that all outputs mostly follow becomes the first axis.
  void set(const double* input_centres, const FirstLoading& loading, double negligible,
           bool for_interval, const Runner& runner, CentredNetwork<double>& network,
           Control<double>& control) {
    k_ = loading.dimension;
    pass_forward(input_centres, loading, runner);
    pass_back(runner);
    set_importance();
    gather(negligible, control);
    line_first = for_interval && k_ <= kMostRotated && has_common_line();
    rotate(loading, runner, network, control);
  }

  // The sum of the sizes of what the units add to an output before any of it cancels.
  double absolute_sum(size_t output) const { return outputs_[kAbsoluteSum][output]; }

  // Returns the part that an old axis of z has in a new one.
  double rotation(size_t rotated, size_t old) const {
    return k_ > 1 && k_ <= kMostRotated ? axes_.rows[rotated][old] : rotated == old;
  }

  bool line_first = false;
  double bent_axes = 1;  // about how many axes share the bending

 private:
  // With more dimensions than this, a rotation costs more than it saves.
  static constexpr size_t kMostRotated = 256;

  // A smooth unit has one term, and a piecewise-linear one has a term for each knot.
  enum UnitRow {
    kSd,
    kUnexplained,
    kResidual,
    kSlope,
    kAbsolutePart,
    kSquare,
    kLeverage,
    kUnitRows
  };
  enum TermRow { kSize, kGain, kFirst, kSecond, kTermRows };  // h and a sign, or c_2 and c_3
  enum OutputRow { kLine, kAbsoluteSum, kInverseSd, kOutputRows };

  struct Passed {
    Matrix<double> entering;  // a row for each dimension, and then the means
    Matrix<double> units, terms, beta;
  };

  int terms_of(size_t n) const { return layers_.functions[n].knots + !layers_.functions[n].knots; }

  void pass_forward(const double* centres, const FirstLoading& loading, const Runner& runner) {
    Matrix<double>& first = passed_[0].entering;
    first.reshape(k_ + 1, layers_[0].outputs);
    for (size_t i = 0; i <= k_; ++i) {
      copy_padded(first[i], i < k_ ? loading.rows[i] : centres, layers_[0].outputs);
    }
    for (size_t n = 0; n < layers_.depth; ++n) {
      const Layers::PackedWeights& next = layers_[n + 1];
      Passed& layer = passed_[int(n)];
      const size_t p = next.inputs;
      layer.units.reshape(kUnitRows, p, kZeros);
      if (n) set_unexplained(layers_[n], passed_[int(n - 1)].units, layer.units[kUnexplained]);
      layer.terms.reshape(kTermRows * terms_of(n), p, kZeros);
      leaving_.reshape(k_ + 1, p);
      column_lengths(layer.entering, k_, p, layer.units[kSd]);
      const rg::Function& f = layers_.functions[n];
      f.knots ? set_kinks(f, p, layer) : set_curves(f, p, layer);
      scale_columns(layer.entering, k_, p, layer.units[kSlope]);
      Matrix<double>& entering = passed_[int(n + 1)].entering;
      multiply<double>(runner, k_ + 1, next.outputs, p, {leaving_[0], leaving_.stride, 1},
                       next.weights, entering);
      for (size_t j = 0; j < next.outputs; ++j) entering[k_][j] += next.bias[0][j];
    }
  }

  // The variance of what each unit receives beyond its linear part, were the residuals independent.
  static void set_unexplained(const Layers::PackedWeights& layer, const Matrix<double>& before,
                              double* variances) {
    for (size_t i = 0; i < layer.inputs; ++i) {
      const double slope = before[kSlope][i];
      const double variance = before[kResidual][i] + slope * before[kUnexplained][i] * slope;
      for (size_t j = 0; j < layer.outputs && variance > 0; j += kWidth<double>) {
        const V weight = load(layer.weights[i] + j);
        store(variances + j, load(variances + j) + weight * variance * weight);
      }
    }
  }

  // Multiplies each column of x by its factor, into leaving_.
  void scale_columns(const Matrix<double>& x, size_t rows, size_t columns, const double* factors) {
    for (size_t i = 0; i < rows; ++i) {
      for (size_t j = 0; j < columns; j += kWidth<double>) {
        store(leaving_[i] + j, load(x[i] + j) * load(factors + j));
      }
    }
  }

  // These two set the slopes and the terms, and leave the means in leaving_.
  void set_kinks(const rg::Function& f, size_t p, const Passed& layer) const {
    const Hinges<double> hinges{f.hinges, f.knots};
    for (size_t j = 0; j < p; j += kWidth<double>) {
      const V linear = load(layer.units[kSd] + j) * load(layer.units[kSd] + j);
      const auto visit = [&](int n, V h, V sd, Tails<V> tail) {
        const V gain =
            pick((magnitude(h) < kReach) & (sd > 0.0), hinges.jump(n) * linear / sd, V{});
        const V variance = tail.cdf * (1.0 - tail.cdf) - tail.ramp * (tail.ramp + magnitude(h));
        const auto set = [&](TermRow row, V x) { store(layer.terms[kTermRows * n + row] + j, x); };
        set(kSize, magnitude(gain) * root(at_least(variance, V{})));
        set(kGain, gain);
        set(kFirst, -magnitude(h));
        set(kSecond, pick(h > 0.0, splat<V>(-1), splat<V>(1)));
      };
      const Unit<V> found = unit(hinges, load(layer.entering[k_] + j),
                                 linear + load(layer.units[kUnexplained] + j), visit);
      store(layer.units[kResidual] + j, found.residual);
      store(leaving_[k_] + j, found.mean);
      store(layer.units[kSlope] + j, found.slope);
    }
  }

  // The Hermite coefficients come from the Gauss-Hermite rule with four nodes.
  void set_curves(const rg::Function& f, size_t p, const Passed& layer) {
    constexpr size_t kColumns = 8;
    constexpr double near = 0.74196378430272585765;
    constexpr double near_weight = 0.45412414523193150818;
    constexpr double far = 2.33441421833897723931;
    constexpr double far_weight = 0.5 - near_weight;
    const double* const linear = layer.units[kSd];
    // The row of residuals holds the std until the residuals are known.
    double* const sd = layer.units[kResidual];
    for (size_t j = 0; j < p; ++j)
      sd[j] = root(linear[j] * linear[j] + layer.units[kUnexplained][j]);
    const auto width = [&](size_t j) { return sd[j] > 0 ? sd[j] : Tables<double>::tiny; };
    at_means_.set(f, layer.entering[k_], p, leaving_[k_]);
    steps_.reshape(p, kColumns);
    for (size_t j = 0; j < p; ++j) {
      constexpr double nodes[kColumns] = {near, -near, far, -far};
      for (size_t n = 0; n < kColumns; ++n) steps_[j][n] = width(j) * nodes[n];
    }
    at_means_.change(steps_, kColumns);
    for (size_t j = 0; j < p; ++j) {
      const double* const y = steps_[j];
      const double even[] = {near_weight * (y[0] + y[1]), far_weight * (y[2] + y[3])};
      const double odd[] = {near_weight * near * (y[0] - y[1]), far_weight * far * (y[2] - y[3])};
      const double slope = (odd[0] + odd[1]) / width(j);
      // A step whose input is certain and lies on its jump would have no finite slope, so we bound
      // that.
      layer.units[kSlope][j] = sd[j] > 0 ? slope : at_most(at_least(slope, -2.0), 2.0);
      if (!(sd[j] > 0)) continue;
      const double second = even[0] * ((near * near - 1) / 2) + even[1] * ((far * far - 1) / 2);
      const double third = odd[0] * ((near * near - 3) / 6) + odd[1] * ((far * far - 3) / 6);
      leaving_[k_][j] += even[0] + even[1];
      const double part = linear[j] / sd[j];
      const double c2 = second * part * part;
      const double c3 = third * part * part * part;
      layer.units[kResidual][j] = 2 * second * second + 6 * third * third;
      layer.terms[kSize][j] = layer.terms[kGain][j] = root(2 * c2 * c2 + 6 * c3 * c3);
      layer.terms[kFirst][j] = c2;
      layer.terms[kSecond][j] = c3;
    }
  }

  const Matrix<double>& beta(size_t n) const {
    return n + 1 == layers_.depth ? layers_[n + 1].transposed : passed_[int(n)].beta;
  }

  const Matrix<double>& jacobian() const { return passed_[int(layers_.depth)].entering; }

  void pass_back(const Runner& runner) {
    for (size_t n = layers_.depth; n-- > 1;) {
      const Layers::PackedWeights& layer = layers_[n];
      leaving_.reshape(q_, layer.outputs);
      scale_columns(beta(n), q_, layer.outputs, passed_[int(n)].units[kSlope]);
      multiply<double>(runner, q_, layer.inputs, layer.outputs, {leaving_[0], leaving_.stride, 1},
                       layer.transposed, passed_[int(n - 1)].beta);
    }
  }

  // A term's importance is its size times the leverage of its unit: the largest beta over the
  // standard deviation that its output would have if all terms were independent.
  void set_importance() {
    outputs_.reshape(kOutputRows, q_);
    column_lengths(jacobian(), k_, q_, outputs_[kLine]);
    for (size_t n = 0; n < layers_.depth; ++n) {
      const Matrix<double>& units = passed_[int(n)].units;
      const Matrix<double>& terms = passed_[int(n)].terms;
      for (size_t j = 0; j < layers_[n].outputs; ++j) {
        units[kAbsolutePart][j] = magnitude(units[kSlope][j]) * units[kSd][j];
        for (int term = 0; term < terms_of(n); ++term) {
          const double size = terms[kTermRows * term + kSize][j];
          units[kAbsolutePart][j] += size;
          units[kSquare][j] += size * size;
        }
      }
    }
    for (size_t i = 0; i < q_; ++i) {
      V absolute_sum{};
      V variance{};
      each_beta(i, [&](const Matrix<double>& units, size_t j, V beta) {
        absolute_sum += magnitude(beta) * load(units[kAbsolutePart] + j);
        variance += beta * (beta * load(units[kSquare] + j));
      });
      const double line = outputs_[kLine][i];
      const double inverse = 1 / nonzero(root(line * line + lane_sum(variance)));
      outputs_[kAbsoluteSum][i] = line + lane_sum(absolute_sum);
      outputs_[kInverseSd][i] = inverse;
      each_beta(i, [&](const Matrix<double>& units, size_t j, V beta) {
        store(units[kLeverage] + j,
              at_least(load(units[kLeverage] + j), magnitude(beta) * inverse));
      });
    }
  }

  template <class Visit>
  RG_FN void each_beta(size_t output, Visit visit) const {
    for (size_t n = 0; n < layers_.depth; ++n) {
      const double* const row = beta(n)[output];
      for (size_t j = 0; j < layers_[n].outputs; j += kWidth<double>) {
        visit(passed_[int(n)].units, j, load(row + j));
      }
    }
  }

  struct ChosenTerm {
    size_t layer, unit, row;
    double importance;
  };

  // Lists the most important terms in chosen_, with the kinks first.
  size_t choose(double least) {
    chosen_.reshape(1, layers_.units + layers_.kinks);
    ChosenTerm* const chosen = chosen_[0];
    size_t count = 0;
    size_t most = 0;
    for (const bool kinked : {true, false}) {
      // The kinks come first, so in the second pass `count` is their number.
      most = larger(kMostTerms, smaller(count, most_kinks(k_)));
      for (size_t n = 0; n < layers_.depth; ++n) {
        if (kinked != (layers_.functions[n].knots > 0)) continue;
        const Passed& layer = passed_[int(n)];
        for (size_t row = 0; row < size_t(kTermRows * terms_of(n)); row += kTermRows) {
          for (size_t j = 0; j < layers_[n].outputs; ++j) {
            chosen[count] = {n, j, row, layer.terms[row + kSize][j] * layer.units[kLeverage][j]};
            count += chosen[count].importance > least && chosen[count].importance < 2;
          }
        }
      }
    }
    // We raise the least importance, and drop the terms under it, until few enough are left.
    while (count > most) {
      size_t kept = 0;
      size_t excess = count - most;
      least *= 1.1;
      for (size_t n = count; n-- > 0 && excess;) {
        if (chosen[n].importance <= least) {
          chosen[n].importance = 0;
          --excess;
        }
      }
      for (size_t n = 0; n < count; ++n) {
        chosen[kept] = chosen[n];
        kept += chosen[n].importance > 0;
      }
      count = kept;
    }
    return count;
  }

  // Sets all of the control but what depends on the axes.
  void gather(double negligible, Control<double>& control) {
    const size_t count = choose(at_least(negligible, 1e-12));
    control.outputs = q_;
    control.dimension = k_;
    control.products = control.kinks = 0;
    while (control.kinks < count && layers_.functions[chosen_[0][control.kinks].layer].knots) {
      ++control.kinks;
    }
    control.curves = count - control.kinks;
    control.shapes.reshape(kShapes, count, kZeros);
    control.weights.reshape(q_, control.features(), kZeros);
    directions_.reshape(k_, count, kZeros);
    const Matrix<double>& shapes = control.shapes;
    for (size_t t = 0; t < count; ++t) {
      const auto [n, j, row, importance] = chosen_[0][t];
      const Passed& layer = passed_[int(n)];
      const double gain = layer.terms[row + kGain][j];
      const double first = layer.terms[row + kFirst][j];
      const double second = layer.terms[row + kSecond][j];
      const double scale = (t < control.kinks ? second : 1) / layer.units[kSd][j];
      for (size_t i = 0; i < k_; ++i) directions_[i][t] = scale * layer.entering[i][j];
      if (t < control.kinks) {
        shapes[kKnot][t] = first;
      } else {
        shapes[kPower2][t] = first / gain;
        shapes[kPower3][t] = second / gain;
        shapes[kPower0][t] = -shapes[kPower2][t];
        shapes[kPower1][t] = -3 * shapes[kPower3][t];
      }
    }
    for (size_t i = 0; i < q_; ++i) {
      for (size_t t = 0; t < count; ++t) {
        const auto [n, j, row, importance] = chosen_[0][t];
        control.weights[i][t] = beta(n)[i][j] * passed_[int(n)].terms[row + kGain][j];
      }
    }
    // A kink's Hermite coefficients serve only for its covariance with a curve.
    for (size_t t = 0; t < control.kinks; t += kWidth<double>) {
      const V h = load(shapes[kKnot] + t);
      const V peak = density(h);
      const Tails<V> tail = lower_tails(h);
      const V values[] = {h, -tail.ramp, -tail.cdf, 0.5 * peak, h * peak * (-1.0 / 6)};
      const auto is_kink = lane_numbers<double>() + double(t) < double(control.kinks);
      for (int row = kPower0; row < kShapes; ++row) {
        store(shapes[row] + t, pick(is_kink, values[row], load(shapes[row] + t)));
      }
    }
  }

  // Returns whether the first output's linear part accounts for most of every output's std.
  bool has_common_line() const {
    for (size_t i = 0; i < q_; ++i) {
      double along = 0;
      for (size_t j = 0; j < k_; ++j)
        along += jacobian()[j][i] * (jacobian()[j][0] / nonzero(outputs_[kLine][0]));
      if (!(magnitude(along) * outputs_[kInverseSd][i] > 0.9)) return false;
    }
    return true;
  }

  // Sets the matrix whose eigenvectors become the axes. It is the sum of d d^T over the terms,
  // weighted by their importance. The outputs' linear parts count a tenth as much as those, or a
  // hundred times as much if they are to come first.
  void set_bending(size_t count, const Runner& runner) {
    double total = 0;
    for (size_t t = 0; t < count; ++t) total += chosen_[0][t].importance;
    leaving_.reshape(k_, count + q_, kZeros);
    for (size_t t = 0; t < count + q_; ++t) {
      const double weight =
          t < count ? root(chosen_[0][t].importance / total)
                    : root((line_first ? 100 : 0.1) / q_) / nonzero(outputs_[kLine][t - count]);
      for (size_t i = 0; i < k_; ++i) {
        leaving_[i][t] = weight * (t < count ? directions_[i][t] : jacobian()[i][t - count]);
      }
    }
    bending_.reshape(k_, k_, kZeros);
    each_dot(runner, leaving_, k_, leaving_, k_, count + q_, kAll,
             [&](size_t i, size_t j, double sum) { bending_[i][j] = sum; });
  }

  void rotate(const FirstLoading& loading, const Runner& runner, CentredNetwork<double>& network,
              Control<double>& control) {
    const bool rotated = k_ > 1 && k_ <= kMostRotated;
    bent_axes = double(k_);
    if (rotated) {
      set_bending(control.terms(), runner);
      double trace = 0;
      double square = 0;
      for (size_t i = 0; i < k_; ++i) {
        trace += bending_[i][i];
        square += dot(bending_[i], bending_[i], k_);
      }
      bent_axes = square > 0 ? trace * trace / square : 1;
      axes_.set(bending_, k_);
    }
    const auto apply = [&](const Matrix<double>& x, size_t columns, Matrix<double>& result) {
      if (rotated) {
        return multiply<double>(runner, k_, padded<double>(columns), k_,
                                {axes_.rows[0], axes_.rows.stride, 1}, x, result);
      }
      result.reshape(k_, columns);
      for (size_t i = 0; i < k_; ++i) copy_padded(result[i], x[i], columns);
    };
    apply(loading.rows, layers_[0].outputs, network.loading);
    apply(directions_, control.terms(), control.directions);
    apply(jacobian(), q_, leaving_);
    for (size_t i = 0; i < q_; ++i) {
      for (size_t j = 0; j < k_; ++j) control.weights[i][control.line() + j] = leaving_[j][i];
    }
  }

  const Layers& layers_;
  const size_t q_;
  size_t k_ = 0;
  const PerLayer<Passed> passed_;
  CentredLayer<double> at_means_;
  Matrix<ChosenTerm> chosen_;
  Matrix<double> leaving_, steps_, outputs_, directions_, bending_;
  Axes axes_;
};

}  // namespace RG_TARGET
