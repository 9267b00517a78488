// The extension module: picks an instruction set, checks shapes, and releases the GIL.

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/variant.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <cstdlib>
#include <utility>

#include "targets.h"

namespace nb = nanobind;

namespace {

using std::size_t;
using Shape = std::initializer_list<size_t>;
using Tolerance = std::array<double, 3>;
// The most threads to use, and whether this thread receives signals.
using Settings = std::tuple<int, bool>;

template <class T>
using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T>
using In = Out<const T>;
// A table of hinges, or the fields of a mixture.
using Mixture = std::tuple<int, bool, double, double, double>;
template <class T>
using Activation = std::variant<In<T>, Mixture>;

const auto kTargets = [] {
  rg::NamedTarget found[3];
  return std::vector<rg::NamedTarget>(found, found + rg::usable_targets(found));
}();

// Returns the best instruction set, unless RECTIGAUSS_ISA names another.
const rg::NamedTarget& chosen() {
  // A MinGW build for msvcrt.dll has its own copy of the environment, as it was at the start.
  const char* const wanted = std::getenv("RECTIGAUSS_ISA");
  if (!wanted || !*wanted) return kTargets.front();
  std::string known;
  for (const auto& target : kTargets) {
    if (std::string(target.name) == wanted) return target;
    known += (known.empty() ? "" : ", ") + std::string(target.name);
  }
  throw nb::value_error(
      ("RECTIGAUSS_ISA is '" + std::string(wanted) + "'; this processor has " + known).c_str());
}

bool interrupted() {
  nb::gil_scoped_acquire lock;
  return PyErr_CheckSignals() != 0;
}

template <class Job>
void run(void (*kernel)(const Job&, rg::Team&), const Job& job, const Settings& settings) {
  const auto& [threads, signals] = settings;
  if (!job.n) return;
  {
    nb::gil_scoped_release unlock;
    rg::Team team(threads, signals ? interrupted : nullptr);
    kernel(job, team);
  }
  if (PyErr_Occurred()) throw nb::python_error();
}

template <class T, class Job>
void run(void (*rg::Kernels<T>::*member)(const Job&, rg::Team&), const Job& job,
         const Settings& settings) {
  if constexpr (sizeof(T) == 4) {
    run(chosen().target->float32.*member, job, settings);
  } else {
    run(chosen().target->float64.*member, job, settings);
  }
}

template <class Array>
size_t extent(const Array& array, size_t axis) {
  if (axis >= array.ndim()) throw nb::value_error("an array has too few axes for the kernel");
  return array.shape(axis);
}

template <class Array>
auto data(const Array& array, Shape shape, size_t first_axis = 0) {
  bool fits = array.ndim() == first_axis + shape.size();
  for (size_t size : shape) fits = fits && array.shape(first_axis++) == size;
  if (!fits) throw nb::value_error("an array has the wrong shape for the kernel");
  if (reinterpret_cast<std::uintptr_t>(array.data()) % array.itemsize() && array.size()) {
    throw nb::buffer_error("an array is not aligned");
  }
  return array.data();
}

template <class T>
rg::Batch<T> batch(const std::optional<In<T>>& array, size_t n, Shape shape) {
  if (!array) return {nullptr, 0};
  const size_t points = extent(*array, 0);
  if (points != 1 && points != n) throw nb::value_error("an array has the wrong number of points");
  return {data(*array, shape, 1), points > 1 ? array->size() / points : 0};
}

template <class T>
rg::Activation<T> activation(const Activation<T>& given) {
  if (const In<T>* hinges = std::get_if<In<T>>(&given)) {
    const size_t knots = extent(*hinges, 0);
    if (!knots) throw nb::value_error("the table of hinges is empty");
    return {data(*hinges, {knots, 4}), int(knots)};
  }
  const auto [shape, logistic, width, height, base] = std::get<Mixture>(given);
  if (shape < 0 || shape > 2 || (!logistic && shape != 2)) throw nb::value_error("no such mixture");
  return {nullptr, 0, shape, logistic, T(width), T(height), T(base)};
}

template <class T>
void moments(Settings settings, Activation<T> function, In<T> mu, In<T> sigma, Tolerance tolerance,
             Out<T> mean, Out<T> cov, Out<bool> valid) {
  const size_t n = extent(mean, 0);
  const size_t p = extent(mean, 1);
  const rg::MomentsJob<T> job{n,
                              p,
                              activation<T>(function),
                              batch<T>(mu, n, {p}),
                              batch<T>(sigma, n, {p, p}),
                              {tolerance[0], tolerance[1], tolerance[2]},
                              data(mean, {n, p}),
                              data(cov, {n, p, p}),
                              data(valid, {n})};
  run(&rg::Kernels<T>::moments, job, settings);
}

template <class T>
void unit_moments(Settings settings, Activation<T> function, In<T> mu, In<T> variance, Out<T> mean,
                  Out<T> var) {
  const size_t n = extent(mean, 0);
  const rg::UnitsJob<T> job{n,
                            activation<T>(function),
                            batch<T>(mu, n, {}),
                            batch<T>(variance, n, {}),
                            data(mean, {n}),
                            data(var, {n})};
  run(&rg::Kernels<T>::unit_moments, job, settings);
}

// The arrays of a network: a, c, a over c in double (for float alone), b and d.
template <class T>
using Layers = std::tuple<In<T>, In<T>, std::optional<In<double>>, In<T>, In<T>>;
using PreciseFlags = std::optional<Out<bool>>;  // Only a call in float has these flags.
// The input, its scale and its matrix.
template <class T>
using Gaussian = std::tuple<In<T>, std::optional<In<T>>, std::optional<In<T>>>;

template <class T>
rg::NetworkJob<T> network_job(size_t n, const Activation<T>& function, const Layers<T>& layers,
                              const Gaussian<T>& inputs, const PreciseFlags& is_precise) {
  const auto& [a, c, first_in_double, b, d] = layers;
  const auto& [input, scale, matrix] = inputs;
  rg::NetworkJob<T> job{n};
  const size_t m = job.m = extent(a, 0);
  const size_t p = job.p = extent(a, 1);
  const size_t q = job.q = extent(b, 1);
  job.activation = activation<T>(function);
  job.a = data(a, {m, p});
  job.c = data(c, {p});
  if constexpr (sizeof(T) == 4) {
    job.first_in_double = data(first_in_double.value(), {m + 1, p});
    job.is_precise = data(is_precise.value(), {n});
  }
  job.b = data(b, {p, q});
  job.d = data(d, {q});
  job.input = batch<T>(input, n, {m});
  job.scale = batch<T>(scale, n, {m});
  job.matrix = batch<T>(matrix, n, {m, m});
  return job;
}

// `results` holds the three parts of a `budget`. For any other call it holds the mean, the
// covariance and perhaps Cov(V, Y).
template <class T>
void network(Settings settings, Activation<T> function, Layers<T> layers, Gaussian<T> inputs,
             bool budget, std::vector<Out<T>> results, PreciseFlags is_precise) {
  rg::NetworkJob<T> job =
      network_job<T>(extent(results.at(0), 0), function, layers, inputs, is_precise);
  const size_t n = job.n;
  const size_t m = job.m;
  const size_t q = job.q;
  if (!budget) {
    job.mean = data(results[0], {n, q});
    job.cov = data(results.at(1), {n, q, q});
    if (results.size() > 2) job.cross = data(results[2], {n, m, q});
  } else {
    job.sensitivity = data(results[0], {n, m, q});
    job.contribution = data(results.at(1), {n, m, q});
    job.nonlinear = data(results.at(2), {n, q});
  }
  run(&rg::Kernels<T>::network, job, settings);
}

using Side = std::array<In<double>, 3>;

void between(Settings settings, Activation<double> function, Side left, Side right, In<double> b,
             Out<double> result) {
  const size_t n = extent(result, 0);
  const size_t k = extent(left[2], 2);
  const size_t p = extent(b, 0);
  const size_t q = extent(b, 1);
  const auto side = [&](const Side& x) -> rg::Side {
    const size_t count = extent(x[0], 1);
    return {count, batch<double>(x[0], n, {count, p}), batch<double>(x[1], n, {count, p}),
            batch<double>(x[2], n, {count, k, p})};
  };
  rg::BetweenJob job{n, k, p, q, activation<double>(function), side(left), side(right)};
  job.b = data(b, {p, q});
  job.result = data(result, {n, job.left.count, q, job.right.count, q});
  run(chosen().target->between, job, settings);
}

// Where a gradient goes, if it is wanted. It has the size of its argument.
template <class T>
T* target(const std::optional<Out<T>>& gradient, const std::optional<In<T>>& argument) {
  if (!gradient) return nullptr;
  if (!argument || gradient->size() != argument->size()) {
    throw nb::value_error("a gradient has the wrong shape for the kernel");
  }
  return gradient->data();
}

template <class T>
void moments_gradient(Settings settings, Activation<T> function, In<T> mu, In<T> sigma,
                      In<T> by_mean, In<T> by_cov, std::array<std::optional<Out<T>>, 2> gradients) {
  const size_t n = extent(by_mean, 0);
  const size_t p = extent(by_mean, 1);
  const rg::MomentsGradientJob<T> job{
      {n, p, activation<T>(function), batch<T>(mu, n, {p}), batch<T>(sigma, n, {p, p})},
      data(by_mean, {n, p}),
      data(by_cov, {n, p, p}),
      target<T>(gradients[0], mu),
      target<T>(gradients[1], sigma)};
  run(&rg::Kernels<T>::moments_gradient, job, settings);
}

// The gradients are by the three inputs, and then by a, c, b and d.
template <class T>
void network_gradient(Settings settings, Activation<T> function, Layers<T> layers,
                      Gaussian<T> inputs, In<T> by_mean, In<T> by_cov,
                      std::array<std::optional<Out<T>>, 7> gradients, PreciseFlags is_precise) {
  const rg::NetworkJob<T> forward =
      network_job<T>(extent(by_mean, 0), function, layers, inputs, is_precise);
  const auto& [a, c, first_in_double, b, d] = layers;
  const auto& [input, scale, matrix] = inputs;
  const rg::NetworkGradientJob<T> job{forward,
                                      data(by_mean, {forward.n, forward.q}),
                                      data(by_cov, {forward.n, forward.q, forward.q}),
                                      target<T>(gradients[0], input),
                                      target<T>(gradients[1], scale),
                                      target<T>(gradients[2], matrix),
                                      target<T>(gradients[3], a),
                                      target<T>(gradients[4], c),
                                      target<T>(gradients[5], b),
                                      target<T>(gradients[6], d)};
  run(&rg::Kernels<T>::network_gradient, job, settings);
}

template <class T>
void validity(Settings settings, In<T> matrices, Tolerance tolerance, double slack,
              Out<bool> valid) {
  const size_t n = extent(matrices, 0);
  const size_t m = extent(matrices, 1);
  const rg::ValidityJob<T> job{n,
                               m,
                               data(matrices, {n, m, m}),
                               {tolerance[0], tolerance[1], tolerance[2]},
                               slack,
                               data(valid, {n})};
  run(&rg::Kernels<T>::validity, job, settings);
}

template <class T>
void elementwise(Settings settings, int function, Out<T> result, std::vector<In<T>> arguments) {
  if (function < 0 || function > 3 || arguments.size() > 4) throw nb::value_error("no such kernel");
  rg::ElementwiseJob<T> job{extent(result, 0), function, {}, data(result, {result.size()})};
  for (size_t j = 0; j < arguments.size(); ++j)
    job.arguments[j] = batch<T>(arguments[j], job.n, {});
  run(&rg::Kernels<T>::elementwise, job, settings);
}

// The fields of rg::Function and of rg::Stopping, and the epsilon and largest number of a dtype.
using Function = std::tuple<int, std::optional<In<double>>, double, double, double>;
using Stopping = std::tuple<double, double, double, size_t, size_t, bool>;
using Limits = std::array<double, 2>;

rg::Function function(const Function& given) {
  const auto& [kind, hinges, extremum, alpha, gain] = given;
  const size_t knots = hinges ? extent(*hinges, 0) : 0;
  if (kind < 0 || kind > rg::kSoftsign || (kind == rg::kHinged) != (knots > 0) || knots > 2) {
    throw nb::value_error("no such activation");
  }
  return {rg::Kind(kind), knots ? data(*hinges, {knots, 4}) : nullptr,
          int(knots),     extremum,
          alpha,          gain};
}

template <class T>
using Weights = std::array<In<T>, 2>;  // a layer's weights and its bias

template <class T>
rg::Affine<T> affine(const Weights<T>& layer, size_t inputs) {
  const size_t outputs = extent(layer[0], 1);
  return {inputs, outputs, data(layer[0], {inputs, outputs}), data(layer[1], {outputs})};
}

template <class T>
void outputs(Settings settings, std::vector<Function> activations, Weights<double> first,
             std::vector<Weights<T>> later, In<T> x, Out<T> y) {
  rg::OutputsJob<T> job{extent(x, 0), activations.size(), affine<double>(first, extent(x, 1))};
  std::vector<rg::Function> functions;
  std::vector<rg::Affine<T>> layers;
  size_t width = job.first.outputs;
  for (size_t j = 0; j < job.depth; width = layers[j++].outputs) {
    functions.push_back(function(activations[j]));
    layers.push_back(affine<T>(later.at(j), width));
  }
  job.functions = functions.data();
  job.later = layers.data();
  job.x = data(x, {job.n, job.first.inputs});
  job.y = data(y, {job.n, width});
  run(&rg::Kernels<T>::outputs, job, settings);
}

// `results` holds those of rg::EstimateJob by name.
void estimate(Settings settings, std::vector<Function> activations,
              std::vector<Weights<double>> weights, Gaussian<double> inputs,
              In<std::int32_t> scrambles, Stopping stopping, Limits limits,
              std::map<std::string, Out<double>> results) {
  const auto& [input, scale, matrix] = inputs;
  const size_t n = extent(results.at("mean"), 0);
  const size_t m = extent(input, 1);
  std::vector<rg::Function> functions;
  for (const Function& activation : activations) functions.push_back(function(activation));
  std::vector<rg::Affine<double>> layers;
  size_t q = m;
  for (size_t j = 0; j <= functions.size(); q = layers[j++].outputs) {
    layers.push_back(affine<double>(weights.at(j), q));
  }
  rg::EstimateJob job{n, m, q, functions.size(), layers.data(), functions.data()};
  job.input = batch<double>(input, n, {m});
  job.scale = batch<double>(scale, n, {m});
  job.matrix = batch<double>(matrix, n, {m, m});
  job.dimensions = std::min(m, layers[0].outputs);
  job.scrambles = data(scrambles, {2, job.dimensions, rg::kBits + 1, rg::kReplicates});
  job.stopping = std::apply([](auto... fields) { return rg::Stopping{fields...}; }, stopping);
  job.epsilon = limits[0];
  job.largest = limits[1];
  const auto result = [&](const char* name, Shape shape) { return data(results.at(name), shape); };
  job.mean = result("mean", {n, q});
  job.cov = result("cov", {n, q, q});
  job.mean_error = result("mean_error", {n, q});
  job.std_error = result("std_error", {n, q});
  job.draws = result("draws", {n});
  job.status = result("status", {n});
  if (job.stopping.level > 0) {
    job.low = result("low", {n, q});
    job.high = result("high", {n, q});
    job.interval_error = result("interval_error", {n, q});
  }
  run(chosen().target->estimate, job, settings);
}

template <auto kernel>
void normal_step(Settings settings, In<double> x, Out<double> y) {
  const rg::NormalJob job{x.size(), data(x, {x.size()}), data(y, {x.size()})};
  run(chosen().target->*kernel, job, settings);
}

void quadratic(Settings settings, In<double> coefficients, In<double> sizes, In<double> u,
               Out<double> g) {
  rg::QuadraticJob job{extent(g, 0), extent(g, 1), extent(sizes, 0), extent(coefficients, 2),
                       extent(g, 2)};
  if (job.features != 2 * job.k && 2 * job.features != job.k * (job.k + 3)) {
    throw nb::value_error("no quadratic has this many features");
  }
  job.coefficients = data(coefficients, {job.n, job.q, job.features});
  job.sizes = data(sizes, {job.k});
  job.u = batch<double>(u, job.n, {job.k + 1, job.draws});
  job.g = data(g, {job.n, job.q, job.draws});
  run(chosen().target->quadratic, job, settings);
}

// An input that is not contiguous is copied. A result never is, as the copy would be lost.
template <class T>
void define(nb::module_ module) {
  const auto in = nb::arg();
  const auto out = nb::arg().noconvert();
  const auto function = out;
  const auto is_precise = nb::arg().noconvert().none();
  module.def("moments", moments<T>, in, function, in, in, in, out, out, out);
  module.def("unit_moments", unit_moments<T>, in, function, in, in, out, out);
  module.def("network", network<T>, in, function, in, in, in, out, is_precise);
  module.def("moments_gradient", moments_gradient<T>, in, function, in, in, in, in, out);
  module.def("network_gradient", network_gradient<T>, in, function, in, in, in, in, out,
             is_precise);
  module.def("validity", validity<T>, in, in, in, in, out);
  module.def("elementwise", elementwise<T>, in, in, out, in);
  module.def("outputs", outputs<T>, in, in, in, in, in, out);
  if constexpr (sizeof(T) == 8) {
    module.def("between", between, in, function, in, in, in, out);
    module.def("estimate", estimate, in, in, in, in, in, in, in, out);
    module.def("normal_scores", normal_step<&rg::Target::normal_scores>, in, in, out);
    module.def("normal_tails", normal_step<&rg::Target::normal_tails>, in, in, out);
    module.def("quadratic", quadratic, in, in, in, in, out);
  }
}

}  // namespace

NB_MODULE(_native, module) {
  nb::list names;
  for (const auto& target : kTargets) names.append(target.name);
  module.attr("instruction_sets") = nb::tuple(names);
  module.def("instruction_set", [] { return chosen().name; });
  module.attr("compiler") = __VERSION__;
  define<float>(module.def_submodule("float32"));
  define<double>(module.def_submodule("float64"));
}
