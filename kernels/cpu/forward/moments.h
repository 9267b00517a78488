// The full Gamma. Each block of Sigma and its mirror image is read, checked and written once.
#pragma once

#include "pairs.h"
#include "smooth_pairs.h"
#include "validity.h"

namespace RG_TARGET {

template <class T, class Family>
struct MomentsWorker {
  explicit MomentsWorker(size_t p)
      : pairs(p), raw(BlockScratch<T>::side(p), BlockScratch<T>::side(p)) {}

  typename Family::Worker pairs;
  const Matrix<T> raw;
};

template <class T, class Family>
class MomentsPoint {
  using V = Vector<T>;
  using Worker = MomentsWorker<T, Family>;

 public:
  explicit MomentsPoint(const rg::MomentsJob<T>& job)
      : job_(job), family_(job.activation, job.p), bounds_(job.p), units_(job.p) {}

  void run(size_t point, const Runner& runner, const PerWorker<Worker>& workers) {
    const size_t p = job_.p;
    const size_t panels = ceil_divide(p, kBlock);
    const T* const sigma = item(job_.sigma, point);
    copy_padded(units_.mu, item(job_.mu, point), p);
    for (size_t i = 0; i < p; ++i) units_.variance[i] = sigma[i * p + i];
    bool valid = bounds_.set(units_.variance, job_.tolerance);
    family_.describe_all(units_);
    std::memcpy(job_.mean + point * p, units_.mean, p * sizeof(T));
    runner.each(panels, 3.0 * p * p, [&](size_t index, int worker) {
      each_block<T>(p, panels - 1 - index, runner.team, worker, [&](Block block) {
        if (evaluate(block, sigma, job_.cov + point * p * p, workers[worker])) return;
        __atomic_store_n(&valid, false, __ATOMIC_RELAXED);
      });
    });
    job_.valid[point] = valid;
  }

 private:
  void read(const T* sigma, size_t row, size_t column, const Matrix<T>& target) const {
    const size_t p = job_.p;
    const size_t rows = smaller(kBlock, p - row);
    const size_t columns = smaller(kBlock, p - column);
    for (size_t i = 0; i < rows; ++i)
      copy_padded(target[i], sigma + (row + i) * p + column, columns);
    for (size_t i = rows; i < padded<T>(rows); ++i) {
      std::memset(target[i], 0, padded<T>(columns) * sizeof(T));
    }
  }

  void write(const Matrix<T>& source, size_t row, size_t column, T* gamma) const {
    const size_t p = job_.p;
    const size_t bytes = smaller(kBlock, p - column) * sizeof(T);
    for (size_t i = 0; i < smaller(kBlock, p - row); ++i) {
      std::memcpy(gamma + (row + i) * p + column, source[i], bytes);
    }
  }

  // Returns whether the entries of the block are valid.
  bool evaluate(Block block, const T* sigma, T* gamma, Worker& worker) const {
    const Matrix<T>& raw = worker.raw;
    const Matrix<T>& cov = worker.pairs.cov;
    const Matrix<T>& result = worker.pairs.result;
    const T* const sd = units_.sd;
    const T* const slope = units_.slope;
    const bool diagonal = block.row == block.column;
    read(sigma, block.column, block.row, raw);
    transpose(raw, block.columns, block.rows, cov);
    if (!diagonal) read(sigma, block.row, block.column, raw);
    bool valid = true;
    for (size_t i = 0; i < block.rows; ++i) {
      const size_t row = block.row + i;
      // A variance is tested by Bounds::set, and may be a rounded zero.
      if (diagonal) raw[i][i] = cov[i][i] = 0;
      for (size_t j = diagonal ? i - i % kWidth<T> : 0; j < block.columns; j += kWidth<T>) {
        const V entry = load(raw[i] + j);
        const V mirror = load(cov[i] + j);
        valid &= bounds_.hold(row, block.column + j, entry, mirror);
        store(cov[i] + j, T(0.5) * entry + T(0.5) * mirror);
      }
    }
    worker.pairs.evaluate(family_, block, cov[0], cov.stride, false);
    for (size_t i = 0; i < block.rows; ++i) {
      const size_t row = block.row + i;
      for (size_t j = diagonal ? i - i % kWidth<T> : 0; j < block.columns; j += kWidth<T>) {
        const V bound = sd[row] * load(sd + block.column + j);
        const V linear =
            slope[row] * limited(load(cov[i] + j), bound) * load(slope + block.column + j);
        store(result[i] + j, linear + bound * load(result[i] + j));
      }
    }
    transpose(result, block.rows, block.columns, raw);
    if (diagonal) {
      for (size_t i = 0; i < block.rows; ++i) {
        for (size_t j = 0; j <= i; j += kWidth<T>) {
          const V column = lane_numbers<T>() + T(j);
          store(result[i] + j, pick(column < T(i), load(raw[i] + j), load(result[i] + j)));
        }
        const size_t unit = block.row + i;
        result[i][i] = slope[unit] * units_.variance[unit] * slope[unit] + units_.residual[unit];
      }
    } else {
      write(raw, block.column, block.row, gamma);
    }
    write(result, block.row, block.column, gamma);
    return valid;
  }

  const rg::MomentsJob<T>& job_;
  Family family_;
  Bounds<T> bounds_;
  const UnitRows<T> units_;
};

template <class T, class Family>
void moments_of(const rg::MomentsJob<T>& job, rg::Team& team) {
  const Schedule schedule(team, job.n,
                          300 + job.p * (Family::unit_cost(job.activation) + 3.0 * job.p));
  const PerWorker<MomentsWorker<T, Family>> workers(schedule.workers, job.p);
  const PerWorker<MomentsPoint<T, Family>> points(schedule.states, job);
  schedule.each_point([&](size_t point, const Runner& runner) {
    points[runner.worker].run(point, runner, workers);
  });
}

template <class T>
void moments(const rg::MomentsJob<T>& job, rg::Team& team) {
  (job.activation.hinges ? moments_of<T, Kinks<T>> : moments_of<T, SmoothUnits<T>>)(job, team);
}

}  // namespace RG_TARGET
