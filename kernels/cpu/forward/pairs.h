// R on a block of pairs. Each small tile takes as many terms of the series as its largest |rho|
// needs. Pairs beyond the series that need the integral wait in a queue, which ends with the block.
#pragma once

#include "integrals.h"
#include "layer.h"

namespace RG_TARGET {

template <class T>
class PairWorker;

// The units of a piecewise-linear activation at one point, and what pairs need of each hinge.
template <class T, int Terms = Tables<T>::series_terms>
class Kinks {
 public:
  using Worker = PairWorker<T>;
  static constexpr int kTerms = Terms;

  Kinks(const rg::Activation<T>& f, size_t units)
      : hinges{f.hinges, f.knots},
        h(hinges.count, units),
        inverse(hinges.count, units),
        cdf(hinges.count, units),
        ramp(hinges.count, units),
        series_(hinges.count, padded<T>(units) * kTerms, kUnset) {}

  // The cost of a unit is negligible beside that of its pairs.
  static double unit_cost(const rg::Activation<T>&) { return 0; }

  // Each step is a short loop of its own, since one long chain would leave the processor waiting.
  RG_LARGE_FN void describe(const UnitRows<T>& units) const {
    const size_t size = padded<T>(units.count);
    T* const mu = units.mu;
    T* const variance = units.variance;
    T* const sd = units.sd;
    for (size_t j = 0; j < size; j += kWidth<T>) {
      store(sd + j, finite_inputs(load(mu + j), load(variance + j)).sd);
    }
    for (int n = 0; n < hinges.count; ++n) set_tails(n, units, size);
    for (size_t j = 0; j < size; j += kWidth<T>) {
      Inputs<V> inputs = finite_inputs(load(mu + j), load(variance + j));
      inputs.sd = load(sd + j);
      units.set(j, unit_from(hinges, inputs, [&](int n) RG_INLINE {
                  return Position<V>{load(h[n] + j), tails(n, j)};
                }));
    }
  }

  // Lists the units that are near a kink.
  size_t choose(const UnitRows<T>& units, size_t* chosen) const {
    size_t count = 0;
    for (size_t j = 0; j < padded<T>(units.count); j += kWidth<T>) {
      V near{};
      for (int n = 0; n < hinges.count; ++n) {
        const auto close = near_kink(load(h[n] + j), load(units.sd + j));
        near += pick(close, magnitude(splat<V>(hinges.jump(n))), V{});
      }
      for (unsigned bits = lanes_above(near, V{}); bits; bits &= bits - 1) {
        chosen[count++] = j + __builtin_ctz(bits);
      }
    }
    return count;
  }

  // Units that have been `moved` since they were described need their tails again.
  void prepare(const UnitRows<T>& units, size_t count, bool moved = true) {
    for (int n = 0; n < hinges.count; ++n) {
      if (moved) set_tails(n, units, padded<T>(count));
      set_series(n, units, padded<T>(count));
    }
  }

  void describe_all(const UnitRows<T>& units) {
    describe(units);
    prepare(units, units.count, false);
  }

  // The coefficients of one unit lie kGroup entries apart.
  T* series(int hinge, size_t unit) const {
    return series_[hinge] + unit / kGroup<T> * kGroup<T> * kTerms + unit % kGroup<T>;
  }

  RG_FN Tails<Vector<T>> tails(int hinge, size_t unit) const {
    return {load(cdf[hinge] + unit), load(ramp[hinge] + unit)};
  }

  const Hinges<T> hinges;
  const Matrix<T> h, inverse;  // 1 / sigma, or 0 to leave the unit out
  const Matrix<T> cdf, ramp;   // at -|h|

 private:
  using V = Vector<T>;

