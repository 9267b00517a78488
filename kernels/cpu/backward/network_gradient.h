// The backward pass of network.h, in one pass over the pairs, with a point in each lane.
//
// Let L = diag(scale) A and K = L D B, so that Sigma = L^T M L and Cov Y = K^T M K + B^T P B. With
// S the symmetrised cotangent of Cov Y and U = B S, that of P is U B^T. Let G be that of Sigma.
// Then
//
//   E = L G,   dL = 2 M E,   dM = E L^T,
//
// and no point's G is ever whole: D Sigma D gives E the part K U^T D, and the pairs add theirs
// block by block. Where all points share L and M, E is summed over them first. Unless the layer is
// very wide, Sigma is then formed once, and the pairs' part of G is summed too, which leaves no
// product to a block.
#pragma once

#include "hidden_gradient.h"
#include "../lanes/lane_inputs.h"
#include "gradient_sums.h"

namespace RG_TARGET {

template <class T>
struct NetworkTargets {
  explicit NetworkTargets(const rg::NetworkGradientJob<T>& job)
      : a(layout.place(job.to_a, job.m * job.p)),
        c(layout.place(job.to_c, job.p)),
        b(layout.place(job.to_b, job.p * job.q)),
        d(layout.place(job.to_d, job.q)),
        input(layout.place(job.to_input, job.m, job.input.step)),
        scale(layout.place(job.to_scale, job.m, job.scale.step)),
        matrix(layout.place(job.to_matrix, job.m * job.m, job.matrix.step)),
        spread(a.data || scale.data || matrix.data),
        deferred(spread && !job.scale.step && !job.matrix.step),
        stored(!job.scale.step && !job.matrix.step && job.n > kWidth<T> && job.p <= 1024),
        e(layout.reserve(deferred ? job.p * job.m : 0)),
        g(layout.reserve(deferred && stored ? pair_count(job.p) : 0)) {}

  Layout layout;
  const Target<T> a, c, b, d, input, scale, matrix;
  const bool spread, deferred;  // whether E is needed, and whether it is summed first
  const bool stored;            // whether Sigma is
  const size_t e, g;
};

template <class T, class Family>
class NetworkGradient {
  using V = Vector<T>;
  static constexpr size_t kSide = 24;  // units along the side of a block of pairs

 public:
  NetworkGradient(const rg::NetworkGradientJob<T>& job, const Weights<T>& weights,
                  const Spread<T>& spread, const NetworkTargets<T>& targets)
      : job_(job),
        weights_(weights),
        spread_(spread),
        to_(targets),
        inputs_(job, weights),
        hidden_(job.activation, job.p, true),
        by_mean_(1, job.q),
        s_(job.q, job.q),
        k_(job.q, job.m),
        u_(job.p, job.q),
        z_(job.p, job.q),
        e_(to_.spread ? job.p : 0, job.m),
        by_matrix_(to_.matrix.data ? job.m : 0, job.m),
        by_scale_(1, job.m),
        live_(1, job.p),
        rows_(kSide, job.m),
        columns_(kSide, job.m),
        part_(kSide, job.m),
        block_(kSide, kSide) {}

  void run(Points points, Sums<T> sums, const Runner& runner) {
    const size_t m = job_.m, p = job_.p;
    inputs_.set(points, hidden_.units);
    hidden_.describe();
    set_linear_part();
    set_cotangents(points);
    add_units();
    size_t count = 0;
    for (size_t j = 0; j < p; ++j) {
      if (hidden_.has_pairs(j)) live_[0][count++] = j;
    }
    for (size_t column = 1; column < count && to_.stored; ++column) {
      if (column % kSide == 0 && runner.team.stopped(runner.worker)) return;
      add_stored_column(column, sums);
    }
    for (size_t column = 0; column < count && !to_.stored; column += kSide) {
      for (size_t row = 0; row <= column; row += kSide) {
        if (column && runner.team.stopped(runner.worker)) return;
        add_block({row, column, smaller(kSide, count - row), smaller(kSide, count - column)});
      }
    }
    write_means(points, sums);
    if (!to_.spread) return;
    for (size_t j = 0; j < p; ++j) {
      for (size_t k = 0; k < m; ++k) {
        e_[j][k] += hidden_.by_variance[j] * inputs_.left[j][k];
        if (to_.deferred) sums.entries[to_.e + j * m + k] += lane_sum(e_[j][k]);
      }
    }
    if (!to_.deferred) write_spread(points, sums);
  }

