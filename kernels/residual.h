// The pair mathematics, for every driver:
//
//   Cov(relu(h + Z1), relu(k + Z2)) = rho Phi(h) Phi(k) + R,
//   R = int_0^rho (rho - r) phi2(h, k; r) dr = sum_{n >= 2} rho^n a_n(h) a_n(k).
//
// _core/special/residual.py defines the result. |rho| up to Tables::series_reach takes the series,
// and the rest an expansion about |rho| = 1. Both take |h| and |k| up to Tables::far.
// docs/internals/mathematics.md has the measured errors.
#pragma once

#include "expansion.h"

namespace RG_TARGET {

// How many terms, from n = 2 on, serve |rho| <= size, for a size within Tables::series_reach.
template <class T>
RG_FN int series_length(T size) {
  constexpr int bins = Tables<T>::series_bins;
  return Tables<T>::series_lengths(bins - int(T(bins) - T(bins) * size));  // It rounds up.
}

// a_2(h), a_3(h), ... in turn. The Hermite functions u_n behind them are scaled so that a step of
// their recurrence waits for only one multiply-add.
template <class V, class T = Scalar<V>>
struct Series {
  RG_FN Series(V h, V peak) : h(h), current(peak), previous() {}
  RG_FN explicit Series(V h) : Series(h, density(h)) {}

  RG_FN V next(int term) {
    const V value = current;
    current = multiply_add(Tables<T>::hermite_steps(2 * term) * h, value, -previous);
    previous = value;
    return Tables<T>::series_scales(term) * value;
  }

  V h, current, previous;
};

// R for Rows pairs that share a column, by Horner's rule in rho^2. The even and the odd terms of
// each pair are two chains, which hide each other's latency.
template <int Rows, class V, class Left, class Right>
RG_FN void sum_series(const V (&rho)[Rows], V (&total)[Rows], int count, Left left, Right right) {
  V square[Rows], even[Rows], odd[Rows];
  Step term = (count - 1) & ~1;
  for (int row = 0; row < Rows; ++row) {
    square[row] = rho[row] * rho[row];
    even[row] = count ? left(term, row) * right(term) : V{};
    odd[row] = count && count % 2 == 0 ? left(term + 1, row) * right(term + 1) : V{};
  }
  for (term -= 2; term >= 0; term -= 2) {
    const V first = right(term);
    const V second = right(term + 1);
    for (int row = 0; row < Rows; ++row) {
      even[row] = multiply_add(even[row], square[row], product(left(term, row), first));
      odd[row] = multiply_add(odd[row], square[row], product(left(term + 1, row), second));
    }
  }
  for (int row = 0; row < Rows; ++row) {
    total[row] = (even[row] + odd[row] * reread(rho)[row]) * square[row];
  }
}

// For rho > 0 and h >= k, which symmetry can always arrange, integrating from 1 instead of 0 gives
//
//   R = rho Phi(-h) Phi(k) - g(-h) g(k) + int_rho^1 (r - rho) phi2(h, k; r) dr.
//
// This is the part before the integral: Theorem 3 of the paper at |rho| = 1.
template <class V, class T = Scalar<V>>
RG_FN V limit_part(V h, V k, V rho, Tails<V> left, Tails<V> right) {
  const V product = left.cdf * right.cdf;
  const V size = at_most(magnitude(rho), splat<V>(T(1)));
  const V nearer = at_most(magnitude(h), magnitude(k));
  const V same_side =
      size * (at_most(left.cdf, right.cdf) - product) - at_most(left.ramp, right.ramp) * nearer;
  return pick(rho * h * k > T(0), same_side, size * product) - left.ramp * right.ramp;
}

// The limit part for steps is Phi2 - Phi(h) Phi(k) at rho = 1.
template <class V, class T = Scalar<V>>
RG_FN V step_limit(V h, V k, Tails<V> left, Tails<V> right) {
  const V nearer = pick(h * k > T(0), at_most(left.cdf, right.cdf), V{});
  return magnitude(nearer - left.cdf * right.cdf);
}

// R beyond the series, and 0 within it.
template <class V, class T = Scalar<V>>
RG_FN V expansion(V h, V k, V rho, Tails<V> left, Tails<V> right) {
  const Pair<V> pair = arranged(h, k, rho);
  const auto beyond = pair.size > Tables<T>::series_reach;
  return pick(beyond, limit_part(h, k, rho, left, right), V{}) +
         integral_part<kWeighted>(pair, T(1) - pair.size, beyond);
}

// R for a pair that shares its units with no other.
template <class V, class T = Scalar<V>>
RG_FN V residual(V h, V k, V rho) {
  Series<V> left(h);
  Series<V> right(k);
  V power = rho;
  V total{};
  for (int term = 0; term < Tables<T>::series_terms; ++term) {
    power *= rho;
    total += power * left.next(term) * right.next(term);
  }
  const V beyond = expansion(h, k, rho, lower_tails(h), lower_tails(k));
  return pick(magnitude(rho) > Tables<T>::series_reach, beyond, total);
}

}  // namespace RG_TARGET
