// The pairs in the backward pass, which `network_gradient` and `moments_gradient` share.
//
// A block takes whole rows of the square of pairs, so each sum over a unit's partners belongs to
// one thread and has a fixed order. The price is that a pair outside the diagonal tiles is
// evaluated twice. The job is as in layer.h, but for its pairs it has:
//
//   covariances(group, tile, slopes)     sets Sigma on a tile, at least from its diagonal up
//   weight(point, slot, i, j)            the cotangent of the residual covariance P_ij, and of P_ji
//   sums                                 `rows` rows of sums over partners for each segment
//   finish(group, segment, tile, slopes) adds the tile to the rows from kOwnSums on
#pragma once

#include "layer.h"

#include "../slopes.h"

namespace RG_TARGET {

enum { kFirstSum, kSecondSum, kOwnSums };  // The first two are the fields of `PairSums`.

// What the pairs of a tile give to the units of its rows.
template <class T>
struct TileSlopes {
  static constexpr int kEntries = kSide * (kSide + 1);

  T cov[kEntries];
  T residual[kEntries];  // P, with a diagonal of 0
  T by_cov[kEntries];    // the cotangent that P gives to Sigma, with a diagonal of 0
  T first[kEntries], second[kEntries];
  unsigned short queue[kEntries];  // the numbers of the hard pairs
  int queued;
  int units[2 * kSide];  // as in `Shared`
};

// The sums over partners, by slot.
template <class T>
struct PartnerSums {
  BatchView<T> entries;
  Index rows;  // the rows of one segment

  RG_FN T& operator()(int slot, int row, int unit, int segment = 0) const {
    return entries(slot, segment * int(rows) + row, unit);
  }

  RG_FN void clear(Entry at, int segments) const {
    for (int row = 0; row < segments * int(rows); ++row) entries(at.slot, row, at.column) = 0;
  }

  // Adds the later segments to the first.
  RG_FN void join(Group group, const Layer<T>& layer) const {
    each_entry(group, layer.segments > 1 ? int(rows) : 0, int(layer.units), [&](Entry at) {
      T sum = 0;
      RG_KEEP_LOOP
      for (int n = 0; n < layer.segments; ++n) sum += (*this)(at.slot, at.row, at.column, n);
      (*this)(at.slot, at.row, at.column) = sum;
    });
  }

  RG_FN PairSums<T> of_unit(int slot, int unit) const {
    return {(*this)(slot, kFirstSum, unit), (*this)(slot, kSecondSum, unit)};
  }

  // Adds term(place, j) over the columns of a tile to one sum of one of its rows. `place` is that
  // of the pair in the tile, and j is the unit of its column.
  template <class Term>
  RG_FN void add_row(Group group, int segment, Tile tile, const int* units, Entry at, int row,
                     Term term) const {
    const int start = tile.place(at.slot - group.first_slot, at.column, 0);
    T sum = 0;
#pragma unroll 4
    for (int n = 0; n < tile.columns; ++n) sum += term(start + n, tile.column_unit(units, n));
    (*this)(at.slot, row, units[at.column], segment) += sum;
  }
};

// A pair of a tile. Its units i and j ascend, so both of its evaluations give the same bits.
struct TilePair {
  Index point;
  int slot, i, j;
  int place_i, place_j;  // where the tile holds what the pair gives to each unit, or -1

