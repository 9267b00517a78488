// The sums of network.h for a small layer, whose units would fill few lanes. Here each lane holds a
// point. A term that a lane does not need adds an exact 0 there, so no result depends on its
// neighbours.
#pragma once

#include "lane_inputs.h"
#include "small_pairs.h"

namespace RG_TARGET {

template <class T, class Pairs>
class SmallNetwork {
  using V = Vector<T>;

 public:
  SmallNetwork(const rg::NetworkJob<T>& job, const Weights<T>& weights)
      : pairs(job.activation, job.p),
        job_(job),
        weights_(weights),
        inputs_(job, weights),
        units_(job.p * kWidth<T>),
        w_(job.q, job.p),
        z_(job.q, job.p),
        jacobian_(job.q, job.m),
        covariance_jacobian_(job.q, job.m),
        sd_(1, job.q) {}

  void run(Points points) {
    const size_t m = job_.m;
    const size_t p = job_.p;
    const size_t q = job_.q;
    inputs_.set(points, units_);
    for (size_t j = 1; j < p; j += 6) {
      const size_t count = smaller(6, p - j);
      lane_multiply<T>(smaller(p, ceil_divide(j + count - 1, 4) * 4), count, m,
                       view_of(weights_.at), inputs_.factor.view().from(0, j),
                       pairs.cov.view().from(j).transposed());
    }
    pairs.evaluate(units_);
    inputs_.set_jacobian(units_.slope, jacobian_);
    for (size_t y = 0; y < q; ++y) {
      for (size_t j = 0; j < p; ++j) {
        w_[y][j] = weights_.bt[y][j] * load(units_.sd + j * kWidth<T>);
        z_[y][j] = lane_dot(w_[y], pairs.result[0] + pair_count(j), j);
      }
      for (size_t k = 0; k < m && job_.sensitivity; ++k) {
        scatter(job_.sensitivity, m * q, points, k * q + y, jacobian_[y][k]);
      }
      inputs_.apply_covariance(jacobian_[y], covariance_jacobian_[y]);
    }
    write(points);
    if constexpr (sizeof(T) == 4) {
      inputs_.flag_precision(points, units_, jacobian_,
                             [&](size_t y) { return sd_[0][y] * sd_[0][y]; });
    }
  }

  // The largest variance of a unit, less those that are not finite.
  V largest_variance(Points points) {
    inputs_.set(points, units_);
    V most{};
    for (size_t j = 0; j < units_.count; j += kWidth<T>) {
      most = at_least(most, finite_inputs(load(units_.mu + j), load(units_.variance + j)).variance);
    }
    return most;
  }

  Pairs pairs;

 private:
  RG_FN V nonlinear(size_t x, size_t y) const {
    V diagonal{};
    for (size_t j = 0; j < job_.p; ++j) {
      diagonal += weights_.bt[x][j] * load(units_.residual + j * kWidth<T>) * weights_.bt[y][j];
    }
    return diagonal + (lane_dot(z_[x], w_[y], job_.p) + lane_dot(w_[x], z_[y], job_.p));
  }

  void write(Points points) const {
    const size_t m = job_.m;
    const size_t q = job_.q;
    const LaneMatrix<T>& right = covariance_jacobian_;
    for (size_t y = 0; y < q; ++y) {
      const V rest = at_least(nonlinear(y, y), V{});
      const V variance = at_least(lane_dot(jacobian_[y], right[y], m), V{}) + rest;
      sd_[0][y] = root(variance);
      if (job_.sensitivity) {
        scatter(job_.nonlinear, q, points, y, rest);
        for (size_t k = 0; k < m; ++k) {
          scatter(job_.contribution, m * q, points, k * q + y, jacobian_[y][k] * right[y][k]);
        }
        continue;
      }
      V mean{};
      for (size_t j = 0; j < job_.p; ++j)
        mean += weights_.bt[y][j] * load(units_.mean + j * kWidth<T>);
      scatter(job_.mean, q, points, y, mean + job_.d[y]);
      scatter(job_.cov, q * q, points, y * q + y, variance);
      for (size_t k = 0; k < m && job_.cross; ++k) {
        scatter(job_.cross, m * q, points, k * q + y, right[y][k]);
      }
      for (size_t x = 0; x < y; ++x) {
        const V bound = sd_[0][x] * sd_[0][y];
        const V value = clip(lane_dot(jacobian_[x], right[y], m) + nonlinear(x, y), -bound, bound);
        scatter(job_.cov, q * q, points, x * q + y, value);
        scatter(job_.cov, q * q, points, y * q + x, value);
      }
    }
  }

  const rg::NetworkJob<T>& job_;
  const Weights<T>& weights_;
  LaneInputs<T> inputs_;
  const UnitRows<T> units_;
  const LaneMatrix<T> w_, z_, jacobian_, covariance_jacobian_, sd_;
};

// Returns whether a layer takes this route. A wider one gains more by leaving out the units that
// are far from their kink. We ignore the number of points, so that no result depends on it.
template <class T>
bool is_small(const rg::NetworkJob<T>& job) {
  return job.p <= 16 && job.m <= 16 && job.q <= 16;
}

template <class T>
void small_kinked_network(const rg::NetworkJob<T>& job, rg::Team& team) {
  const double cost = double((job.p + job.m + job.q) * job.p) * 3 * kWidth<T>;
  const Schedule schedule(team, ceil_divide(job.n, kWidth<T>), cost);
  const Weights<T> weights(job);
  const PerWorker<SmallNetwork<T, SmallKinks<T>>> states(schedule.states, job, weights);
  schedule.each_point([&](size_t group, const Runner& runner) {
    states[runner.worker].run(points_of<T>(group, job.n));
  });
}

}  // namespace RG_TARGET
