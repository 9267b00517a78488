// Turns the arguments of the forward pass and of the sampler into the jobs of their kernels.
#pragma once

#include <algorithm>
#include <utility>

#include "dispatch.h"

namespace bindings {

// The fields of rg::Function and of rg::Stopping, and the epsilon and largest number of a dtype.
using Function = std::tuple<int, std::optional<In<double>>, double, double, double>;
using Stopping = std::tuple<double, double, double, size_t, size_t, bool>;
using Limits = std::array<double, 2>;

inline rg::Function function(const Function& given) {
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
inline void estimate(Settings settings, std::vector<Function> activations,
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

inline void quadratic(Settings settings, In<double> coefficients, In<double> sizes, In<double> u,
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

}  // namespace bindings
