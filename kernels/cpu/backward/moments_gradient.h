// The backward pass of moments.h.
#pragma once

#include "hidden_gradient.h"
#include "gradient_sums.h"

namespace RG_TARGET {

template <class T, class Family>
class MomentsGradient {
  using V = Vector<T>;
  static constexpr size_t kSide = 16;  // of a tile, whose mirror image then stays in the cache

 public:
  MomentsGradient(const rg::MomentsGradientJob<T>& job, Target<T> mu, Target<T> sigma)
      : job_(job),
        mu_(mu),
        sigma_(sigma),
        hidden_(job.activation, job.p, false),
        by_slope_(1, job.p) {}

  void run(Points points, Sums<T> sums, const Runner& runner) {
    const size_t p = job_.p;
    const UnitRows<T>& units = hidden_.units;
    for (size_t j = 0; j < p; ++j) {
      store(units.mu + j * kWidth<T>, gather<T>(job_.mu, points, j));
      store(units.variance + j * kWidth<T>, gather<T>(job_.sigma, points, j * p + j));
      by_slope_[0][j] = V{};
    }
    hidden_.describe();
    for (size_t left = 0; left < p; left += kSide) {
      for (size_t top = 0; top <= left; top += kSide) {
        if (left && runner.team.stopped(runner.worker)) return;
        for (size_t j = left; j < smaller(p, left + kSide); ++j) {
          for (size_t i = top; i < smaller(j, top + kSide); ++i) add_pair(i, j, points, sums);
        }
      }
    }
    for (size_t j = 0; j < p; ++j) {
      const V weight = cotangent(job_.by_cov, p * p, points, j * p + j),
              slope = hidden_.of(units.slope, j);
      const V by_slope = by_slope_[0][j] + T(2) * weight * hidden_.of(units.variance, j) * slope;
      hidden_.add_unit(j, cotangent(job_.by_mean, p, points, j), by_slope, weight);
      if (mu_.data) sums.add(mu_, points, j, hidden_.by_mu[j]);
      if (!sigma_.data) continue;
      sums.add(sigma_, points, j * p + j, hidden_.by_variance[j] + weight * slope * slope);
    }
  }

 private:
  RG_FN void add_pair(size_t i, size_t j, Points points, Sums<T> sums) {
    const size_t p = job_.p;
    const V weight = symmetric_cotangent(job_.by_cov, p, points, i, j);
    const V cov = T(0.5) * gather<T>(job_.sigma, points, i * p + j) +
                  T(0.5) * gather<T>(job_.sigma, points, j * p + i);
    const V slope_i = hidden_.of(hidden_.units.slope, i),
            slope_j = hidden_.of(hidden_.units.slope, j);
    by_slope_[0][i] += T(2) * weight * cov * slope_j;
    by_slope_[0][j] += T(2) * weight * cov * slope_i;
    V by_cov = slope_i * slope_j;
    if (hidden_.has_pairs(i) && hidden_.has_pairs(j))
      by_cov += hidden_.add_pair(i, j, cov, weight).by_cov;
    if (!sigma_.data) return;
    sums.add(sigma_, points, i * p + j, weight * by_cov);
    sums.add(sigma_, points, j * p + i, weight * by_cov);
  }

  const rg::MomentsGradientJob<T>& job_;
  const Target<T> mu_, sigma_;
  HiddenGradient<T, Family> hidden_;
  const LaneMatrix<T> by_slope_;
};

template <class T, class Family>
void moments_gradient_of(const rg::MomentsGradientJob<T>& job, rg::Team& team) {
  Layout layout;
  const Target<T> mu = layout.place(job.to_mu, job.p, job.mu.step);
  const Target<T> sigma = layout.place(job.to_sigma, job.p * job.p, job.sigma.step);
  const GradientSums<T> summation(team, job.n, layout, 50.0 * job.p * (job.p + 4));
  const PerWorker<MomentsGradient<T, Family>> states(summation.workers, job, mu, sigma);
  const Sums<T> total = summation.run([&](Points points, Sums<T> sums, const Runner& runner) {
    states[runner.worker].run(points, sums, runner);
  });
  if (team.stopped(0)) return;
  total.write(mu);
  total.write(sigma);
}

template <class T>
void moments_gradient(const rg::MomentsGradientJob<T>& job, rg::Team& team) {
  if (job.activation.hinges) return moments_gradient_of<T, KinkSlopes<T>>(job, team);
  moments_gradient_of<T, SmoothSlopes<T>>(job, team);
}

}  // namespace RG_TARGET
