// The derivatives for a piecewise-linear activation, with a point in each lane.
//
// A strip of pairs goes through short loops, one for each method. Lists say which pairs each loop
// takes, since a branch on the size of rho would often be mispredicted.
#pragma once

#include "../forward/pairs.h"
#include "pair_block.h"

#include "../../hinge_slopes.h"

namespace RG_TARGET {

template <class T>
class KinkSlopes {
  using V = Vector<T>;
  static constexpr int kStep = 3;  // The length of a series is a multiple of this.
  static constexpr int kMostSteps = (Tables<T>::series_terms + kSlopeTerms + kStep - 1) / kStep;
  static constexpr int kTerms = kMostSteps * kStep;
  static_assert(kTerms < Tables<T>::series_scales_size);
  static constexpr int kPairs = kStripColumns * kBlockSide;
  static constexpr int kSide = RG_BYTES == 64 ? 4 : 2;  // This many series run side by side.

 public:
  KinkSlopes(const rg::Activation<T>& f, const UnitRows<T>& units, bool)
      : units_(units),
        has_series_(units.count > kWidth<T>),
        kinks_(f, units.count),
        shifted_(has_series_ * f.knots * units.count / kWidth<T>, kTerms),
        pairs_(has_series_, kPairs + 1),
        queue_(has_series_ * kPairs) {
    for (int bin = 1; bin <= kLastBin; ++bin) {
      steps_[bin] = (Tables<T>::series_lengths(bin) + kSlopeTerms + kStep - 1) / kStep;
    }
    steps_[kLastBin + 1] = kMostSteps;
    for (int n = 0; n < kPairs; ++n) {
      places_[n] = {std::uint8_t(n % kBlockSide), std::uint8_t(n / kBlockSide), std::uint16_t(n)};
    }
  }

  void describe() {
    if (!has_series_) return kinks_.describe(units_);
    kinks_.describe_all(units_);
    for (int n = 0; n < kinks_.hinges.count; ++n) {
      for (size_t j = 0; j < units_.count / kWidth<T>; ++j) {
        const T* const series = kinks_.series(n, j * kWidth<T>) + kGroup<T>;
        V* const target = shifted(n, j);
#pragma GCC unroll 64
        for (int term = 0; term < kTerms; ++term) {
          target[term] = Tables<T>::series_shifts(term) * load(series + term * kGroup<T>);
        }
      }
    }
  }

  // Whether some lane of the unit has a residual covariance with others.
  RG_FN bool has_pairs(size_t j) const {
    V sum{};
    for (int n = 0; n < kinks_.hinges.count; ++n) {
      if (kinks_.hinges.jump(n) != 0) sum += of(kinks_.inverse[n], j);
    }
    return any_lane(sum > T(0));
  }

  RG_FN UnitSlopes<V> unit(size_t j) const {
    return hinged_unit_slopes(kinks_.hinges, of(units_.sd, j), of(units_.slope, j),
                              [&](int n) RG_INLINE { return position(n, j); });
  }

  // Calls visit(weight, slopes) for each pair of hinges. slopes(row, column) then gives the
  // derivatives of one pair of the strip, which are to be multiplied by the weight.
  template <class Visit>
  RG_FN void evaluate(const PairStrip<T>& strip, Visit visit) {
    for (int s = 0; s < kinks_.hinges.count; ++s) {
      for (int t = 0; t < kinks_.hinges.count; ++t) {
        sort(strip, s, t);
        set_series();
        if (beyond_count_) add_beyond(strip, s, t);
        const StripEntry* const pairs = pairs_[0];
        const size_t first = strip.first;
        visit(kinks_.hinges.jump(s) * kinks_.hinges.jump(t), [&](size_t r, size_t c) RG_INLINE {
          const StripEntry& pair = pairs[(c - first) * kBlockSide + r];
          return pair.slopes.completed(rows_[r].h, columns_[c - first].h, pair.rho);
        });
      }
    }
  }

 private:
  static constexpr T kReach = Tables<T>::series_reach;
  static constexpr int kLastBin = int(kReach * Tables<T>::series_bins);

  struct StripEntry {
    HingeSlopes<V> slopes;
    V rho;
  };

  // What the pairs of a strip need of one of its units.
  struct PairUnit {
    V h;
    const T* series;
    const V* shifted;
    Tails<V> tails;  // set only where a pair is beyond the series
  };