  // This is where the tile holds the pair's covariance.
  RG_FN int place() const { return place_i < 0 ? place_j : place_i; }
};

// A diagonal tile is numbered along its diagonals, which wrap around, up to the middle one.
RG_FN int pair_rounds(Tile tile) { return tile.diagonal ? tile.rows / 2 + 1 : tile.columns; }

// Returns false for a number that repeats a pair.
RG_FN bool find_pair(Group group, Tile tile, const int* units, int number, TilePair& pair) {
  const Entry at = entry_of(group, pair_rounds(tile), tile.rows, number);
  const int member = at.slot - group.first_slot;
  const int row = at.column;
  const int column = tile.diagonal ? (row + at.row) % tile.rows : at.row;
  const int i = units[row];
  const int j = tile.column_unit(units, column);
  const int own = tile.place(member, row, column);
  const int mirror = tile.diagonal && row != column ? tile.place(member, column, row) : -1;
  pair = i <= j ? TilePair{at.point, at.slot, i, j, own, mirror}
                : TilePair{at.point, at.slot, j, i, mirror, own};
  return !(tile.diagonal && 2 * at.row == tile.rows && column < row);
}

// Sets the entries of a pair from its slopes, or adds to them.
template <class T, class Job>
RG_FN void store_pair(const Job& job, const TilePair& pair, const Slopes<T>& slopes, bool add,
                      TileSlopes<T>& tile) {
  const auto sd = job.layer.line(kSd, pair.slot);
  const T sd_i = sd(pair.i);
  const T sd_j = sd(pair.j);
  const T weight = job.weight(pair.point, pair.slot, pair.i, pair.j);
  const bool is_one_unit = pair.i == pair.j;  // Its Sigma_ij is then its variance.
  const auto store = [&](int place, T other_sd, T by_h, T by_hh) {
    if (place < 0) return;
    const auto set = [&](T* entries, T value) {
      entries[place] = add ? entries[place] + value : value;
    };
    set(tile.residual, is_one_unit ? 0 : sd_i * sd_j * slopes.value);
    set(tile.by_cov, is_one_unit ? 0 : weight * slopes.by_rho);
    set(tile.first, weight * other_sd * by_h);
    set(tile.second, weight * other_sd * (is_one_unit ? by_hh + slopes.by_rho : by_hh));
  };
  store(pair.place_i, sd_j, slopes.by_h, slopes.by_hh);
  store(pair.place_j, sd_i, slopes.by_k, slopes.by_kk);
}

// The hard pairs of the whole block queue up, so that they fill whole warps.
template <class T, class Family, class Job>
RG_FN void fill_slopes(const Job& job, const Family& family, TileSlopes<T>& shared, Group group,
                       Tile tile) {
  const Layer<T>& layer = job.layer;
  job.covariances(group, tile, shared);
  if (threadIdx.x == 0) shared.queued = 0;
  __syncthreads();
  TilePair pair;
  for (int n = threadIdx.x; n < group.count * pair_rounds(tile) * tile.rows; n += kThreads) {
    if (!find_pair(group, tile, shared.units, n, pair)) continue;
    Slopes<T> slopes{};
    if (Family::kPairsWithItself || pair.i != pair.j) {
      bool is_hard = false;
      const T cov = shared.cov[pair.place()];
      slopes = family.within(layer.place(pair.slot, pair.i), layer.place(pair.slot, pair.j), cov,
                             is_hard);
      if (is_hard) shared.queue[atomicAdd(&shared.queued, 1)] = n;
    }
    store_pair(job, pair, slopes, false, shared);
  }
  __syncthreads();
  for (int place = threadIdx.x; place < shared.queued; place += kThreads) {
    const int n = shared.queue[place];
    find_pair(group, tile, shared.units, n, pair);
    const Slopes<T> slopes =
        family.beyond(layer.place(pair.slot, pair.i), layer.place(pair.slot, pair.j),
                      shared.cov[pair.place()], Job::kFormed);
    store_pair(job, pair, slopes, true, shared);
  }
  __syncthreads();
}

// Computes one part of the square of pairs, which is one segment of a strip. The strip's tiles are
// dealt out to its segments in turn.
template <class T, template <class> class Family, class Job>
RG_FN void sweep_square(const Job& job, const Family<T>& family, Group group, int part) {
  __shared__ TileSlopes<T> shared;
  const int segments = int(job.layer.segments);
  const int segment = part % segments;
  const int top = part / segments * kSide;
  const int thread = threadIdx.x;
  LiveUnits live(job.layer, group.first_slot);
  for (int left = segment * kSide; at_least(top, left) < live.count; left += segments * kSide) {
    const int rank = thread < kSide ? top + thread : left + thread - kSide;
    if (thread < 2 * kSide && rank < live.count) shared.units[thread] = live.find(rank);
    __syncthreads();
    const Tile tile{left == top, at_most(live.count - top, kSide),
                    at_most(live.count - left, kSide)};
    fill_slopes(job, family, shared, group, tile);
    each_entry(group, kOwnSums, tile.rows, [&](Entry at) {
      const T* const terms = at.row == kFirstSum ? shared.first : shared.second;
      job.sums.add_row(group, segment, tile, shared.units, at, at.row,
                       [&](int place, int) { return terms[place]; });
    });
    job.finish(group, segment, tile, shared);
    __syncthreads();
  }
}

}  // namespace RG_TARGET
