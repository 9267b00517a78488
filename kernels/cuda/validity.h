// Whether standard deviations and matrices are valid, in double. _core/exact/validity.py defines
// the tests. Every flag starts as true, and any thread that finds a fault clears it.
#pragma once

#include "block.h"

#include "../normal.h"

namespace RG_TARGET {

template <class T>
struct CudaValidityJob {
  Index size;  // the length of a vector, and of each side of a matrix
  Index vector_count;
  BatchView<const T> vectors;
  bool* valid_vectors;
  Index matrix_count;
  BatchView<const T> matrices;
  bool* valid_matrices;
  double least, most, zero;  // the fields of Python's validity.Tolerance
  double off_unit;           // how far the diagonal may lie from 1, or 0 to leave it free
  double slack;  // how far the least eigenvalue may lie below 0, or 0 to test the entries alone
  Index team;    // threads for a matrix: a power of 2
  Index parts;   // blocks that share its rows: 1 where it is factorised
  BatchView<double> scratch;  // for each team: kRows rows of `size`, and one more for each pivot

  RG_FN void check_vectors() const {
    const Index first = Index(blockIdx.x) * kThreads + threadIdx.x;
    for (Index n = first; n < vector_count * size; n += Index(gridDim.x) * kThreads) {
      const T value = vectors(n / size, int(n % size));
      if (value + poison(value) < 0) valid_vectors[n / size] = false;
    }
  }
};

// One thread's share of the tests of one matrix. An idle thread only keeps step at the barriers.
template <class T>
class MatrixCheck {
  enum { kSd, kReach, kInverse, kRows };

 public:
  RG_FN MatrixCheck(const CudaValidityJob<T>& job, Index point)
      : job_(job),
        point_(point),
        m_(int(job.size)),
        team_(int(job.team)),
        rank_(point < job.matrix_count ? threadIdx.x % team_ : m_),
        slot_((blockIdx.x * kThreads + threadIdx.x) / team_) {}

  RG_FN void check_diagonal() const {
    const int lanes = at_most(team_, kWarp);
    double largest = 0;
    for (int i = idle() ? m_ : threadIdx.x % lanes; i < m_; i += lanes) {
      largest = at_least(largest, entry(i, i));
    }
    for (int step = lanes / 2; step; step /= 2) {
      largest = at_least(largest, __shfl_xor_sync(kAllLanes, largest, step));
    }
    for (int i = rank_; i < m_; i += team_) {
      const double variance = entry(i, i);
      const double sd = root(at_least(variance, 0.0));
      const double zero = job_.zero * largest;
      const double stretch = at_most(job_.least * (largest / variance), job_.most);
      scratch(kSd, i) = sd;
      scratch(kReach, i) = variance <= 0 ? root(zero) : sd + sd * stretch;
      scratch(kInverse, i) = sd > 0 ? 1 / sd : 0;
      const bool off_unit = job_.off_unit > 0 && magnitude(variance - 1) > job_.off_unit;
      if (variance < -zero || off_unit) reject();
    }
  }

  RG_FN void check_entries(int part) const {
    for (int i = part; i < m_; i += int(job_.parts)) {
      for (int j = i + 1 + rank_; j < m_; j += team_) {
        const double upper = entry(i, j);
        const double lower = entry(j, i);
        const double bound = scratch(kReach, i) * scratch(kReach, j);
        const double slack = at_least(bound - scratch(kSd, i) * scratch(kSd, j), 0.0);
        const bool excess = magnitude(upper) > bound || magnitude(lower) > bound;
        if (excess || magnitude(upper - lower) > slack) reject();
      }
    }
  }

  // Tests the shifted correlations by Cholesky's factorisation. The team shares `spoilt`, which
  // starts as 0. It is set if an entry is not finite, and the matrix then counts as valid.
  RG_FN void check_definite(int& spoilt) const {
    bool definite = true;
    for (int j = 0; j < m_; ++j) {
      for (int i = j + rank_; i < m_; i += team_) {
        const double mean = 0.5 * job_.matrices(point_, j, i) + 0.5 * job_.matrices(point_, i, j);
        double value = mean * scratch(kInverse, i) * scratch(kInverse, j);
        if (poison(value) != 0) atomicOr(&spoilt, 1);
        for (int k = 0; k < j; ++k) value -= scratch(kRows + k, i) * scratch(kRows + k, j);
        scratch(kRows + j, i) = value;
      }
      __syncthreads();
      if (j + rank_ < m_) {
        const double pivot = scratch(kRows + j, j) + job_.slack;
        const double scale = rsqrt(pivot);
        definite &= pivot > 0;
        for (int i = j + 1 + rank_; i < m_; i += team_) scratch(kRows + j, i) *= scale;
      }
      __syncthreads();
    }
    if (!definite && !spoilt) reject();
  }

 private:
  RG_FN bool idle() const { return point_ >= job_.matrix_count; }
  RG_FN void reject() const { job_.valid_matrices[point_] = false; }
  RG_FN double& scratch(int row, int column) const { return job_.scratch(slot_, row, column); }

  // Returns an entry, or NaN if it is not finite. No comparison with NaN finds a fault.
  RG_FN double entry(int i, int j) const {
    const double value = job_.matrices(point_, i, j);
    return value + poison(value);
  }

  const CudaValidityJob<T>& job_;
  const Index point_;
  const int m_, team_, rank_, slot_;
};

template <class T>
RG_FN void check_matrices(const CudaValidityJob<T>& job) {
  __shared__ int spoilt[kThreads];
  const int teams = kThreads / int(job.team);
  const int team = threadIdx.x / int(job.team);
  const Index groups = (job.matrix_count + teams - 1) / teams;
  for (Index task = blockIdx.x; task < groups * job.parts; task += gridDim.x) {
    const MatrixCheck<T> check(job, task % groups * teams + team);
    spoilt[threadIdx.x] = 0;
    check.check_diagonal();
    __syncthreads();
    check.check_entries(int(task / groups));
    if (job.slack > 0) check.check_definite(spoilt[team]);
    __syncthreads();
  }
}

}  // namespace RG_TARGET
