// One hidden layer from end to end, with Gamma never stored:
//
//   Cov Y = J^T Lambda J + B^T (Gamma - D Sigma D) B,   J = A D B.
//
// With kinks, the second term needs pairs only of the units near one. Pairs are taken a panel of
// columns at a time, and each panel sums into its own columns of Z = B^T (upper triangle), so the
// order of every sum is fixed whichever thread takes the panel. A smooth layer may need no pairs:
// see few_inputs.h.
#pragma once

#include "precision.h"
#include "few_inputs.h"
#include "pairs.h"
#include "shared_sigma.h"
#include "smooth_pairs.h"
#include "sigma_factors.h"

namespace RG_TARGET {

template <class T, class Family>
class NetworkPoint {
  using V = Vector<T>;
  using Worker = typename Family::Worker;
  static constexpr bool kSmooth = std::is_same_v<Family, SmoothUnits<T>>;

 public:
  // `shared` holds the factors of Sigma if all points share them, or null.
  NetworkPoint(const rg::NetworkJob<T>& job, const Weights<T>& weights,
               const SigmaFactors<T>* shared)
      : job_(job),
        weights_(weights),
        own_(job, weights, shared),
        sigma_factors_(shared ? *shared : own_),
        family_(job.activation, job.p),
        few_(job),
        units_(job.p),
        chosen_(1, job.p),
        w_(job.q, job.p),
        z_(job.q, job.p),
        scratch_(job.q, job.p),
        jacobian_(job.q, job.m),
        covariance_jacobian_(job.q, job.m),
        sd_(1, job.q),
        sums_in_double_(job.first_in_double ? 2 : 0, padded<T>(job.p) + job.m) {}

  // Computes one point. If most of its units are near their kink, it leaves the pairs to `series`,
  // where there is one.
  void run(size_t point, const Runner& runner, const PerWorker<Worker>& workers,
           SharedSeries<T, Family>* series) {
    if (&sigma_factors_ == &own_) own_.set(point, runner);
    set_inputs(point);
    paired_ = takes_pairs();
    if constexpr (kSmooth) {
      if (!paired_) few_.evaluate(family_, units_, weights_.bt);
    }
    if (paired_) family_.describe(units_);
    if constexpr (sizeof(T) == 4) set_error_scales(job_.activation, units_);
    const bool deferred = paired_ && sum_pairs(runner, workers, series);
    set_jacobian(point, runner);
    write(point, runner);
    if constexpr (sizeof(T) == 4) flag_precision(point, deferred);
    if (!deferred) return;
    series->add(point, family_, units_, weights_.bt[0], job_.sensitivity ? 0 : linear_, rest_);
    if (series->full()) series->flush(runner, workers);
  }

  // Returns whether this point needs pairs. Its factors of Sigma must be set.
  bool takes_pairs() {
    if constexpr (kSmooth) return !few_.choose(sigma_factors_, family_);
    return true;
  }

  static double pair_cost(const rg::NetworkJob<T>& job, size_t units) {
    return (3 + 0.025 * double(job.m + job.q)) * double(units) * double(units);
  }

 private:
  // Sets z_. Returns whether it has left the pairs to the shared series.
  bool sum_pairs(const Runner& runner, const PerWorker<Worker>& workers, bool has_series) {
    count_ = family_.choose(units_, chosen_[0]);
    // We pack the units that are near a kink only if that saves more time than it takes.
    const size_t near = ceil_divide(count_, kGroup<T>);
    const size_t all = ceil_divide(job_.p, kGroup<T>);
    const bool deferred = has_series && 2 * near > all;
    packed_ = 8 * near < 7 * all;
    if (deferred) {
      count_ = 0;
    } else {
      choose_units();
    }
    const size_t panels = ceil_divide(count_, kBlock);
    runner.each(panels, pair_cost(job_, count_), [&](size_t index, int worker) {
      each_block<T>(count_, panels - 1 - index, runner.team, worker,
                    [&](Block b) { add_block(b, workers[worker]); });
    });
    return deferred;
  }

  // Sets the units' means. They are summed in double for either type, so that a scaler's large
  // offset costs no digits.
  void set_means(const T* input) {
    const size_t m = job_.m;
    const size_t size = padded<T>(job_.p);
    if constexpr (sizeof(T) == 8) {
      multiply<T>(1, size, m, {input, 0, 1}, weights_.a[0], weights_.a.stride, units_.mu, 0);
      for (size_t j = 0; j < size; ++j) units_.mu[j] += weights_.c[0][j];
    } else {
      for (size_t k = 0; k < m; ++k) sums_in_double_[0][k] = input[k];
      sums_in_double_[0][m] = 1;
      multiply<double>(1, size, m + 1, {sums_in_double_[0], 0, 1}, weights_.first_in_double[0],
                       weights_.first_in_double.stride, sums_in_double_[1], 0);
      for (size_t j = 0; j < size; ++j) units_.mu[j] = T(sums_in_double_[1][j]);
    }
  }