  // Takes the sum of E as that of one point.
  void finish_deferred(Sums<T> total) {
    inputs_.set({0, 1}, hidden_.units);
    for (size_t j = 0; j < job_.p; ++j) {
      for (size_t k = 0; k < job_.m; ++k) e_[j][k] = V{T(total.entries[to_.e + j * job_.m + k])};
    }
    const double* g = total.entries + to_.g;
    for (size_t j = 1; j < job_.p && to_.stored; ++j) {
      for (size_t i = 0; i < j; ++i, ++g) {
        const V weight{T(*g)};
        for (size_t k = 0; k < job_.m && *g != 0; ++k) {
          e_[i][k] += weight * inputs_.left[j][k];
          e_[j][k] += weight * inputs_.left[i][k];
        }
      }
    }
    write_spread({0, 1}, total);
  }

 private:
  // That of row j of B with a row of lanes.
  RG_FN V weighted(size_t j, const V* values) const {
    V sum{};
    for (size_t y = 0; y < job_.q; ++y) sum += job_.b[j * job_.q + y] * values[y];
    return sum;
  }

  // Sets k_, and z_ to Sigma D B.
  void set_linear_part() {
    inputs_.set_jacobian(hidden_.units.slope, k_);
    for (size_t y = 0; y < job_.q; ++y) {
      for (size_t k = 0; k < job_.m; ++k) k_[y][k] *= inputs_.scale[0][k];
    }
    lane_multiply<T>(job_.p, job_.q, job_.m, inputs_.right().view(), k_.view().transposed(),
                     z_.view());
  }

  V linear_variance(size_t y) const {
    V sum{};
    for (size_t j = 0; j < job_.p; ++j) {
      sum += weights_.bt[y][j] * hidden_.of(hidden_.units.slope, j) * z_[j][y];
    }
    return sum;
  }

  void set_cotangents(Points points) {
    const size_t q = job_.q;
    Mask<V> doubtful{};
    if constexpr (sizeof(T) == 4) {
      doubtful =
          inputs_.judge(points, hidden_.units, k_, [&](size_t y) { return linear_variance(y); });
    }
    for (size_t y = 0; y < q; ++y) {
      by_mean_[0][y] = pick(doubtful, V{}, cotangent(job_.by_mean, q, points, y));
      for (size_t x = 0; x <= y; ++x) {
        s_[x][y] = s_[y][x] =
            pick(doubtful, V{}, symmetric_cotangent(job_.by_cov, q, points, x, y));
      }
    }
    for (size_t j = 0; j < job_.p; ++j) {
      for (size_t y = 0; y < q; ++y) u_[j][y] = weighted(j, s_[y]);
    }
  }

  // All but the pairs. z_ is to hold Gamma B.
  void add_units() {
    const size_t m = job_.m, p = job_.p, q = job_.q;
    if (to_.spread) lane_multiply<T>(p, m, q, u_.view(), k_.view(), e_.view());
    for (size_t j = 0; j < p; ++j) {
      const V slope = hidden_.of(hidden_.units.slope, j),
              residual = hidden_.of(hidden_.units.residual, j);
      hidden_.add_unit(j, weighted(j, by_mean_[0]), T(2) * lane_dot(z_[j], u_[j], q),
                       weighted(j, u_[j]));
      for (size_t y = 0; y < q; ++y) z_[j][y] = slope * z_[j][y] + job_.b[j * q + y] * residual;
      for (size_t k = 0; k < m && to_.spread; ++k) e_[j][k] *= slope;
    }
  }

