// The backward pass of moments.h.
#pragma once

#include "hidden_gradient.h"
#include "gradient_sums.h"

namespace RG_TARGET {

template <class T, class Family>
class MomentsGradient {
  using V = Vector<T>;

 public:
  MomentsGradient(const rg::MomentsGradientJob<T>& job, GradientTarget<T> mu,
                  GradientTarget<T> sigma)
      : job_(job),
        mu_(mu),
        sigma_(sigma),
        hidden_(job.activation, job.p, false),
        by_slope_(1, job.p),
        numbers_(1, job.p) {
    for (size_t j = 0; j < job.p; ++j) numbers_[0][j] = j;
  }

  void run(Points points, Sums<T> sums, const Runner& runner) {
    const size_t p = job_.p;
    const UnitRows<T>& units = hidden_.units;
    for (size_t j = 0; j < p; ++j) {
      store(units.mu + j * kWidth<T>, gather<T>(job_.mu, points, j));
      store(units.variance + j * kWidth<T>, gather<T>(job_.sigma, points, j * p + j));
      by_slope_[0][j] = V{};
    }
    hidden_.describe();
    each_pair_block(numbers_[0], p, runner,
                    [&](PairBlock block, size_t, size_t) { add_block(block, points, sums); });
    for (size_t j = 0; j < p; ++j) {
      const V weight = cotangent(job_.by_cov, p * p, points, j * p + j);
      const V by_slope = by_slope_[0][j] + T(2) * weight * hidden_.of(units.variance, j) * slope(j);
      const UnitGradient<V> found =
          hidden_.finish_unit(j, {cotangent(job_.by_mean, p, points, j), by_slope, weight});
      const V by_variance = found.by_variance + weight * slope(j) * slope(j);
      sums.add(mu_, points, j, 1, [&](size_t) { return found.by_mu; });
      sums.add(sigma_, points, j * p + j, 1, [&](size_t) { return by_variance; });
    }
  }

 private:
  RG_FN V slope(size_t j) const { return hidden_.of(hidden_.units.slope, j); }

  void add_block(const PairBlock& block, Points points, Sums<T> sums) {
    const size_t p = job_.p;
    const auto each_pair = [&](auto visit) {
      for (size_t c = 0; c < block.column_count; ++c) {
        for (size_t r = 0; r < block.rows_of(c); ++r) visit(r, c, block.rows[r], block.columns[c]);
      }
    };
    each_pair([&](size_t r, size_t c, size_t i, size_t j) {
      const V weight = symmetric_cotangent(job_.by_cov, p, points, i, j);
      const V cov = T(0.5) * gather<T>(job_.sigma, points, i * p + j) +
                    T(0.5) * gather<T>(job_.sigma, points, j * p + i);
      by_slope_[0][i] += T(2) * weight * cov * slope(j);
      by_slope_[0][j] += T(2) * weight * cov * slope(i);
      hidden_.weight[c][r] = weight;
      hidden_.cov[c][r] = cov;
    });
    hidden_.add_block(block);
    each_pair([&](size_t r, size_t c, size_t i, size_t j) {
      const V found = hidden_.weight[c][r] * slope(i) * slope(j) + hidden_.by_cov[c][r];
      sums.add(sigma_, points, i * p + j, 1, [&](size_t) { return found; });
      sums.add(sigma_, points, j * p + i, 1, [&](size_t) { return found; });
    });
  }

  const rg::MomentsGradientJob<T>& job_;
  const GradientTarget<T> mu_, sigma_;
  HiddenGradient<T, Family> hidden_;
  const LaneMatrix<T> by_slope_;
  const Matrix<size_t> numbers_;  // the numbers of all units
};

template <class T, class Family>
void moments_gradient_of(const rg::MomentsGradientJob<T>& job, rg::Team& team) {
  Layout layout;
  const GradientTarget<T> mu = layout.place(job.to_mu, job.p, job.mu.step);
  const GradientTarget<T> sigma = layout.place(job.to_sigma, job.p * job.p, job.sigma.step);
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
