// Var Y for one output, where all points share Sigma and most |rho| are small:
//
//   beta^T R beta = sum_n u_n^T rho^n u_n,
//
// with the power taken entry by entry. u_n is beta sigma a_n(h) for a hinge, and beta c_n for a
// smooth unit. Each power is formed once for a whole batch of points, which leaves one multiply-add
// a term for each pair. No point's sums depend on its batch.
//
// The pairs are taken in strips of a few columns. The rows of a strip are sorted by how many terms
// they need, so each term is a matrix product over the leading rows, and spares all the others.
#pragma once

#include "shared_sigma_plans.h"

namespace RG_TARGET {

template <class T, class Family>
class SharedSeries {
  using V = Vector<T>;
  using Plan = SharedPlan<T, Family>;
  static constexpr int kVectors = kGroup<T> / kWidth<T>;  // A strip is one group of units wide.

 public:
  static constexpr size_t kSlots = 12 / kVectors;  // A batch has this many points.

  SharedSeries(const rg::NetworkJob<T>& job, const SigmaFactors<T>& sigma_factors, const Plan& plan)
      : job_(job),
        sigma_factors_(sigma_factors),
        plan_(plan),
        inverse_(1, job.p),
        h_(Plan::kKinked ? kSlots : 0, job.p),
        weight_(Plan::kKinked ? kSlots : 0, job.p),
        sums_(ceil_divide(job.p, kBlock), kSlots),
        u_(plan.terms, padded<T>(job.p) * kSlots, kUnset) {
    sigma_factors.inverse_deviations(inverse_[0]);
  }

  // Takes a point, with the linear and the diagonal part of its variance. `flush` finishes it.
  void add(size_t point, const Family& family, const UnitRows<T>& units, const T* beta, T linear,
           T diagonal) {
    set_terms(family, units, beta);
    waiting_[count_++] = {point, linear, diagonal};
  }

  bool full() const { return count_ == kSlots; }

  void flush(const Runner& runner, const PerWorker<typename Family::Worker>& workers) {
    if (!count_) return;
    clear_spare_slots();
    const size_t p = job_.p;
    const size_t panels = ceil_divide(p, kBlock);
    runner.each(panels, 1.0 * kSlots * p * p, [&](size_t index, int worker) {
      const size_t panel = panels - 1 - index;
      V sums[kSlots] = {};
      T* const target = sums_[panel];
      for (size_t slot = 0; slot < kSlots; ++slot) target[slot] = 0;
      each_block<T>(p, panel, runner.team, worker, [&](Block block) {
        const View<T> sigma = sigma_factors_.block(block, workers[worker].cov);
        for (size_t j = 0; j < block.columns; j += kGroup<T>) {
          SortedStrip strip;
          sort_rows(block, j, sigma, strip, target);
          add_series(strip, terms(0, block.column + j), sums);
        }
      });
      for (size_t slot = 0; slot < count_; ++slot) target[slot] += lane_sum(sums[slot]);
    });
    for (size_t slot = 0; slot < count_; ++slot) {
      const auto [point, linear, diagonal] = waiting_[slot];
      T upper = 0;
      for (size_t panel = 0; panel < panels; ++panel) upper += sums_[panel][slot];
      const T rest = diagonal + 2 * upper < 0 ? 0 : diagonal + 2 * upper;
      (job_.nonlinear ? job_.nonlinear : job_.cov)[point] = linear + rest;
    }
    count_ = 0;
  }

 private:
  struct StripRow {
    V rho[kVectors], power[kVectors];
    const T* terms;  // u_2 of the row's unit at the first point
  };

  struct SortedStrip {
    StripRow rows[kBlock];              // Those with the longest series come first.
    int needing[Plan::kMostTerms + 2];  // how many rows need each term
  };

  // u_(n + 2) of a unit at the first point. That at each later point lies kGroup entries on.
  T* terms(int n, size_t unit) const {
    return u_[n] + unit / kGroup<T> * kGroup<T> * kSlots + unit % kGroup<T>;
  }

  // Sets u_n for the point that is added next.
  void set_terms(const Kinks<T>& kinks, const UnitRows<T>& units, const T* beta) const {
    const size_t step = u_.stride;
    T* const first = u_[0] + count_ * kGroup<T>;
    each_few<T, 4>(padded<T>(job_.p), [&](auto places) RG_INLINE {
      using X = Interleaved<V, 4>;
      const X sigma = load(units.sd, places);
      const auto near = near_kink(load(kinks.h[0], places), sigma);
      const X h = pick(near, load(kinks.h[0], places), X{});
      const X weight = pick(near, kinks.hinges.jump(0) * load(beta, places) * sigma, X{});
      const X peak = load(kinks.ramp[0], places) + magnitude(h) * load(kinks.cdf[0], places);
      const auto starts = decltype(places)::of([&](int n) { return terms(0, places[n]) - u_[0]; });
      Series<X> coefficients(h, weight * peak);
      for (int n = 0, count = plan_.terms; n < count; ++n) {
        store(first + n * step, starts, coefficients.next(n));
      }
      store(h_[count_], places, h);
      store(weight_[count_], places, weight);
    });
  }

