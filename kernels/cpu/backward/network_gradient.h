// The backward pass of network.h, in one pass over the pairs, with a point in each lane.
//
// Let J = A D B, so that Sigma = A^T Lambda A and Cov Y = J^T Lambda J + B^T P B. With S the
// symmetrised cotangent of Cov Y and U = B S, that of P is U B^T. Let G be that of Sigma. All that
// Lambda and A need of G is F = A G, which factor_gradient.h takes.
//
// No point's G is ever whole: D Sigma D gives F the part J U^T D, and the pairs add theirs block by
// block. Where all points share Lambda, F is summed over them first. Unless the layer is very wide,
// Sigma is then formed once, and the pairs' part of G is summed too, which leaves no product with A
// to a block.
#pragma once

#include "hidden_gradient.h"
#include "factor_gradient.h"

namespace RG_TARGET {

template <class T, class Family>
class NetworkGradient {
  using V = Vector<T>;

 public:
  NetworkGradient(const rg::NetworkGradientJob<T>& job, const Weights<T>& weights,
                  const SigmaFactors<T>& sigma_factors, const NetworkTargets<T>& targets)
      : job_(job),
        weights_(weights),
        sigma_factors_(sigma_factors),
        to_(targets),
        inputs_(job, weights),
        hidden_(job.activation, job.p, true),
        by_sigma_factors_(job, weights, inputs_, targets),
        by_mean_(1, job.q),
        s_(job.q, job.q),
        jacobian_(job.q, job.m),
        covariance_jacobian_(job.q, job.m),
        u_(job.q, job.p),
        z_(job.q, job.p),
        by_units_(kUnitRows, job.p),
        by_input_(1, job.m),
        live_(1, job.p),
        live_a_(to_.stored ? 0 : job.p, job.m),
        live_b_(job.p, job.q) {}

  void run(Points points, Sums<T> sums, const Runner& runner) {
    inputs_.set(points, hidden_.units);
    hidden_.describe();
    set_linear_part();
    set_cotangents(points);
    start_sums();
    each_pair_block(
        live_[0], choose_units(), runner,
        [&](PairBlock block, size_t top, size_t left) { add_block(block, top, left, sums); });
    finish_units();
    if (to_.sigma_factors) finish_factors(points, sums);
    write_means(points, sums);
  }

  void finish_deferred(Sums<T> total, const Runner& runner) {
    inputs_.set({0, 1}, hidden_.units);
    by_sigma_factors_.finish_deferred(total, runner);
  }

 private:
  // Sets a row to B times a vector of q lanes.
  void weigh(const V* values, V* row) const {
    for (size_t y = 0; y < job_.q; ++y) {
      const T* const b = weights_.bt[y];
      const V value = values[y];
      set_row(row, job_.p, y > 0, [&](size_t j) { return b[j] * value; });
    }
  }

  // Sets J^T, J^T Lambda, and z_ to Sigma D B.
  void set_linear_part() {
    const size_t m = job_.m;
    const size_t p = job_.p;
    const size_t q = job_.q;
    inputs_.set_jacobian(hidden_.units.slope, jacobian_);
    for (size_t y = 0; y < q; ++y) inputs_.apply_covariance(jacobian_[y], covariance_jacobian_[y]);
    lane_multiply<T>(p, q, m, view_of(weights_.at), covariance_jacobian_.view().transposed(),
                     z_.view().transposed());
  }

  void set_cotangents(Points points) {
    const size_t m = job_.m;
    const size_t q = job_.q;
    Mask<V> imprecise{};
    if constexpr (sizeof(T) == 4) {
      imprecise = inputs_.flag_precision(points, hidden_.units, jacobian_, [&](size_t y) {
        return lane_dot(jacobian_[y], covariance_jacobian_[y], m);
      });
    }
    for (size_t y = 0; y < q; ++y) {
      by_mean_[0][y] = pick(imprecise, V{}, cotangent(job_.by_mean, q, points, y));
      for (size_t x = 0; x <= y; ++x) {
        s_[x][y] = s_[y][x] =
            pick(imprecise, V{}, symmetric_cotangent(job_.by_cov, q, points, x, y));
      }
    }
    weigh(by_mean_[0], by_units_[kByMean]);
    for (size_t y = 0; y < q; ++y) weigh(s_[y], u_[y]);
  }

  // Starts z_, which will hold Gamma B, with every term that needs no pair. It also sets the units'
  // other cotangents.
  void start_sums() {
    const size_t p = job_.p;
    const V* const slope = lanes_of(hidden_.units.slope);
    const V* const residual = lanes_of(hidden_.units.residual);
    for (size_t y = 0; y < job_.q; ++y) {
      const T* const b = weights_.bt[y];
      V* const u = u_[y];
      V* const z = z_[y];
      set_row(by_units_[kBySlope], p, y > 0, [&](size_t j) { return T(2) * z[j] * u[j]; });
      set_row(by_units_[kByResidual], p, y > 0, [&](size_t j) { return b[j] * u[j]; });
      set_row(z, p, false, [&](size_t j) { return slope[j] * z[j] + b[j] * residual[j]; });
    }
    for (size_t k = 0; k < job_.m && to_.sigma_factors && !to_.stored; ++k) {
      set_row(by_sigma_factors_.f[k], p, false, [](size_t) { return V{}; });
    }
  }