  // The place of a pair in its strip.
  struct Place {
    std::uint8_t row, column;
    std::uint16_t entry;
  };

  static RG_FN V of(const T* row, size_t j) { return load(row + j * kWidth<T>); }

  RG_FN Position<V> position(int hinge, size_t j) const {
    return {of(kinks_.h[hinge], j), kinks_.tails(hinge, j * kWidth<T>)};
  }

  // Returns a unit's coefficients a_(n + 1) / sqrt(n + 1), from n = 2 on. The derivatives need
  // them.
  RG_FN V* shifted(int hinge, size_t j) const { return shifted_[j * kinks_.hinges.count + hinge]; }

  RG_FN void set_side(PairUnit& side, int hinge, size_t j) const {
    side.h = of(kinks_.h[hinge], j);
    side.series = kinks_.series(hinge, j * kWidth<T>);
    side.shifted = shifted(hinge, j);
  }

  // Finds rho. It lists each pair by the length of its series, and again if a lane is beyond that.
  RG_LARGE_FN void sort(const PairStrip<T>& strip, int s, int t) {
    const PairBlock block = strip.block;
    V inverses[kBlockSide];
    for (size_t r = 0; r < block.row_count; ++r) {
      set_side(rows_[r], s, block.rows[r]);
      inverses[r] = of(kinks_.inverse[s], block.rows[r]);
    }
    StripEntry* const pairs = pairs_[0];
    Place places[kPairs];
    V sizes[kPairs];
    size_t count = 0;
    beyond_count_ = 0;
    for (size_t c = 0, last = strip.last - strip.first; c < last; ++c) {
      set_side(columns_[c], t, block.columns[strip.first + c]);
      const V inverse = of(kinks_.inverse[t], block.columns[strip.first + c]);
      const V* const covs = strip.cov[strip.first + c];
      const Place* const place = places_ + c * kBlockSide;
      StripEntry* const pair = pairs + c * kBlockSide;
      const size_t rows = block.rows_of(strip.first + c);
      Mask<V> all_within = V{} == V{};
      for (size_t r = 0; r < rows; ++r) {
        const V rho = pair[r].rho = covs[r] * inverses[r] * inverse;
        const auto is_within = magnitude(rho) <= kReach;
        sizes[count + r] = pick(is_within, magnitude(rho), V{});
        all_within &= is_within;
      }
      std::memcpy(places + count, place, kBlockSide * sizeof(Place));
      count += rows;
      if (!any_lane(~all_within)) continue;
      int beyond = beyond_count_;
      for (size_t r = 0; r < rows; ++r) {
        beyond_[beyond] = place[r];
        beyond += any_lane(~(magnitude(pair[r].rho) <= kReach));
      }
      beyond_count_ = beyond;
    }
    T bins[kPairs];  // Only a rho of exactly 0 falls into the first bin.
    for (size_t n = count; n % kWidth<T>; ++n) sizes[n] = V{};
    for (size_t n = 0; n < count; n += kWidth<T>) {
      const V size = reduce_each<T>([&](int j) RG_INLINE { return sizes[n + j]; },
                                    [](V a, V b) RG_INLINE { return at_least(a, b); });
      store(bins + n, pick(size > T(0), T(Tables<T>::series_bins) * size + T(1), V{}));
    }
    Place* ends[kMostSteps + 1];
    for (int steps = 0; steps <= kMostSteps; ++steps) ends[steps] = lists_[steps];
    for (size_t n = 0; n < count; ++n) *ends[steps_[int(bins[n])]]++ = places[n];
    for (int steps = 0; steps <= kMostSteps; ++steps)
      counts_[steps] = int(ends[steps] - lists_[steps]);
  }

  // Sets the slopes of every pair, with 0 in the lanes that are beyond the series.
  RG_LARGE_FN void set_series() {
    StripEntry* const pairs = pairs_[0];
    for (int n = 0; n < counts_[0]; ++n) pairs[lists_[0][n].entry].slopes = HingeSlopes<V>{};
    for (int steps = kMostSteps; steps > 0; --steps) {
      Place* const list = lists_[steps];
      int count = counts_[steps];
      // To fill the last vector of series, we take pairs from the next list, or else a spare pair.
      for (; count % kSide; ++count) {
        const bool has_next = steps > 1 && counts_[steps - 1];
        list[count] = has_next ? lists_[steps - 1][--counts_[steps - 1]] : Place{0, 0, kPairs};
      }
      for (int n = 0; n < count; n += kSide) sum_series(list + n, steps, pairs);
    }
  }

