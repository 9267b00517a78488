// Runs the kernels without Python, so that a build for another processor or system can be emulated.
// It reads n, m, p and q, and then a, c, b, d, the means, the covariances and the sampler's
// scrambles. For each instruction set, with ReLU and with tanh, it prints their names, the
// covariances of the outputs, the gradient of their sum by a, and the sampled means with their
// errors.

#include <cstdio>
#include <cstdlib>
#include <vector>

#include "../../../kernels/cpu/targets.h"

namespace {

double number() {
  double value;
  if (std::scanf("%lf", &value) != 1) std::exit(1);
  return value;
}

std::vector<double> read(std::size_t count) {
  std::vector<double> values(count);
  for (double& value : values) value = number();
  return values;
}

}  // namespace

int main() {
  const std::size_t n = number(), m = number(), p = number(), q = number();
  const auto a = read(m * p), c = read(p), b = read(p * q), d = read(q);
  const auto input = read(n * m), matrix = read(n * m * m);
  const auto bits = read(2 * m * (rg::kBits + 1) * rg::kReplicates);
  const std::vector<std::int32_t> scrambles(bits.begin(), bits.end());
  const double hinge[] = {0, 0, 0, 1};
  const rg::Activation<double> relu{hinge, 1}, tanh{nullptr, 0, 1, true, 0.5, 2, -1};
  rg::NamedTarget targets[3];
  for (int k = 0, count = rg::usable_targets(targets); k < 2 * count; ++k) {
    const auto& [name, target] = targets[k / 2];
    const auto& activation = k % 2 ? tanh : relu;
    std::printf("%s %s ", name, k % 2 ? "tanh" : "relu");
    std::vector<double> mean(n * q), cov(n * q * q), by_a(m * p), zeros(n * q), ones(n * q * q, 1);
    rg::NetworkGradientJob<double> job{
        {n, m, p, q, activation, a.data(), c.data(), b.data(), d.data()},
        zeros.data(),
        ones.data()};
    job.input = {input.data(), m}, job.matrix = {matrix.data(), m * m};
    job.mean = mean.data(), job.cov = cov.data(), job.to_a = by_a.data();
    rg::Team team(2, nullptr);
    target->float64.network(job, team);
    target->float64.network_gradient(job, team);
    const rg::Affine<double> layers[] = {{m, p, a.data(), c.data()}, {p, q, b.data(), d.data()}};
    const rg::Function function{activation.hinges ? rg::kHinged : rg::kTanh, activation.hinges,
                                activation.knots};
    std::vector<double> errors(n * q), rest(n * q * q), std_errors(n * q), draws(n), status(n);
    target->estimate({n,
                      m,
                      q,
                      1,
                      layers,
                      &function,
                      job.input,
                      {},
                      job.matrix,
                      scrambles.data(),
                      m,
                      {1e-3, 0, 0, 0, 1 << 20, false},
                      0x1p-52,
                      1e308,
                      mean.data(),
                      rest.data(),
                      errors.data(),
                      std_errors.data(),
                      draws.data(),
                      status.data()},
                     team);
    for (const auto& values : {cov, by_a, mean, errors}) {
      for (double value : values) std::printf("%.17g ", value);
    }
    std::printf("\n");
  }
}