  // Sets h and the tails for one hinge. A unit that is not finite has a sigma of 0.
  RG_LARGE_FN void set_tails(int hinge, const UnitRows<T>& units, size_t size) const {
    const T* const mu = units.mu;
    const T* const sd = units.sd;
    const T knot = hinges.knot(hinge);
    T* const hs = h[hinge];
    T* const cdfs = cdf[hinge];
    T* const ramps = ramp[hinge];
    // The row of inverses is not in use yet, so it serves as scratch.
    T* const variables = inverse[hinge];
    for (size_t j = 0; j < size; j += kWidth<T>) {
      const V offset = load(mu + j) - knot;
      const V position = standardised(pick(offset == offset, offset, V{}), load(sd + j));
      store(hs + j, position);
      store(variables + j, tail_variable(magnitude(position)));
    }
    each_few<T, 4>(size, [&](auto places) RG_INLINE {
      store(cdfs, places, tail_fraction(magnitude(load(hs, places)), load(variables, places)));
    });
    each_few<T, 6>(size,
                   [&](auto places) RG_INLINE { store(ramps, places, density(load(hs, places))); });
    for (size_t j = 0; j < size; j += kWidth<T>) {
      const Tails<V> tails = tails_from(magnitude(load(hs + j)), load(cdfs + j), load(ramps + j));
      store(cdfs + j, tails.cdf);
      store(ramps + j, tails.ramp);
    }
  }

  // Sets the coefficients and 1 / sigma, which are 0 for a unit that is far from the kink.
  RG_LARGE_FN void set_series(int hinge, const UnitRows<T>& units, size_t size) const {
    T* const hs = h[hinge];
    T* const cdfs = cdf[hinge];
    T* const ramps = ramp[hinge];
    T* const inverses = inverse[hinge];
    const T* const sds = units.sd;
    T* const first = series_[hinge];
    each_few<T, 4>(size, [&](auto places) RG_INLINE {
      using X = Interleaved<V, 4>;
      const X sd = load(sds, places);
      const auto near = near_kink(load(hs, places), sd);
      const X position = pick(near, load(hs, places), X{});
      const X peak = load(ramps, places) + magnitude(position) * load(cdfs, places);
      store(inverses, places, pick(near, T(1) / sd, X{}));
      const auto starts =
          decltype(places)::of([&](int n) { return series(hinge, places[n]) - first; });
      Series<X> coefficients(position, pick(near, peak, X{}));
#pragma GCC unroll 2
      for (int term = 0; term < kTerms; ++term)
        store(first + term * kGroup<T>, starts, coefficients.next(term));
    });
  }

  const Matrix<T> series_;
};

template <class T>
class PairWorker : public BlockScratch<T> {
  using V = Vector<T>;
  using BlockScratch<T>::kRows;
  static constexpr size_t kBatch = 2 * kBlock;  // At most this many vectors wait in the queue.
  static constexpr T kReach = Tables<T>::series_reach;

 public:
  using BlockScratch<T>::result;

  explicit PairWorker(size_t units) : BlockScratch<T>(units), queue_(kBatch) {}

  void evaluate(const Kinks<T>& kinks, Block block, const T* sigma, size_t stride, bool) {
    for (int s = 0; s < kinks.hinges.count; ++s) {
      for (int t = 0; t < kinks.hinges.count; ++t) {
        const T weight = kinks.hinges.jump(s) * kinks.hinges.jump(t);
        for (size_t j = 0; j < block.columns; j += kWidth<T>) {
          // This many rows lie above the diagonal.
          const size_t above = block.column + j + kWidth<T> - 1 - block.row;
          const Strip strip{s, t, weight, j, ceil_divide(smaller(block.rows, above), kRows)};
          const bool hard = sort(kinks, block, strip, sigma + j, stride);
          add_series(kinks, block, strip);
          if (hard) add_beyond(kinks, block, strip);
          if (queue_.vectors() + kBlock > kBatch) queue_.add_integrals(weight);
        }
        queue_.add_integrals(weight);
      }
    }
  }

 private:
  // The tiles of one vector of columns, for one hinge of the rows and one of the columns.
  struct Strip {
    int row_hinge, column_hinge;
    T weight;       // the product of the two jumps in slope
    size_t column;  // within the block
    size_t tiles;   // the number of tiles that reach above the diagonal
  };