  void set_terms(const SmoothUnits<T>& smooth, const UnitRows<T>& units, const T* beta) const {
    for (size_t j = 0; j < padded<T>(job_.p); j += kWidth<T>) {
      const V weight = load(beta + j) * load(units.sd + j);
      for (int n = 0; n < plan_.terms; ++n) {
        const V term = n < smooth.length(j) ? load(smooth.terms(j) + n * kGroup<T>) : V{};
        store(terms(n, j) + count_ * kGroup<T>, weight * term);
      }
    }
  }

  void clear_spare_slots() const {
    for (int n = 0; n < plan_.terms && count_ < kSlots; ++n) {
      for (size_t j = 0; j < job_.p; j += kGroup<T>) {
        std::memset(terms(n, j) + count_ * kGroup<T>, 0, (kSlots - count_) * kGroup<T> * sizeof(T));
      }
    }
  }

  // Fills the strip that starts at column j of a block. The pairs that are beyond the series are
  // added to `beyond`, which has a sum for each point.
  RG_LARGE_FN void sort_rows(Block block, size_t j, View<T> sigma, SortedStrip& strip,
                             T* beyond) const {
    const size_t column = block.column + j;
    const size_t count = smaller(block.rows, column + kGroup<T> - 1 - block.row);
    const T* const inverses = inverse_[0];
    V rhos[kBlock][kVectors];
    int lengths[kBlock];
    int ends[Plan::kMostTerms + 2] = {};
    for (size_t i = 0, row = block.row; i < count; ++i, ++row) {
      V largest{};
      RG_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        const size_t first = column + v * kWidth<T>;
        V rho = load(sigma.data + i * sigma.row + j + v * kWidth<T>) * inverses[row] *
                load(inverses + first);
        if (row >= column) rho = pick(lane_numbers<T>() > T(int(row) - int(first)), rho, V{});
        if (Plan::kKinked && any_lane(magnitude(rho) > Tables<T>::series_reach)) {
          rho = take_beyond(row, first, rho, beyond);
        }
        rhos[i][v] = rho;
        largest = at_least(largest, magnitude(rho));
      }
      lengths[i] = plan_.length(lane_max(largest));
    }
    for (size_t i = 0; i < count; ++i) ++ends[lengths[i]];
    for (int n = plan_.terms, longer = 0; n >= 0; --n) {
      strip.needing[n] = longer;
      longer += ends[n];
      ends[n] = strip.needing[n];
    }
    for (size_t i = 0; i < count; ++i) {
      StripRow& row = strip.rows[ends[lengths[i]]++];
      for (int v = 0; v < kVectors; ++v) row.rho[v] = row.power[v] = rhos[i][v];
      row.terms = terms(0, block.row + i);
    }
  }

  // `columns` is u_2 of the strip's first column.
  RG_LARGE_FN void add_series(SortedStrip& strip, const T* columns, V* sums) const {
    size_t offset = 0;
    for (int n = 0; strip.needing[n]; ++n, offset += u_.stride) {
      V products[kSlots][kVectors];
      RG_UNROLL
      for (size_t at = 0; at < kSlots * kVectors; ++at)
        products[at / kVectors][at % kVectors] = V{};
      for (StripRow *row = strip.rows, *last = row + strip.needing[n]; row < last; ++row) {
        V power[kVectors];
        RG_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          power[v] = row->power[v] = product(row->power[v], row->rho[v]);
        }
        const T* const u = row->terms + offset;
        RG_UNROLL
        for (size_t at = 0; at < kSlots * kVectors; ++at) {
          products[at / kVectors][at % kVectors] +=
              u[at / kVectors * kGroup<T>] * power[at % kVectors];
        }
      }
      RG_UNROLL
      for (size_t at = 0; at < kSlots * kVectors; ++at) {
        sums[at / kVectors] =
            multiply_add(products[at / kVectors][at % kVectors],
                         load(columns + offset + at * kWidth<T>), sums[at / kVectors]);
      }
    }
  }

  // Adds those of a vector of pairs that are beyond the series, with the points along the lanes.
  // Returns rho with 0 in their place.
  RG_LARGE_FN V take_beyond(size_t row, size_t column, V rho, T* sums) const {
    const V reach = splat<V>(Tables<T>::series_reach);
    for (unsigned bits = lanes_above(magnitude(rho), reach); bits; bits &= bits - 1) {
      const int lane = __builtin_ctz(bits);
      for (size_t slot = 0; slot < count_; slot += kWidth<T>) {
        const auto of_points = [&](const Matrix<T>& values, size_t unit) {
          V lanes{};
          for (int n = 0; n < kWidth<T>; ++n)
            lanes[n] = values[smaller(slot + n, count_ - 1)][unit];
          return lanes;
        };
        const V h = of_points(h_, row);
        const V k = of_points(h_, column + lane);
        const V value = expansion(h, k, splat<V>(rho[lane]), lower_tails(h), lower_tails(k));
        const V weight = of_points(weight_, row) * of_points(weight_, column + lane);
        store(sums + slot, load(sums + slot) + weight * value);
      }
    }
    return pick(magnitude(rho) > reach, V{}, rho);
  }

  const rg::NetworkJob<T>& job_;
  const SigmaFactors<T>& sigma_factors_;
  const Plan& plan_;
  const Matrix<T> inverse_, h_, weight_, sums_, u_;
  struct {
    size_t point;
    T linear, diagonal;
  } waiting_[kSlots];
  size_t count_ = 0;
};

}  // namespace RG_TARGET
