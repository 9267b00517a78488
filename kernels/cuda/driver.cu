// The CUDA driver, compiled by NVRTC. _engines/cuda_driver.py launches it, and mirrors its sizes.
//
// A block of kTile x kRows threads takes a square tile of pairs, with threadIdx.x along a row so
// that reads and writes coalesce. The whole tile takes the series and the expansion to the lengths
// that its pairs need, so no warp diverges. Blocks stride over their work, with 64-bit indices.

#include "../scalar.h"

#include "../elementwise.h"
#include "../units.h"

namespace RG_TARGET {

using Index = long long;

constexpr int kTile = 16, kRows = 4, kEach = kTile / kRows, kThreads = kTile * kRows;

// Without this bound ptxas may spill registers to fit more blocks on a multiprocessor.
constexpr int kLeastBlocks = 4;

// The planes, each (n, p), of the array that `units` fills. One plane of h for each hinge follows.
enum Plane { kMean, kSlope, kRest, kDiagonal, kSd, kPositions };

template <class T>
struct Point {
  const T* units;  // its row of the first plane
  Index plane, p;
  Hinges<T> hinges;

  RG_FN T get(int which, Index unit) const { return unit < p ? units[which * plane + unit] : T(0); }
};

template <class T>
struct Shared {
  T tile[kTile][kTile + 1];  // the odd stride keeps a column out of one bank
  T series[Tables<T>::series_terms][2 * kTile];
  T h[2 * kTile], sd[2 * kTile];  // the rows, then the columns; sd is 0 far from the kink
  Tails<T> tails[2 * kTile];
  int terms, hard;  // the second says whether any pair is beyond the series
};

// The residual covariance of this thread's pairs (row + threadIdx.y + kRows r, column +
// threadIdx.x), or 0 on and below the diagonal. Every thread of the block must call it.
template <class T>
RG_FN void tile_residual(const Point<T>& point, Index row, Index column, const T (&cov)[kEach],
                         Shared<T>& shared, T (&result)[kEach]) {
  using Table = Tables<T>;
  const int x = threadIdx.x, y = threadIdx.y, thread = y * kTile + x;
  for (int r = 0; r < kEach; ++r) result[r] = T(0);
  for (int s = 0; s < point.hinges.count; ++s) {
    for (int t = 0; t < point.hinges.count; ++t) {
      if (thread < 2 * kTile) {
        const Index unit = (y ? column : row) + x;
        const T h = point.get(kPositions + (y ? t : s), unit), sd = point.get(kSd, unit);
        const bool near = near_kink(h, sd);
        shared.h[thread] = near ? h : T(0);
        shared.sd[thread] = near ? sd : T(0);
      }
      if (thread == 0) shared.terms = shared.hard = 0;
      __syncthreads();

      T rho[kEach], easy[kEach], value[kEach], largest = T(0);
      bool any_beyond = false;
      for (int r = 0; r < kEach; ++r) {
        const int i = y + kRows * r;
        const T scale = shared.sd[i] * shared.sd[kTile + x];
        const bool wanted = row + i < column + x && scale > T(0) && poison(cov[r]) == T(0);
        rho[r] = wanted ? clip(cov[r] / scale, T(-1), T(1)) : T(0);
        const bool beyond = magnitude(rho[r]) > Table::series_reach;
        easy[r] = beyond ? T(0) : rho[r];
        largest = at_least(largest, magnitude(easy[r]));
        any_beyond |= beyond;
      }
      atomicMax(&shared.terms, series_length(largest));
      atomicMax(&shared.hard, int(any_beyond));
      __syncthreads();

      const int terms = shared.terms, hard = shared.hard;
      if (thread < 2 * kTile) {
        Series<T> series(shared.h[thread]);
        for (int term = 0; term < terms; ++term) shared.series[term][thread] = series.next(term);
      } else if (hard) {
        shared.tails[thread - 2 * kTile] = lower_tails(shared.h[thread - 2 * kTile]);
      }
      __syncthreads();

      sum_series(
          easy, value, terms, [&](int term, int r) { return shared.series[term][y + kRows * r]; },
          [&](int term) { return shared.series[term][kTile + x]; });
      if (hard) {
#pragma unroll
        for (int r = 0; r < kEach; ++r) {
          const int i = y + kRows * r, j = kTile + x;
          value[r] += expansion(shared.h[i], shared.h[j], rho[r], shared.tails[i], shared.tails[j]);
        }
      }
      const T weight = point.hinges.jump(s) * point.hinges.jump(t);
      for (int r = 0; r < kEach; ++r) {
        result[r] += weight * (shared.sd[y + kRows * r] * shared.sd[kTile + x]) * value[r];
      }
      __syncthreads();
    }
  }
}

// The values of each unit, computed once. A step of 0 shares one row between all points.
template <class T>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    units(Index n, Index p, const T* __restrict__ table, int knots, const T* __restrict__ mu,
          Index mu_step, const T* __restrict__ sigma, Index sigma_step, T* __restrict__ planes) {
  const Hinges<T> hinges{table, knots};
  const Index size = n * p,
              first = Index(blockIdx.x) * kThreads + threadIdx.y * kTile + threadIdx.x;
  for (Index index = first; index < size; index += Index(gridDim.x) * kThreads) {
    const Index point = index / p, j = index - point * p;
    const T centre = mu[point * mu_step + j];
    const Unit<T> u = unit(hinges, centre, sigma[point * sigma_step + j * (p + 1)]);
    planes[kMean * size + index] = u.mean;
    planes[kSlope * size + index] = u.slope;
    planes[kRest * size + index] = u.residual;
    planes[kDiagonal * size + index] = u.slope * u.variance * u.slope + u.residual;
    planes[kSd * size + index] = u.sd;
    for (int s = 0; s < knots; ++s) {
      planes[(kPositions + s) * size + index] = standardised(centre - hinges.knot(s), u.sd);
    }
  }
}

// The full Gamma. A block takes one tile of the upper triangle, and writes its mirror image too.
template <class T>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    covariance(Index n, Index p, const T* __restrict__ table, int knots,
               const T* __restrict__ planes, const T* __restrict__ sigma, Index sigma_step,
               T* __restrict__ gamma) {
  __shared__ Shared<T> shared;
  const int x = threadIdx.x, y = threadIdx.y;
  const Index side = (p + kTile - 1) / kTile, tiles = side * (side + 1) / 2;
  for (Index task = blockIdx.x; task < n * tiles; task += gridDim.x) {
    // Rows a and side - 1 - a of the triangle hold side + 1 tiles together.
    const Index index = task / tiles, tile = task - index * tiles;
    const Index a = tile / (side + 1), b = tile - a * (side + 1);
    const Index row = kTile * (b < side - a ? a : side - 1 - a);
    const Index column = kTile * (b < side - a ? a + b : b - 1);
    const Point<T> point{planes + index * p, n * p, p, {table, knots}};
    const T* const source = sigma + index * sigma_step;
    T* const target = gamma + index * p * p;

    for (int i = y; i < kTile; i += kRows) {
      shared.tile[x][i] = column + i < p && row + x < p ? source[(column + i) * p + row + x] : T(0);
    }
    __syncthreads();
    T cov[kEach], rest[kEach];
    for (int r = 0; r < kEach; ++r) {
      const Index i = row + y + kRows * r, j = column + x;
      const T entry = i < p && j < p ? source[i * p + j] : T(0);
      cov[r] = limited(T(0.5) * entry + T(0.5) * shared.tile[y + kRows * r][x],
                       point.get(kSd, i) * point.get(kSd, j));
    }
    tile_residual(point, row, column, cov, shared, rest);
    for (int r = 0; r < kEach; ++r) {
      const Index i = row + y + kRows * r, j = column + x;
      const T value = i == j ? point.get(kDiagonal, i)
                             : point.get(kSlope, i) * cov[r] * point.get(kSlope, j) + rest[r];
      if (i <= j && j < p) target[i * p + j] = value;
      shared.tile[y + kRows * r][x] = value;
    }
    __syncthreads();
    for (int j = y; j < kTile; j += kRows) {
      if (row + x < column + j && column + j < p) {
        target[(column + j) * p + row + x] = shared.tile[x][j];
      }
    }
    __syncthreads();
  }
}

// Z = U B, with U the upper triangle of the residual covariance and half its diagonal, so that
// B^T Z + Z^T B is the residual part of B^T Gamma B. A block takes a row of tiles from left to
// right, and each entry of Z belongs to one thread: the order of every sum is fixed.
template <class T>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    contraction(Index n, Index p, Index q, const T* __restrict__ table, int knots,
                const T* __restrict__ planes, const T* __restrict__ sigma, Index sigma_step,
                const T* __restrict__ b, T* __restrict__ z) {
  __shared__ Shared<T> shared;
  const int x = threadIdx.x, y = threadIdx.y;
  const Index side = (p + kTile - 1) / kTile;
  for (Index task = blockIdx.x; task < n * side; task += gridDim.x) {
    const Index row = task / n * kTile, index = task % n;  // the longest rows start first
    const Point<T> point{planes + index * p, n * p, p, {table, knots}};
    const T* const source = sigma + index * sigma_step;
    T* const target = z + (index * p + row) * q;
    const Index entries = at_most(p - row, Index(kTile)) * q;
    for (Index column = row; column < p; column += kTile) {
      T cov[kEach], rest[kEach];
      for (int r = 0; r < kEach; ++r) {
        const Index i = row + y + kRows * r, j = column + x;
        cov[r] = i < j && j < p ? source[i * p + j] : T(0);
      }
      tile_residual(point, row, column, cov, shared, rest);
      for (int r = 0; r < kEach; ++r) {
        const Index i = row + y + kRows * r;
        shared.tile[y + kRows * r][x] = i == column + x ? T(0.5) * point.get(kRest, i) : rest[r];
      }
      __syncthreads();
      const int columns = int(at_most(p - column, Index(kTile)));
      for (Index entry = y * kTile + x; entry < entries; entry += kThreads) {
        const Index i = entry / q, output = entry - i * q;
        T sum = column == row ? T(0) : target[entry];
        for (int j = 0; j < columns; ++j) sum += shared.tile[i][j] * b[(column + j) * q + output];
        target[entry] = sum;
      }
      // The barriers in tile_residual stand between these reads and the next writes of the tile.
    }
  }
}

// Each step is 1, or 0 for an argument that is one number or is not used.
template <class T, int F>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    map(Index n, const T* __restrict__ a, Index a_step, const T* __restrict__ b, Index b_step,
        const T* __restrict__ c, Index c_step, const T* __restrict__ d, Index d_step,
        T* __restrict__ result) {
  const Index first = Index(blockIdx.x) * kThreads + threadIdx.y * kTile + threadIdx.x;
  for (Index i = first; i < n; i += Index(gridDim.x) * kThreads) {
    result[i] = elementwise<F>(a[i * a_step], b[i * b_step], c[i * c_step], d[i * d_step]);
  }
}

}  // namespace RG_TARGET