  // Finds rho, and how many terms each tile needs. The series would stall if it had to wait for
  // that count, so all tiles of a strip go first. Returns whether a pair is beyond the series.
  RG_LARGE_FN bool sort(const Kinks<T>& kinks, Block block, Strip strip, const T* sigma,
                        size_t stride) {
    const T* const row_inverses = kinks.inverse[strip.row_hinge];
    const T* const column_inverses = kinks.inverse[strip.column_hinge];
    bool any_hard = false;
    for (size_t n = 0; n < strip.tiles; ++n) {
      V rho[kRows];
      V largest = this->correlations(block, n * kRows, strip.column, sigma + n * kRows * stride,
                                     stride, row_inverses, column_inverses, rho);
      SeriesTile& tile = tiles_[n];
      tile.is_hard = lanes_above(largest, splat<V>(kReach));
      if (tile.is_hard) {
        any_hard = true;
        largest = V{};
        for (int r = 0; r < kRows; ++r) {
          tile.whole[r] = rho[r];
          rho[r] = pick(magnitude(rho[r]) > kReach, V{}, rho[r]);
          largest = at_least(largest, magnitude(rho[r]));
        }
      }
      for (int r = 0; r < kRows; ++r) tile.within[r] = rho[r];
      tile.terms = series_length(lane_max(largest));
    }
    return any_hard;
  }

  RG_LARGE_FN void add_series(const Kinks<T>& kinks, Block block, Strip strip) const {
    const T* const right = kinks.series(strip.column_hinge, block.column + strip.column);
    const bool is_first = !strip.row_hinge && !strip.column_hinge;
    const size_t stride = result.stride;
    const T weight = strip.weight;
    T* target = result[0] + strip.column;
    for (size_t n = 0; n < strip.tiles; ++n) {
      const T* const left = kinks.series(strip.row_hinge, block.row + n * kRows);
      V total[kRows];
      sum_series(
          tiles_[n].within, total, tiles_[n].terms,
          [&](Step term, int r) { return left[term * kGroup<T> + r]; },
          [&](Step term) { return load(right + term * kGroup<T>); });
      for (int r = 0; r < kRows; ++r, target += stride) {
        store(target, is_first ? weight * total[r] : weight * total[r] + load(target));
      }
    }
    for (size_t i = strip.tiles * kRows; i < block.rows; ++i, target += stride) store(target, V{});
  }

  // For the pairs that are beyond the series, adds the limit part and queues the rest.
  RG_LARGE_FN void add_beyond(const Kinks<T>& kinks, Block block, Strip strip) {
    const size_t column = block.column + strip.column;
    const V k = load(kinks.h[strip.column_hinge] + column);
    const Tails<V> right = kinks.tails(strip.column_hinge, column);
    const T* const hs = kinks.h[strip.row_hinge] + block.row;
    const T* const cdfs = kinks.cdf[strip.row_hinge] + block.row;
    const T* const ramps = kinks.ramp[strip.row_hinge] + block.row;
    T* const first = result[0] + strip.column;
    const size_t stride = result.stride;
    const T weight = strip.weight;
    auto end = queue_.end();
    for (size_t n = 0; n < strip.tiles; ++n) {
      if (!tiles_[n].is_hard) continue;
      for (size_t r = 0, i = n * kRows; r < kRows; ++r, ++i) {
        const V h = splat<V>(hs[i]);
        const V rho = tiles_[n].whole[r];
        const V part = limit_part(h, k, rho, {splat<V>(cdfs[i]), splat<V>(ramps[i])}, right);
        const Pair<V> pair = arranged(h, k, rho);
        const auto hard = pair.size > kReach;
        T* const target = first + i * stride;
        store(target, load(target) + weight * pick(hard, part, V{}));
        end.push(pair, hard, target);
      }
    }
    queue_.resume(end);
  }

  struct SeriesTile {
    V within[kRows];  // rho, or 0 beyond the series
    V whole[kRows];   // rho in every lane, if any pair of the tile is beyond the series
    int terms;
    bool is_hard;
  };

  IntegralQueue<T, kWeighted> queue_;
  SeriesTile tiles_[kBlock / kRows];
};

}  // namespace RG_TARGET
