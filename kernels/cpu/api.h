// What the Python module asks of the kernels for one instruction set. Arrays are C-contiguous.
#pragma once

#include <cstddef>
#include <cstdint>

#include "base/team.h"

namespace rg {

// An array with one item for each point. Its step is 0 if all points share one item, and its data
// are null if it is absent.
template <class T>
struct Batch {
  const T* data;
  std::size_t step;
};

// The tolerance for the entries of a covariance. _core/exact/validity.py describes the fields.
struct Tolerance {
  double least, most, zero;
};

// An activation. A piecewise-linear one has a table of hinges, as in units.h. A smooth one has the
// fields of a mixture, as in mixture.h.
template <class T>
struct Activation {
  const T* hinges;
  int knots;
  int shape;
  bool logistic;
  T width, height, base;
};

template <class T>
struct MomentsJob {
  std::size_t n, p;
  Activation<T> activation;
  Batch<T> mu, sigma;
  Tolerance tolerance;
  T *mean, *cov;
  bool* valid;
};

template <class T>
struct UnitsJob {
  std::size_t n;
  Activation<T> activation;
  Batch<T> mu, variance;
  T *mean, *var;
};

// One hidden layer from end to end, for inputs with the covariance Lambda = diag(scale) matrix
// diag(scale). The job writes either the moments or the three parts of a budget. The moments may
// come with `cross`, which is Cov(V, Y) = Lambda J.
template <class T>
struct NetworkJob {
  std::size_t n, m, p, q;
  Activation<T> activation;
  const T *a, *c, *b, *d;
  // For float, this holds the rows of a and then c, with the digits that float lacks. For double it
  // is null.
  const double* first_in_double;
  Batch<T> input, scale, matrix;
  T *mean, *cov, *sensitivity, *contribution, *nonlinear;
  bool* is_precise;  // for float alone: whether each point passes the test of rounding.h
  T* cross;
};

// One side of the pairs in _core/exact/between.py. Each of the n groups has `count` evaluations.
struct Side {
  std::size_t count;
  Batch<double> mu, variance, factor;
};

struct BetweenJob {
  std::size_t n, k, p, q;
  Activation<double> activation;
  Side left, right;
  const double* b;
  double* result;
};

// A backward job holds the arguments of its forward job, the cotangents of the two results, and the
// arrays for the gradients. Each of those has the shape of its argument, or is null if it is not
// wanted. A point that is not precise in float adds nothing.
template <class T>
struct MomentsGradientJob : MomentsJob<T> {
  const T *by_mean, *by_cov;
  T *to_mu, *to_sigma;
};

template <class T>
struct NetworkGradientJob : NetworkJob<T> {
  const T *by_mean, *by_cov;
  T *to_input, *to_scale, *to_matrix, *to_a, *to_c, *to_b, *to_d;
};

template <class T>
struct ValidityJob {
  std::size_t n, m;
  const T* matrices;
  Tolerance tolerance;
  double slack;
  bool* valid;
};

template <class T>
struct ElementwiseJob {
  std::size_t n;
  int function;
  Batch<T> arguments[4];
  T* result;
};

// The sampler and the forward pass take any activation. See _engines/cpu_networks.py.
enum Kind {
  kHinged,
  kHeaviside,
  kTanh,
  kSigmoid,
  kSoftplus,
  kSilu,
  kGelu,
  kGeluTanh,
  kElu,
  kSoftsign
};

struct Function {
  Kind kind;
  const double* hinges;  // as in units.h, for kHinged alone
  int knots;
  double extremum;     // where a smooth function changes between falling and rising, if it does
  double alpha, gain;  // the parameters of kElu
};

template <class T>
struct Affine {
  std::size_t inputs, outputs;
  const T *weights, *bias;
};

// The plain forward pass, from x (n, m) to y (n, q). There are `depth` functions and later layers.
template <class T>
struct OutputsJob {
  std::size_t n, depth;
  Affine<double> first;
  const Function* functions;
  const Affine<T>* later;
  const T* x;
  T* y;
};

constexpr std::size_t kReplicates = 16, kBits = 30;  // see _sampler/sobol.py

// The rule for stopping, as in _sampler/stopping.py.
struct Stopping {
  double tolerance;
  double level, normal_end;  // the probability below an interval, or 0, and its normal quantile
  std::size_t min_draws, max_draws;
  bool interval_only;
};

// The whole of `estimate` for a network. It always computes in double. `epsilon` and `largest`
// describe the caller's dtype.
struct EstimateJob {
  std::size_t n, m, q, depth;
  const Affine<double>* layers;  // There are depth + 1 layers.
  const Function* functions;     // There are `depth` activations.
  Batch<double> input, scale, matrix;
  // Sobol's directions and the first point, (2, dimensions, kBits + 1, kReplicates). The second set
  // is for draws with a proposal.
  const std::int32_t* scrambles;
  std::size_t dimensions;
  Stopping stopping;
  double epsilon, largest;
  double *mean, *cov, *mean_error, *std_error, *draws, *status, *low, *high, *interval_error;
};

// An elementwise step of the sampler's loop.
struct NormalJob {
  std::size_t n;
  const double* x;
  double* y;
};

// Evaluates the control variate of _sampler/controls/quadratic.py. `sizes` scale the k squares to a
// variance of 1.
struct QuadraticJob {
  std::size_t n, q, k, features, draws;
  const double* coefficients;  // (n, q, features)
  const double* sizes;
  Batch<double> u;  // (k + 1, draws) for each point
  double* g;        // (n, q, draws)
};

template <class T>
struct Kernels {
  void (*moments)(const MomentsJob<T>&, Team&);
  void (*network)(const NetworkJob<T>&, Team&);
  void (*validity)(const ValidityJob<T>&, Team&);
  void (*elementwise)(const ElementwiseJob<T>&, Team&);
  void (*moments_gradient)(const MomentsGradientJob<T>&, Team&);
  void (*network_gradient)(const NetworkGradientJob<T>&, Team&);
  void (*outputs)(const OutputsJob<T>&, Team&);
  void (*unit_moments)(const UnitsJob<T>&, Team&);
};

struct Target {
  Kernels<float> float32;
  Kernels<double> float64;
  void (*between)(const BetweenJob&, Team&);
  void (*estimate)(const EstimateJob&, Team&);
  void (*normal_scores)(const NormalJob&, Team&);
  void (*normal_tails)(const NormalJob&, Team&);
  void (*quadratic)(const QuadraticJob&, Team&);
};

extern const Target portable, avx2, avx512;

}  // namespace rg
