// Var Y for one output, where all points share Sigma and most |rho| are small:
//
//   beta^T R beta = sum_n u_n^T rho^n u_n,
//
// with the power taken entry by entry. u_n is beta sigma a_n(h) for a hinge, and beta c_n for a
// smooth unit. A tile forms each power once for a whole group of points, which leaves one
// multiply-add a term for each pair. No point's sums depend on its group.
#pragma once

#include "shared_sigma_plans.h"

namespace RG_TARGET {

template <class T, class Family>
class SharedSeries {
  using V = Vector<T>;
  using Plan = SharedPlan<T, Family>;
  static constexpr size_t kSlots = kGroup<T>;
  static constexpr int kRows = 8;

 public:
  SharedSeries(const rg::NetworkJob<T>& job, const Spread<T>& spread, const Plan& plan)
      : job_(job),
        spread_(spread),
        plan_(plan),
        slots_(smaller(job.n, kSlots)),
        inverse_(1, job.p),
        h_(Plan::kKinked ? padded<T>(job.p) : 0, kSlots),
        weight_(Plan::kKinked ? padded<T>(job.p) : 0, kSlots),
        sums_(pieces(job.p, kBlock), kSlots),
        u_(padded<T>(job.p) / kGroup<T>, plan.terms * slots_ * kGroup<T>, kUnset) {
    spread.inverse_deviations(inverse_[0]);
  }

  // Takes a point, with the linear and the diagonal part of its variance. `flush` finishes it.
  void add(size_t point, const Family& family, const UnitRows<T>& units, const T* beta, T linear,
           T diagonal) {
    for (size_t j = 0; j < padded<T>(job_.p); j += kWidth<T>) {
      set_terms(family, units, j, load(beta + j), terms(j) + count_ * kGroup<T>);
    }
    waiting_[count_++] = {point, linear, diagonal};
  }

  bool full() const { return count_ == slots_; }

  void flush(const Runner& runner, const PerWorker<typename Family::Worker>& workers) {
    if (!count_) return;
    const size_t p = job_.p, panels = pieces(p, kBlock);
    runner.each(panels, (1.0 + count_) * p * p, [&](size_t index, int worker) {
      V sums[kSlots] = {};
      T* const target = sums_[panels - 1 - index];
      for (size_t slot = 0; slot < kSlots; ++slot) target[slot] = 0;
      each_block<T>(p, panels - 1 - index, runner.team, worker, [&](Block block) {
        const View<T> sigma = spread_.block(block, workers[worker].cov);
        for (size_t j = 0; j < block.columns; j += kWidth<T>) {
          for (size_t i = 0; i < block.rows && block.row + i < block.column + j + kWidth<T>;
               i += kRows) {
            tile(block.row + i, block.column + j, sigma.data + i * sigma.row + j, sigma.row, sums,
                 target);
          }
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
  // u_n of one unit lies kGroup entries on for each point, and all the points on for each n.
  T* terms(size_t unit) const { return u_[unit / kGroup<T>] + unit % kGroup<T>; }

  // u_n for one vector of units, from number j on.
  RG_FN void set_terms(const Kinks<T>& kinks, const UnitRows<T>& units, size_t j, V beta, T* u) {
    const V sigma = load(units.sd + j);
    const V position = standardised(load(units.mu + j) - kinks.hinges.knot(0), sigma);
    const auto near = near_kink(position, sigma);
    const V h = pick(near, position, V{});
    const V weight = pick(near, kinks.hinges.jump(0) * beta * sigma, V{});
    Series<V> coefficients(h);
    for (int n = 0; n < plan_.terms; ++n) {
      store(u + n * slots_ * kGroup<T>, weight * coefficients.next(n));
    }
    for (int lane = 0; lane < kWidth<T>; ++lane) {
      h_[j + lane][count_] = h[lane];
      weight_[j + lane][count_] = weight[lane];
    }
  }

  RG_FN void set_terms(const SmoothUnits<T>& smooth, const UnitRows<T>& units, size_t j, V beta,
                       T* u) {
    const V weight = beta * load(units.sd + j);
    for (int n = 0; n < plan_.terms; ++n) {
      const V term = n < smooth.length(j) ? load(smooth.terms(j) + n * kGroup<T>) : V{};
      store(u + n * slots_ * kGroup<T>, weight * term);
    }
  }

  // Adds the series to `sums`, and the pairs beyond it to `beyond`, for each point.
  RG_FN void tile(size_t row, size_t column, const T* sigma, size_t stride, V* sums,
                  T* beyond) const {
    const V inverse = load(inverse_[0] + column), reach = splat<V>(Tables<T>::series_reach);
    const V offsets =
        lane_numbers<T>() + (column < row + kRows ? T(int(column) - int(row)) : T(kRows));
    V rho[kRows], power[kRows], largest{};
    for (int r = 0; r < kRows; ++r) {
      rho[r] = pick(offsets > T(r), load(sigma + r * stride) * inverse_[0][row + r] * inverse, V{});
      if constexpr (Plan::kKinked) {
        for (unsigned bits = lanes_above(magnitude(rho[r]), reach); bits; bits &= bits - 1) {
          const int lane = __builtin_ctz(bits);
          add_beyond(row + r, column + lane, V(rho[r])[lane], beyond);
        }
        rho[r] = pick(magnitude(rho[r]) > reach, V{}, rho[r]);
      }
      power[r] = rho[r];
      largest = at_least(largest, magnitude(rho[r]));
    }
    const T *left = terms(row), *right = terms(column);
    const size_t count = count_, step = slots_ * kGroup<T>;
    for (int n = plan_.length(lane_max(largest)); n > 0; --n, left += step, right += step) {
      for (int r = 0; r < kRows; ++r) power[r] *= rho[r];
      size_t slot = 0;
      for (; slot + kChains <= count; slot += kChains)
        add_term<kChains>(power, left, right, slot, sums);
      for (; slot < count; ++slot) add_term<1>(power, left, right, slot, sums);
    }
  }

  template <int Points>
  static RG_FN void add_term(const V (&power)[kRows], const T* left, const T* right, size_t slot,
                             V* sums) {
    V sum[Points] = {};
    for (int r = 0; r < kRows; ++r) {
      for (int n = 0; n < Points; ++n) sum[n] += left[(slot + n) * kGroup<T> + r] * power[r];
    }
    for (int n = 0; n < Points; ++n)
      sums[slot + n] += sum[n] * load(right + (slot + n) * kGroup<T>);
  }

  // One pair, with the points along the lanes.
  __attribute__((noinline)) void add_beyond(size_t i, size_t j, T rho, T* sums) const {
    for (size_t slot = 0; slot < count_; slot += kWidth<T>) {
      const V h = load(h_[i] + slot), k = load(h_[j] + slot);
      const V value = expansion(h, k, splat<V>(rho), lower_tails(h), lower_tails(k));
      const V weight = load(weight_[i] + slot) * load(weight_[j] + slot);
      store(sums + slot, load(sums + slot) + weight * value);
    }
  }

  const rg::NetworkJob<T>& job_;
  const Spread<T>& spread_;
  const Plan& plan_;
  const size_t slots_;
  const Matrix<T> inverse_, h_, weight_, sums_, u_;
  struct {
    size_t point;
    T linear, diagonal;
  } waiting_[kSlots];
  size_t count_ = 0;
};

}  // namespace RG_TARGET