  RG_FN void sum_series(const Place* places, int steps, StripEntry* pairs) const {
    SlopeSeries<V> series[kSide];
    V rho[kSide];
    const T *left[kSide], *right[kSide];
    const V* shifted[kSide];
    RG_UNROLL
    for (int j = 0; j < kSide; ++j) {
      const V whole = pairs[places[j].entry].rho;
      rho[j] = pick(magnitude(whole) <= kReach, whole, V{});
      left[j] = rows_[places[j].row].series + steps * kStep * kGroup<T>;
      right[j] = columns_[places[j].column].series + steps * kStep * kGroup<T>;
      shifted[j] = columns_[places[j].column].shifted + steps * kStep;
    }
    const auto step = [&](bool is_first) RG_INLINE {
      RG_UNROLL
      for (int back = 1; back <= kStep; ++back) {
        RG_UNROLL
        for (int j = 0; j < kSide; ++j) {
          const V x = load(left[j] - back * kGroup<T>);
          const V y = load(right[j] - back * kGroup<T>);
          if (is_first && back == 1) {
            series[j].start(x, y, shifted[j][-back]);
          } else {
            series[j].add_term(rho[j], x, y, shifted[j][-back], is_first && back == 2);
          }
        }
      }
      RG_UNROLL
      for (int j = 0; j < kSide; ++j) {
        left[j] -= kStep * kGroup<T>;
        right[j] -= kStep * kGroup<T>;
        shifted[j] -= kStep;
      }
    };
    step(true);
#pragma GCC unroll 1
    for (int n = 1; n < steps; ++n) step(false);
    RG_UNROLL
    for (int j = 0; j < kSide; ++j) {
      pairs[places[j].entry].slopes = series[j].result(rows_[places[j].row].h, rho[j]);
    }
  }

  RG_LARGE_FN void add_beyond(const PairStrip<T>& strip, int s, int t) {
    StripEntry* const pairs = pairs_[0];
    for (size_t r = 0; r < strip.block.row_count; ++r)
      rows_[r].tails = position(s, strip.block.rows[r]).tails;
    for (size_t c = strip.first; c < strip.last; ++c) {
      columns_[c - strip.first].tails = position(t, strip.block.columns[c]).tails;
    }
    auto end = queue_.end();
    for (const Place *place = beyond_, *last = place + beyond_count_; place < last; ++place) {
      V& rho = pairs[place->entry].rho;
      rho = correlation(rho);
      const Pair<V> pair = arranged(rows_[place->row].h, columns_[place->column].h, rho);
      end.push(pair, pair.size > kReach, nullptr);
    }
    queue_.resume(end);
    const Place* place = beyond_;  // The queue gives the pairs back in their order.
    queue_.drain([&](T*, const Integrals<V>& found) RG_INLINE {
      StripEntry& pair = pairs[place->entry];
      const PairUnit& left = rows_[place->row];
      const PairUnit& right = columns_[place->column];
      const HingeSlopes<V> whole =
          beyond_slopes(left.h, right.h, pair.rho, left.tails, right.tails, found);
      const auto is_beyond = magnitude(pair.rho) > kReach;
      pair.slopes = {pick(is_beyond, whole.value, pair.slopes.value),
                     pick(is_beyond, whole.by_rho, pair.slopes.by_rho),
                     pick(is_beyond, whole.by_h, pair.slopes.by_h),
                     pick(is_beyond, whole.by_k, pair.slopes.by_k)};
      ++place;
    });
  }

  const UnitRows<T>& units_;
  const bool has_series_;  // A layer of one unit has no pairs.
  Kinks<T, kTerms + 1> kinks_;
  const LaneMatrix<T> shifted_;
  const Matrix<StripEntry> pairs_;
  IntegralQueue<T, kWithSlopes> queue_;
  PairUnit rows_[kBlockSide], columns_[kStripColumns];
  int steps_[kLastBin + 2] = {};  // the steps of the series for each bin of |rho|
  Place places_[kPairs];          // the place of each entry's pair
  Place lists_[kMostSteps + 1][kPairs + kSide], beyond_[kPairs];
  int counts_[kMostSteps + 1], beyond_count_;
};

}  // namespace RG_TARGET