  void set_inputs(size_t point) {
    set_means(item(job_.input, point));
    std::memcpy(units_.variance, sigma_factors_.variance[0], padded<T>(job_.p) * sizeof(T));
  }

  void choose_units() {
    if (!packed_) count_ = job_.p;
    const size_t size = padded<T>(count_);
    const auto pack = [&](T* target, const T* source) {
      for (size_t j = 0; j < count_; ++j) target[j] = source[chosen_[0][j]];
      for (size_t j = count_; j < size; ++j) target[j] = 0;
    };
    if (packed_) {
      pack(units_.mu, units_.mu);
      pack(units_.sd, units_.sd);
      if (!sigma_factors_.stored) {
        left_.reshape(job_.m, job_.p);
        right_.reshape(job_.m, job_.p);
      }
      for (size_t k = 0; k < job_.m && !sigma_factors_.stored; ++k) {
        pack(left_[k], sigma_factors_.left()[k]);
        pack(right_[k], sigma_factors_.right()[k]);
      }
    }
    family_.prepare(units_, count_, packed_);
    for (size_t y = 0; y < job_.q; ++y) {
      if (packed_) pack(w_[y], weights_.bt[y]);
      const T* const b = packed_ ? w_[y] : weights_.bt[y];
      for (size_t j = 0; j < size; j += kWidth<T>) {
        store(w_[y] + j, load(b + j) * load(units_.sd + j));
      }
    }
  }

  void add_block(Block block, Worker& worker) const {
    View<T> sigma{worker.cov[0], worker.cov.stride, 1};
    if (!packed_) {
      sigma = sigma_factors_.block(block, worker.cov);
    } else if (!sigma_factors_.stored) {
      sigma = block_product(left_, right_, job_.m, block, worker.cov);
    } else {
      const size_t rows = smaller(block.rows, count_ - block.row);
      const size_t columns = smaller(block.columns, count_ - block.column);
      for (size_t i = 0; i < block.rows; ++i) {
        size_t j = block.row == block.column ? i : 0;
        if (i < rows) {
          const T* const source = sigma_factors_.sigma[chosen_[0][block.row + i]];
          for (; j < columns; ++j) worker.cov[i][j] = source[chosen_[0][block.column + j]];
        }
        for (; j < block.columns; ++j) worker.cov[i][j] = 0;
      }
    }
    worker.evaluate(family_, block, sigma.data, sigma.row, true);
    multiply<T>(job_.q, block.columns, block.rows, {w_[0] + block.row, w_.stride, 1},
                worker.result[0], worker.result.stride, z_[0] + block.column, z_.stride,
                block.row > 0);
  }

  // Leaves J^T diag(scale) in jacobian_, and that times the matrix in spread_jacobian_.
  void set_jacobian(size_t point, const Runner& runner) {
    const size_t m = job_.m;
    const size_t p = job_.p;
    const size_t q = job_.q;
    runner.each(ceil_divide(q, 16), 0.05 * q * m * (p + m), [&](size_t index, int) {
      const size_t top = 16 * index;
      const size_t rows = smaller(16, q - top);
      for (size_t y = top; y < top + rows; ++y) weigh(y, units_.slope);
      if (q <= 2 ||
          m * q <=
              kWidth<T>) {  // The cache need not hold A^T as well, and no sum is one long chain.
        for (size_t y = 0; y < q; ++y) dots(weights_.a, m, scratch_[y], p, jacobian_[y]);
      } else {
        multiply<T>(rows, m, p, {scratch_[top], scratch_.stride, 1}, weights_.at[0],
                    weights_.at.stride, jacobian_[top], jacobian_.stride);
      }
      for (size_t y = top; y < top + rows; ++y) {
        for (size_t k = 0; k < m && job_.sensitivity; ++k) {
          job_.sensitivity[(point * m + k) * q + y] = jacobian_[y][k];
        }
        for (size_t k = 0; k < m && job_.scale.data; ++k)
          jacobian_[y][k] *= sigma_factors_.scale[0][k];
      }
      if (!job_.matrix.data) return;
      multiply<T>(rows, m, m, {jacobian_[top], jacobian_.stride, 1}, sigma_factors_.matrix[0],
                  sigma_factors_.matrix.stride, covariance_jacobian_[top],
                  covariance_jacobian_.stride);
    });
  }

  // Sets a row of scratch_ to that of B^T times a value for each unit.
  void weigh(size_t y, const T* values) {
    T* const target = scratch_[y];
    const T* const beta = weights_.bt[y];
    for (size_t j = 0, p = job_.p; j < p; j += kWidth<T>) {
      store(target + j, load(beta + j) * load(values + j));
    }
  }

