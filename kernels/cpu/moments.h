// The full Gamma. Each block of Sigma and its mirror image are read once, checked, and written
// once.
#pragma once

#include "pairs.h"
#include "validity.h"

namespace RG_TARGET {

template <class T>
struct MomentsWorker {
  explicit MomentsWorker(size_t p)
      : pairs(p), raw(PairWorker<T>::side(p), PairWorker<T>::side(p)) {}

  PairWorker<T> pairs;
  const Matrix<T> raw;
};

template <class T>
class MomentsPoint {
  using V = Vector<T>;

 public:
  explicit MomentsPoint(const rg::MomentsJob<T>& job)
      : job_(job),
        kinks_({job.hinges, job.knots}, job.p),
        bounds_(job.p),
        units_(kRowCount, job.p) {}

  void run(size_t point, const Runner& runner, const PerWorker<MomentsWorker<T>>& workers) {
    const size_t p = job_.p, panels = pieces(p, kBlock);
    const T* const sigma = item(job_.sigma, point);
    copy_padded(units_[kMean], item(job_.mu, point), p);
    for (size_t i = 0; i < p; ++i) units_[kVariance][i] = sigma[i * p + i];
    bool valid = bounds_.set(units_[kVariance], job_.tolerance);
    for (size_t j = 0; j < padded<T>(p); j += kWidth<T>) {
      const V mu = load(units_[kMean] + j);
      const Unit<V> u = unit(kinks_.hinges, mu, load(units_[kVariance] + j));
      kinks_.set(j, mu, u.sd);
      store(units_[kMean] + j, u.mean);
      store(units_[kSlope] + j, u.slope);
      store(units_[kSd] + j, u.sd);
      store(units_[kDiagonal] + j, u.slope * u.variance * u.slope + u.residual);
    }
    std::memcpy(job_.mean + point * p, units_[kMean], p * sizeof(T));
    runner.each(panels, 3.0 * p * p, [&](size_t index, int worker) {
      each_block<T>(p, panels - 1 - index, [&](Block block) {
        if (evaluate(block, sigma, job_.cov + point * p * p, workers[worker])) return;
        __atomic_store_n(&valid, false, __ATOMIC_RELAXED);
      });
    });
    job_.valid[point] = valid;
  }

 private:
  enum { kMean, kVariance, kSlope, kSd, kDiagonal, kRowCount };

  void read(const T* sigma, size_t row, size_t column, const Matrix<T>& target) const {
    const size_t p = job_.p, rows = smaller(kBlock, p - row), columns = smaller(kBlock, p - column);
    for (size_t i = 0; i < rows; ++i)
      copy_padded(target[i], sigma + (row + i) * p + column, columns);
    for (size_t i = rows; i < padded<T>(rows); ++i) {
      std::memset(target[i], 0, padded<T>(columns) * sizeof(T));
    }
  }

  void write(const Matrix<T>& source, size_t row, size_t column, T* gamma) const {
    const size_t p = job_.p, bytes = smaller(kBlock, p - column) * sizeof(T);
    for (size_t i = 0; i < smaller(kBlock, p - row); ++i) {
      std::memcpy(gamma + (row + i) * p + column, source[i], bytes);
    }
  }

  // Returns whether the entries of the block are valid.
  bool evaluate(Block block, const T* sigma, T* gamma, MomentsWorker<T>& worker) const {
    const Matrix<T>&raw = worker.raw, &cov = worker.pairs.cov, &result = worker.pairs.result;
    const T *const sd = units_[kSd], *const slope = units_[kSlope];
    const bool diagonal = block.row == block.column;
    read(sigma, block.column, block.row, raw);
    transpose(raw, block.columns, block.rows, cov);
    if (!diagonal) read(sigma, block.row, block.column, raw);
    bool valid = true;
    for (size_t i = 0; i < block.rows; ++i) {
      const size_t row = block.row + i;
      // A variance is judged by Bounds::set, and may be a rounded zero.
      if (diagonal) raw[i][i] = cov[i][i] = 0;
      for (size_t j = diagonal ? i - i % kWidth<T> : 0; j < block.columns; j += kWidth<T>) {
        const V entry = load(raw[i] + j), mirror = load(cov[i] + j);
        valid &= bounds_.hold(row, block.column + j, entry, mirror);
        const V bound = sd[row] * load(sd + block.column + j);
        store(cov[i] + j, limited(T(0.5) * entry + T(0.5) * mirror, bound));
      }
    }
    worker.pairs.evaluate(kinks_, block, cov[0], cov.stride);
    for (size_t i = 0; i < block.rows; ++i) {
      const size_t row = block.row + i;
      for (size_t j = diagonal ? i - i % kWidth<T> : 0; j < block.columns; j += kWidth<T>) {
        const V linear = slope[row] * load(cov[i] + j) * load(slope + block.column + j);
        store(result[i] + j, linear + sd[row] * load(sd + block.column + j) * load(result[i] + j));
      }
    }
    transpose(result, block.rows, block.columns, raw);
    if (diagonal) {
      for (size_t i = 0; i < block.rows; ++i) {
        for (size_t j = 0; j <= i; j += kWidth<T>) {
          const V column = lane_numbers<T>() + T(j);
          store(result[i] + j, pick(column < T(i), load(raw[i] + j), load(result[i] + j)));
        }
        result[i][i] = units_[kDiagonal][block.row + i];
      }
    } else {
      write(raw, block.column, block.row, gamma);
    }
    write(result, block.row, block.column, gamma);
    return valid;
  }

  const rg::MomentsJob<T>& job_;
  Kinks<T> kinks_;
  Bounds<T> bounds_;
  const Matrix<T> units_;
};

template <class T>
void moments(const rg::MomentsJob<T>& job, rg::Team& team) {
  const Schedule schedule(team, job.n, 300 + 3.0 * job.p * job.p);
  const PerWorker<MomentsWorker<T>> workers(schedule.workers, job.p);
  const PerWorker<MomentsPoint<T>> points(schedule.states, job);
  schedule.each_point([&](size_t point, const Runner& runner) {
    points[runner.worker].run(point, runner, workers);
  });
}

}  // namespace RG_TARGET