  // Lists the units that have pairs, with their weights, and returns their number.
  size_t choose_units() {
    size_t count = 0;
    for (size_t j = 0; j < job_.p; ++j) {
      if (!hidden_.has_pairs(j)) continue;
      if (!to_.stored) copy_padded(live_a_[count], weights_.at[j], padded<T>(job_.m));
      for (size_t y = 0; y < job_.q; ++y) live_b_[count][y] = job_.b[j * job_.q + y];
      live_[0][count++] = j;
    }
    return count;
  }

  void add_block(const PairBlock& block, size_t top, size_t left, Sums<T> sums) {
    if (to_.stored) {
      copy_sigma(block);
    } else {
      multiply_block(block, job_.m, view_of(live_a_, top), inputs_.factor, hidden_.cov);
    }
    multiply_block(block, job_.q, view_of(live_b_, top), u_, hidden_.weight);
    hidden_.add_block(block);
    if (to_.b.data) add_both_sides(block, top, left, job_.q, live_b_, hidden_.value, z_);
    if (!to_.sigma_factors) return;
    if (!to_.stored) {
      return add_both_sides(block, top, left, job_.m, live_a_, hidden_.by_cov, by_sigma_factors_.f);
    }
    const size_t first = block.rows[0];
    const bool has_gaps = block.rows[block.row_count - 1] - first >= block.row_count;
    for (size_t c = 0; c < block.column_count; ++c) {
      const size_t column = to_.g + pair_count(block.columns[c]);
      const V* const found = hidden_.by_cov[c];
      if (has_gaps) {
        for (size_t r = 0; r < block.rows_of(c); ++r)
          sums.entries[column + block.rows[r]] += lane_sum(found[r]);
      } else {
        sums.add(column + first, block.rows_of(c), [&](size_t r) { return found[r]; });
      }
    }
  }

  // Only the upper triangle of Sigma is stored.
  void copy_sigma(PairBlock block) const {
    const T* rows[kBlockSide];
    for (size_t r = 0; r < block.row_count; ++r) rows[r] = sigma_factors_.sigma[block.rows[r]];
    for (size_t c = 0; c < block.column_count; ++c) {
      V* const target = hidden_.cov[c];
      const size_t j = block.columns[c];
      for (size_t r = 0, count = block.rows_of(c); r < count; ++r) target[r] = splat<V>(rows[r][j]);
    }
  }

  // Sets each pair of a block to the product of its row of `weights` and its column of `lanes`.
  static void multiply_block(const PairBlock& block, size_t depth, View<T> weights,
                             const LaneMatrix<T>& lanes, const LaneMatrix<T>& target) {
    for (size_t c = 0; c < block.column_count; c += kStripColumns) {
      const size_t columns = smaller(kStripColumns, block.column_count - c);
      const size_t rows = block.is_diagonal() ? c + columns : block.row_count;
      lane_multiply<T>(rows, columns, depth, weights, lanes.listed(block.columns + c),
                       target.view().from(c).transposed());
    }
  }

  // Adds pairs[i][j] times row j of `weights` to column i of `target`, and the same the other way.
  static void add_both_sides(const PairBlock& block, size_t top, size_t left, size_t size,
                             const Matrix<T>& weights, const LaneMatrix<T>& pairs,
                             const LaneMatrix<T>& target) {
    lane_multiply<T>(size, block.column_count, block.row_count, view_of(weights, top).transposed(),
                     pairs.view().transposed(), target.listed(block.columns), true);
    if (block.is_diagonal()) return;
    lane_multiply<T>(size, block.row_count, block.column_count, view_of(weights, left).transposed(),
                     pairs.view(), target.listed(block.rows), true);
  }

  void finish_units() {
    const LaneView<T> by = by_units_.view();
    for (size_t j = 0, p = job_.p; j < p; ++j) {
      const UnitGradient<V> found =
          hidden_.finish_unit(j, {by(kByMean, j), by(kBySlope, j), by(kByResidual, j)});
      by(kByMu, j) = found.by_mu;
      by(kByVariance, j) = found.by_variance;
    }
  }