  void write(size_t point, const Runner& runner) {
    const size_t m = job_.m;
    const size_t p = job_.p;
    const size_t q = job_.q;
    const Matrix<T>& right = job_.matrix.data ? covariance_jacobian_ : jacobian_;
    const auto nonlinear = [&](size_t x, size_t y) {
      if (!paired_) return few_.residual(x, y);
      return dot(scratch_[x], weights_.bt[y], p) +
             (dot(z_[x], w_[y], count_) + dot(w_[x], z_[y], count_));
    };
    const auto nonnegative = [](T value) { return value < 0 ? 0 : value; };
    for (size_t y = 0; y < q; ++y) {
      if (paired_) weigh(y, units_.residual);
      rest_ = nonnegative(nonlinear(y, y));
      linear_ = nonnegative(dot(jacobian_[y], right[y], m));
      const T variance = linear_ + rest_;
      sd_[0][y] = T(__builtin_sqrt(variance));
      if (job_.sensitivity) {
        job_.nonlinear[point * q + y] = rest_;
        for (size_t k = 0; k < m; ++k) {
          job_.contribution[(point * m + k) * q + y] = jacobian_[y][k] * right[y][k];
        }
      } else {
        job_.mean[point * q + y] = dot(units_.mean, weights_.bt[y], p) + job_.d[y];
        job_.cov[(point * q + y) * q + y] = variance;
        for (size_t k = 0; k < m && job_.cross; ++k) {
          const T scale = job_.scale.data ? sigma_factors_.scale[0][k] : 1;
          job_.cross[(point * m + k) * q + y] = scale * right[y][k];
        }
      }
    }
    if (job_.sensitivity) return;
    T* const cov = job_.cov + point * q * q;
    runner.each(q - 1, 0.1 * q * q * (m + 3 * p), [&](size_t x, int) {
      for (size_t y = x + 1; y < q; ++y) {
        const T bound = sd_[0][x] * sd_[0][y];
        const T value = dot(jacobian_[x], right[y], m) + nonlinear(x, y);
        cov[x * q + y] = cov[y * q + x] = value > bound ? bound : value < -bound ? -bound : value;
      }
    });
  }

  // Sets job.is_precise for one point. If its pairs are `deferred` to the shared series, the linear
  // part serves as a lower bound on the variance.
  void flag_precision(size_t point, bool deferred) const {
    bool is_precise = true;
    for (size_t y = 0; y < job_.q; ++y) {
      T inputs = 0;
      for (size_t k = 0; k < job_.m && job_.matrix.data; ++k) {
        inputs += jacobian_[y][k] * sigma_factors_.matrix[k][k] * jacobian_[y][k];
      }
      const T variance = deferred ? linear_ : sd_[0][y] * sd_[0][y];
      is_precise &= !is_imprecise(units_, weights_.bt[y], inputs, variance);
    }
    job_.is_precise[point] = is_precise;
  }

  const rg::NetworkJob<T>& job_;
  const Weights<T>& weights_;
  SigmaFactors<T> own_;
  const SigmaFactors<T>& sigma_factors_;
  Family family_;
  FewInputs<T> few_;
  const UnitRows<T> units_;
  const Matrix<size_t> chosen_;  // the units near a kink
  Matrix<T> left_, right_;       // their columns of the factors of Sigma
  const Matrix<T> w_, z_;        // B^T diag(sigma), and that times the upper triangle of R
  const Matrix<T> scratch_, jacobian_, covariance_jacobian_, sd_;
  const Matrix<double> sums_in_double_;  // the input, and the means of the units
  size_t count_ = 0;
  bool paired_ = true;
  bool packed_ = false;
  T linear_ = 0, rest_ = 0;  // the parts of the last variance written
};

template <class T, class Family>
void network_of(const rg::NetworkJob<T>& job, rg::Team& team) {
  const double m = double(job.m);
  const double p = double(job.p);
  const double q = double(job.q);
  const double products = 0.05 * (m + q) * (m + q) * p;
  const Schedule schedule(team, job.n,
                          500 + products + p * Family::unit_cost(job.activation) +
                              NetworkPoint<T, Family>::pair_cost(job, job.p));
  const Weights<T> weights(job);
  const bool shared = !job.scale.step && !job.matrix.step;
  SigmaFactors<T> sigma_factors(job, weights, !shared);
  if (shared) sigma_factors.set(0, schedule.everyone());
  const PerWorker<typename Family::Worker> workers(schedule.workers, job.p);
  const PerWorker<NetworkPoint<T, Family>> points(schedule.states, job, weights,
                                                  shared ? &sigma_factors : nullptr);
  const bool shared_pairs = shared && points[0].takes_pairs();
  if (shared_pairs && job.n > 1 && storable(job)) sigma_factors.store_sigma(schedule.everyone());
  const SharedPlan<T, Family> plan(job, sigma_factors, shared_pairs);
  const bool grouped = plan.suits;
  const PerWorker<SharedSeries<T, Family>> series(grouped ? schedule.states : 0, job, sigma_factors,
                                                  plan);
  const auto run = [&](size_t point, const Runner& runner) {
    points[runner.worker].run(point, runner, workers, grouped ? &series[runner.worker] : nullptr);
  };
  schedule.each_point(run, grouped ? SharedSeries<T, Family>::kSlots : 1);
  if (!grouped) return;
  schedule.each_state(
      [&](int state, const Runner& runner) { series[state].flush(runner, workers); });
}

}  // namespace RG_TARGET