  void pack(const LaneMatrix<T>& source, size_t start, size_t count,
            const LaneMatrix<T>& target) const {
    for (size_t n = 0; n < count; ++n) {
      std::memcpy(target[n], source[live_[0][start + n]], job_.m * sizeof(V));
    }
  }

  // Adds g times `factor` to the rows of E^T from the live unit `start` on.
  void add_to_e(size_t start, size_t count, size_t depth, LaneView<T> g,
                const LaneMatrix<T>& factor) const {
    lane_multiply<T>(count, job_.m, depth, g, factor.view(), part_.view());
    for (size_t n = 0; n < count; ++n) {
      V* const row = e_[live_[0][start + n]];
      for (size_t k = 0; k < job_.m; ++k) row[k] += part_[n][k];
    }
  }

  // Returns the pair's entry of G.
  RG_FN V add_pair(size_t i, size_t j, V cov) {
    const size_t q = job_.q;
    const V weight = weighted(j, u_[i]);
    const auto entry = hidden_.add_pair(i, j, cov, weight);
    for (size_t y = 0; y < q && to_.b.data; ++y) {
      z_[i][y] += job_.b[j * q + y] * entry.value;
      z_[j][y] += job_.b[i * q + y] * entry.value;
    }
    return weight * entry.by_cov;
  }

  void add_stored_column(size_t column, Sums<T> sums) {
    const size_t j = live_[0][column];
    for (size_t row = 0; row < column; ++row) {
      const size_t i = live_[0][row];
      const V g = add_pair(i, j, splat<V>(spread_.sigma[i][j]));
      if (to_.deferred) sums.entries[to_.g + pair_count(j) + i] += lane_sum(g);
    }
  }

  // Of the live units. block_ holds Sigma, and then G.
  void add_block(Block block) {
    if (!block.row) pack(inputs_.left, block.column, block.columns, columns_);
    pack(inputs_.right(), block.row, block.rows, rows_);
    lane_multiply<T>(block.rows, block.columns, job_.m, rows_.view(), columns_.view().transposed(),
                     block_.view());
    for (size_t r = 0; r < block.rows; ++r) {
      const size_t i = live_[0][block.row + r], start = block.row == block.column ? r + 1 : 0;
      for (size_t n = 0; n < start; ++n) block_[r][n] = V{};
      for (size_t n = start; n < block.columns; ++n) {
        block_[r][n] = add_pair(i, live_[0][block.column + n], block_[r][n]);
      }
    }
    if (!to_.spread) return;
    if (job_.matrix.data) pack(inputs_.left, block.row, block.rows, rows_);
    add_to_e(block.row, block.rows, block.columns, block_.view(), columns_);
    add_to_e(block.column, block.columns, block.rows, block_.view().transposed(), rows_);
  }

  // What does not go through E.
  void write_means(Points points, Sums<T> sums) const {
    const size_t m = job_.m, p = job_.p, q = job_.q;
    for (size_t y = 0; y < q && to_.d.data; ++y) sums.add(to_.d, points, y, by_mean_[0][y]);
    for (size_t j = 0; j < p; ++j) {
      if (to_.c.data) sums.add(to_.c, points, j, hidden_.by_mu[j]);
      for (size_t y = 0; y < q && to_.b.data; ++y) {
        const V of_mean = hidden_.of(hidden_.units.mean, j) * by_mean_[0][y];
        sums.add(to_.b, points, j * q + y, of_mean + T(2) * lane_dot(z_[j], s_[y], q));
      }
    }
    for (size_t k = 0; k < m; ++k) {
      V sum{};
      for (size_t j = 0; j < p; ++j) {
        sum += weights_.a[k][j] * hidden_.by_mu[j];
        if (to_.a.data) sums.add(to_.a, points, k * p + j, inputs_.input[0][k] * hidden_.by_mu[j]);
      }
      if (to_.input.data) sums.add(to_.input, points, k, sum);
    }
  }