  // Adds what D Sigma D and the variances give to F. Where Sigma is stored, one row serves for all.
  void finish_factors(Points points, Sums<T> sums) {
    const size_t p = job_.p;
    const size_t q = job_.q;
    const V* const slope = lanes_of(hidden_.units.slope);
    const V* const by_variance = by_units_[kByVariance];
    for (size_t y = 0; y < q; ++y)
      set_row(u_[y], p, false, [&, u = u_[y]](size_t j) { return slope[j] * u[j]; });
    for (size_t k = 0; k < job_.m; ++k) {
      V* const row = by_sigma_factors_.f[to_.stored ? 0 : k];
      for (size_t y = 0; y < q; ++y) {
        const V entry = jacobian_[y][k];
        const V* const u = u_[y];
        const T* const a = weights_.a[k];
        if (y) {
          set_row(row, p, true, [&](size_t j) { return entry * u[j]; });
        } else {
          set_row(row, p, !to_.stored,
                  [&](size_t j) { return entry * u[j] + a[j] * by_variance[j]; });
        }
      }
      if (to_.deferred) sums.add(to_.f + k * p, p, [&](size_t j) { return row[j]; });
    }
    if (!to_.deferred) by_sigma_factors_.write(points, sums);
  }

  // Writes the gradients that come through the units' means, and so not through F.
  void write_means(Points points, Sums<T> sums) const {
    const size_t m = job_.m;
    const size_t p = job_.p;
    const size_t q = job_.q;
    const V* const by_mu = by_units_[kByMu];
    sums.add(to_.d, points, 0, q, [&](size_t y) { return by_mean_[0][y]; });
    sums.add(to_.c, points, 0, p, [&](size_t j) { return by_mu[j]; });
    for (size_t y = 0; y < q && to_.b.data; ++y) {
      V* const row = u_[y];  // U is no longer needed.
      const V* const mean = lanes_of(hidden_.units.mean);
      const V by_mean = by_mean_[0][y];
      set_row(row, p, false, [&](size_t j) { return mean[j] * by_mean; });
      for (size_t x = 0; x < q; ++x) {
        const V* const z = z_[x];
        const V twice = T(2) * s_[y][x];
        set_row(row, p, true, [&](size_t j) { return twice * z[j]; });
      }
    }
    const LaneView<T> by_b = u_.view();
    sums.add(to_.b, points, 0, p * q,
             [&](size_t n) { return q == 1 ? by_b(0, n) : by_b(n % q, n / q); });
    for (size_t k = 0; k < m; ++k) {
      const V input = inputs_.input[0][k];
      sums.add(to_.a, points, k * p, p, [&](size_t j) { return input * by_mu[j]; });
    }
    if (!to_.input.data) return;
    lane_multiply<T>(m, 1, p, view_of(weights_.a), by_units_.view().from(kByMu).transposed(),
                     by_input_.view().transposed());
    sums.add(to_.input, points, 0, m, [&](size_t k) { return by_input_[0][k]; });
  }

  // The cotangents of the results of each unit, and then those of its arguments.
  enum { kByMean, kBySlope, kByResidual, kByMu, kByVariance, kUnitRows };

  const rg::NetworkGradientJob<T>& job_;
  const Weights<T>& weights_;
  const SigmaFactors<T>& sigma_factors_;
  const NetworkTargets<T>& to_;
  LaneInputs<T> inputs_;
  HiddenGradient<T, Family> hidden_;
  FactorGradient<T> by_sigma_factors_;
  const LaneMatrix<T> by_mean_, s_, jacobian_, covariance_jacobian_, u_, z_, by_units_, by_input_;
  const Matrix<size_t> live_;        // the units that have pairs
  const Matrix<T> live_a_, live_b_;  // their rows of A^T and of B
};

template <class T, class Family>
void network_gradient_of(const rg::NetworkGradientJob<T>& job, rg::Team& team) {
  const double m = double(job.m);
  const double p = double(job.p);
  const double q = double(job.q);
  const NetworkTargets<T> to(job);
  const Weights<T> weights(job);
  const GradientSums<T> summation(team, job.n, to.layout,
                                  p * (200 + (30 + m + q) * p / 2 + (m + q) * (m + q)));
  SigmaFactors<T> sigma_factors(job, weights, !to.stored);
  const Runner everyone{team, 0, summation.workers};
  if (to.stored) {
    sigma_factors.set(0, everyone);
    sigma_factors.store_sigma(everyone);
  }
  const PerWorker<NetworkGradient<T, Family>> states(summation.workers, job, weights, sigma_factors,
                                                     to);
  const Sums<T> total = summation.run([&](Points points, Sums<T> sums, const Runner& runner) {
    states[runner.worker].run(points, sums, runner);
  });
  if (team.stopped(0)) return;
  if (to.deferred) states[0].finish_deferred(total, everyone);
  const GradientTarget<T> all[] = {to.a, to.c, to.b, to.d, to.input, to.scale, to.matrix};
  for (const GradientTarget<T>& target : all) total.write(target);
}

template <class T>
void network_gradient(const rg::NetworkGradientJob<T>& job, rg::Team& team) {
  if (job.activation.hinges) return network_gradient_of<T, KinkSlopes<T>>(job, team);
  network_gradient_of<T, SmoothSlopes<T>>(job, team);
}

}  // namespace RG_TARGET
