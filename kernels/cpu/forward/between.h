// The residual covariance between two sets of evaluations of one hidden layer, as in
// _core/exact/between.py.
//
// The units of both sides stand in one row, those of the right from the start of a group on. So the
// rectangle between them lies above the diagonal, where the families evaluate pairs. As in
// network.h, each panel of columns sums into its own columns of Z, which has q rows for each
// evaluation of the left.
#pragma once

#include "../base/linear_algebra.h"
#include "pairs.h"
#include "smooth_pairs.h"

namespace RG_TARGET {

template <class Family>
struct BetweenWorker {
  explicit BetweenWorker(const rg::BetweenJob& job)
      : pairs(kBlock), products(job.left.count * job.q, job.q) {}

  typename Family::Worker pairs;
  const Matrix<double> products;
};

template <class Family>
class BetweenGroup {
  using Worker = BetweenWorker<Family>;

 public:
  explicit BetweenGroup(const rg::BetweenJob& job)
      : job_(job),
        gap_(padded<double>(job.left.count * job.p)),
        units_(gap_ + job.right.count * job.p),
        family_(job.activation, units_.count),
        chosen_(1, units_.count),
        starts_(2, larger(job.left.count, job.right.count) + 1),
        factor_(job.k, units_.count),
        w_(units_.count, job.q) {}

  void run(size_t group, const Runner& runner, const PerWorker<Worker>& workers) {
    choose_units(group);
    const size_t q = job_.q;
    const size_t outputs = job_.left.count * q;
    const size_t count = job_.right.count;
    const size_t rows = starts_[1][0];
    const size_t columns = padded<double>(starts_[1][count]) - rows;
    z_.reshape(outputs, columns, kZeros);
    runner.each(
        ceil_divide(columns, kBlock), cost(job_, rows, columns), [&](size_t panel, int worker) {
          const size_t column = panel * kBlock;
          const size_t width = smaller(kBlock, columns - column);
          for (size_t row = 0; row < rows && !(row && runner.team.stopped(worker)); row += kBlock) {
            add_block({row, rows + column, smaller(kBlock, rows - row), width},
                      workers[worker].pairs);
          }
        });
    double* const result = job_.result + group * outputs * count * q;
    runner.each(count, 0.3 * outputs * (columns + count) * q, [&](size_t b, int worker) {
      const Matrix<double>& products = workers[worker].products;
      const size_t first = starts_[1][b];
      multiply<double>(outputs, q, starts_[1][b + 1] - first, {z_[0] + first - rows, z_.stride, 1},
                       w_[0] + first * w_.stride, w_.stride, products[0], products.stride);
      for (size_t i = 0; i < outputs; ++i) {
        for (size_t y = 0; y < q; ++y) result[(i * count + b) * q + y] = products[i][y];
      }
    });
  }

  static double cost(const rg::BetweenJob& job, size_t rows, size_t columns) {
    return (6 + 0.05 * double(job.k + job.q)) * double(rows) * double(columns);
  }

 private:
  // Packs the units that need pairs, and notes where those of each evaluation start.
  void choose_units(size_t group) {
    const size_t p = job_.p;
    const size_t k = job_.k;
    const size_t q = job_.q;
    const rg::Side* const sides[] = {&job_.left, &job_.right};
    for (int s = 0; s < 2; ++s) {
      copy_padded(units_.mu + s * gap_, item(sides[s]->mu, group), sides[s]->count * p);
      copy_padded(units_.variance + s * gap_, item(sides[s]->variance, group), sides[s]->count * p);
    }
    family_.describe(units_);
    size_t* next = chosen_[0];
    // This is the order for a family that chooses all units.
    for (size_t j = 0; j < units_.count; ++j) next[j] = j;
    const size_t* const end = next + family_.choose(units_, next);
    size_t place = 0;
    for (int s = 0; s < 2; ++s) {
      while (next < end && *next < s * gap_) ++next;
      for (size_t a = 0; a < sides[s]->count; ++a) {
        const size_t first = s * gap_ + a * p;
        const double* const factor = item(sides[s]->factor, group) + a * k * p;
        for (starts_[s][a] = place; next < end && *next < first + p; ++next, ++place) {
          const size_t unit = *next - first;
          const double sd = units_.sd[place] = units_.sd[*next];
          units_.mu[place] = units_.mu[*next];
          for (size_t i = 0; i < k; ++i) factor_[i][place] = factor[i * p + unit];
          for (size_t y = 0; y < q; ++y) w_[place][y] = sd * job_.b[unit * q + y];
        }
      }
      for (starts_[s][sides[s]->count] = place; place % kGroup<double>; ++place) {
        units_.mu[place] = units_.sd[place] = 0;
        for (size_t i = 0; i < k; ++i) factor_[i][place] = 0;
      }
    }
    family_.prepare(units_, place);
  }

  void add_block(Block block, typename Family::Worker& worker) const {
    const Matrix<double>& cov = worker.cov;
    const Matrix<double>& result = worker.result;
    multiply<double>(block.rows, block.columns, job_.k, {factor_[0] + block.row, 1, factor_.stride},
                     factor_[0] + block.column, factor_.stride, cov[0], cov.stride);
    worker.evaluate(family_, block, cov[0], cov.stride, true);
    const size_t* const starts = starts_[0];
    const size_t bottom = block.row + block.rows;
    // No evaluation has more than p units, so none before this one reaches the block.
    for (size_t a = block.row / job_.p; a < job_.left.count && starts[a] < bottom; ++a) {
      const size_t first = larger(starts[a], block.row);
      const size_t last = smaller(starts[a + 1], bottom);
      if (first >= last) continue;
      multiply<double>(job_.q, block.columns, last - first, {w_[first], 1, w_.stride},
                       result[first - block.row], result.stride,
                       z_[a * job_.q] + block.column - starts_[1][0], z_.stride, true);
    }
  }

  const rg::BetweenJob& job_;
  const size_t gap_;  // where the units of the right start, before they are packed
  const UnitRows<double> units_;
  Family family_;
  const Matrix<size_t> chosen_, starts_;
  const Matrix<double> factor_, w_;  // `w_` is diag(sigma) B.
  Matrix<double> z_;
};

template <class Family>
void between_of(const rg::BetweenJob& job, rg::Team& team) {
  const size_t rows = job.left.count * job.p;
  const size_t columns = job.right.count * job.p;
  const Schedule schedule(team, job.n,
                          500 + double(rows + columns) * Family::unit_cost(job.activation) +
                              BetweenGroup<Family>::cost(job, rows, columns));
  const PerWorker<BetweenWorker<Family>> workers(schedule.workers, job);
  const PerWorker<BetweenGroup<Family>> groups(schedule.states, job);
  schedule.each_point([&](size_t group, const Runner& runner) {
    groups[runner.worker].run(group, runner, workers);
  });
}

inline void between(const rg::BetweenJob& job, rg::Team& team) {
  (job.activation.hinges ? between_of<Kinks<double>> : between_of<SmoothUnits<double>>)(job, team);
}

}  // namespace RG_TARGET