  void write_spread(Points points, Sums<T> sums) const {
    const size_t m = job_.m, p = job_.p;
    for (size_t k = 0; k < m; ++k) by_scale_[0][k] = V{};
    for (size_t top = 0; top < p; top += kSide) {
      const size_t rows = smaller(kSide, p - top);
      LaneView<T> half = e_.view().from(top);  // of dL
      if (to_.matrix.data) {
        lane_multiply<T>(m, m, rows, half.transposed(), inputs_.left.view().from(top),
                         by_matrix_.view(), top);
      }
      if (!to_.a.data && !to_.scale.data) continue;
      if (job_.matrix.data) {
        lane_multiply<T>(rows, m, m, half, inputs_.matrix.view(), part_.view());
        half = part_.view();
      }
      for (size_t k = 0; k < m; ++k) {
        for (size_t n = 0; n < rows; ++n) {
          const V by_left = T(2) * half(n, k);
          by_scale_[0][k] += weights_.a[k][top + n] * by_left;
          if (to_.a.data) sums.add(to_.a, points, k * p + top + n, inputs_.scale[0][k] * by_left);
        }
      }
    }
    for (size_t k = 0; k < m; ++k) {
      if (to_.scale.data) sums.add(to_.scale, points, k, by_scale_[0][k]);
      for (size_t l = 0; l < m && to_.matrix.data; ++l) {
        sums.add(to_.matrix, points, k * m + l,
                 T(0.5) * by_matrix_[k][l] + T(0.5) * by_matrix_[l][k]);
      }
    }
  }

  const rg::NetworkGradientJob<T>& job_;
  const Weights<T>& weights_;
  const Spread<T>& spread_;
  const NetworkTargets<T>& to_;
  LaneInputs<T> inputs_;
  HiddenGradient<T, Family> hidden_;
  const LaneMatrix<T> by_mean_, s_, k_, u_, z_, e_;  // k_ and e_ hold K^T and E^T
  const LaneMatrix<T> by_matrix_, by_scale_;
  const Matrix<size_t> live_;                          // the units that have pairs
  const LaneMatrix<T> rows_, columns_, part_, block_;  // room for one block
};

template <class T, class Family>
void network_gradient_of(const rg::NetworkGradientJob<T>& job, rg::Team& team) {
  const double m = double(job.m), p = double(job.p), q = double(job.q);
  const NetworkTargets<T> to(job);
  const Weights<T> weights(job);
  const GradientSums<T> summation(team, job.n, to.layout,
                                  p * (200 + (30 + m + q) * p / 2 + (m + q) * (m + q)));
  Spread<T> spread(job, weights, !to.stored);
  const Runner everyone{team, 0, summation.workers};
  if (to.stored) spread.set(0, everyone), spread.store_sigma(everyone);
  const PerWorker<NetworkGradient<T, Family>> states(summation.workers, job, weights, spread, to);
  const Sums<T> total = summation.run([&](Points points, Sums<T> sums, const Runner& runner) {
    states[runner.worker].run(points, sums, runner);
  });
  if (team.stopped(0)) return;
  if (to.deferred) states[0].finish_deferred(total);
  const Target<T> all[] = {to.a, to.c, to.b, to.d, to.input, to.scale, to.matrix};
  for (const Target<T>& target : all) total.write(target);
}

template <class T>
void network_gradient(const rg::NetworkGradientJob<T>& job, rg::Team& team) {
  if (job.activation.hinges) return network_gradient_of<T, KinkSlopes<T>>(job, team);
  network_gradient_of<T, SmoothSlopes<T>>(job, team);
}

}  // namespace RG_TARGET
