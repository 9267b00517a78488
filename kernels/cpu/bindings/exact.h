// Turns the arguments of each exact call into the job of its kernel. api.h describes the jobs.
#pragma once

#include "dispatch.h"

namespace bindings {

using Tolerance = std::array<double, 3>;  // the fields of rg::Tolerance
// The shape of a smooth activation, whether it is logistic, and its width, height and base.
using Mixture = std::tuple<int, bool, double, double, double>;
// An activation is a table of hinges or a mixture.
template <class T>
using Activation = std::variant<In<T>, Mixture>;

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

// The arrays of a network: a, c, the first layer in double, b and d. Only a call in float has the
// third, which is the rows of a followed by c.
template <class T>
using Layers = std::tuple<In<T>, In<T>, std::optional<In<double>>, In<T>, In<T>>;
using PreciseFlags = std::optional<Out<bool>>;  // Only a call in float has these flags.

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

inline void between(Settings settings, Activation<double> function, Side left, Side right,
                    In<double> b, Out<double> result) {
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

}  // namespace bindings
