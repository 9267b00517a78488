// The pair mathematics, for every driver:
//
//   Cov(relu(h + Z1), relu(k + Z2)) = rho Phi(h) Phi(k) + R,
//   R = int_0^rho (rho - r) phi2(h, k; r) dr = sum_{n >= 2} rho^n a_n(h) a_n(k).
//
// _core/special/residual.py defines the result. |rho| up to Tables::series_reach takes the series,
// and the rest an expansion about |rho| = 1. Both take |h| and |k| up to Tables::far.
// docs/mathematics.md has the measured errors.
#pragma once

#include "normal.h"

namespace RG_TARGET {

// How many terms, from n = 2 on, serve |rho| <= size, for a size within Tables::series_reach.
template <class T>
RG_FN int series_length(T size) {
  const T position = size * T(Tables<T>::series_bins);
  const int bin = int(position);
  return Tables<T>::series_lengths(bin + (T(bin) < position));
}

// a_2(h), a_3(h), ... in turn, by the recurrence of the Hermite functions.
template <class V, class T = Scalar<V>>
struct Series {
  RG_FN Series(V h, V peak) : h(h), current(T(0.70710678118654752440) * peak), previous(current) {}
  RG_FN explicit Series(V h) : Series(h, density(h)) {}

  RG_FN V next(int term) {
    const V value = current;
    current =
        Tables<T>::series_forward(term) * h * value - Tables<T>::series_backward(term) * previous;
    return previous = value;
  }

  V h, current, previous;
};

// R for Rows pairs that share a column, by Horner's rule. The chains hide each other's latency.
template <int Rows, class V, class Left, class Right>
RG_FN void sum_series(const V (&rho)[Rows], V (&total)[Rows], int count, Left left, Right right) {
  for (int row = 0; row < Rows; ++row) total[row] = V{};
  for (int term = count - 1; term >= 0; --term) {
    const V b = right(term);
    for (int row = 0; row < Rows; ++row) total[row] = total[row] * rho[row] + left(term, row) * b;
  }
  for (int row = 0; row < Rows; ++row) total[row] = total[row] * rho[row] * rho[row];
}

// For rho > 0 and h >= k, which symmetry can always arrange, integrating from 1 instead of 0 gives
//
//   R = rho Phi(-h) Phi(k) - g(-h) g(k) + int_rho^1 (r - rho) phi2(h, k; r) dr.
//
// This is the part before the integral: Theorem 3 of the paper at |rho| = 1.
template <class V, class T = Scalar<V>>
RG_FN V limit_part(V h, V k, V rho, Tails<V> left, Tails<V> right) {
  const V product = left.cdf * right.cdf, size = at_most(magnitude(rho), splat<V>(T(1)));
  const V nearer = at_most(magnitude(h), magnitude(k));
  const V same_side =
      size * (at_most(left.cdf, right.cdf) - product) - at_most(left.ramp, right.ramp) * nearer;
  return pick(rho * h * k > T(0), same_side, size * product) - left.ramp * right.ramp;
}

// The same for steps: Phi2 - Phi(h) Phi(k) at rho = 1.
template <class V, class T = Scalar<V>>
RG_FN V step_limit(V h, V k, Tails<V> left, Tails<V> right) {
  const V nearer = pick(h * k > T(0), at_most(left.cdf, right.cdf), V{});
  return magnitude(nearer - left.cdf * right.cdf);
}

// The integral depends on |rho|, and on a = |h - k| / 2 and b = (h + k) / 2, or for a negative rho
// on the two exchanged.
template <class V>
struct Pair {
  V a, b, size;
};

template <class V, class T = Scalar<V>>
RG_FN Pair<V> arranged(V h, V k, V rho) {
  k = pick(rho < T(0), T(-0.5) * k, T(0.5) * k);
  return {magnitude(T(0.5) * h - k), T(0.5) * h + k, magnitude(rho)};
}

// Positive where the integral counts. It falls like exp(-z^2 / 2), with z^2 = a^2 (1 + rho) / gap
// and gap = 1 - |rho|.
template <bool Plain, class V, class T = Scalar<V>>
RG_FN V integral_margin(Pair<V> pair, V gap) {
  return 2 * (Plain ? Tables<T>::plain_cutoff : Tables<T>::cutoff) * gap -
         pair.a * pair.a * (T(1) + pair.size);
}

// The integral, where its margin is positive. With y = (1 - rho) / (1 + rho) it is
//
//   (1 + rho) / pi y^(3/2) exp(-(a^2 + b^2) / 2) int_0^1 (1 - t^2) exp(-z^2 / 2 t^2) F(t^2) dt,
//
// where F(s) = exp(-b^2 y s / 2) / (1 + y s)^2. Each power of t^2 in F is integrated exactly: by
// parts, its moment follows from the one before.
//
// F is completely monotone, so what its series omits is less than the next term. Each lane stops
// when that is within the allowed error. A lane that is not `wanted` gives 0.
//
// With `Plain` it is int_rho^1 phi2 dr, without the weight r - rho. That lacks the factors
// (1 + rho) y (1 - t^2) / (1 + y t^2).
template <bool Plain, class V, class Wanted, class T = Scalar<V>>
RG_FN V integral_part(Pair<V> pair, V gap, Wanted wanted) {
  using Table = Tables<T>;
  const auto counts = wanted & (integral_margin<Plain>(pair, gap) > T(0));
  if (!any_lane(counts)) return V{};
  const V sum = T(1) + pair.size, inverse = T(1) / root(sum * gap), root_y = gap * inverse;
  const V y = root_y * root_y, z = pair.a * sum * inverse, square = z * z;
  const V far = T(-0.5) * pair.b * pair.b, x = far * y, exponent = far - T(0.5) * pair.a * pair.a;
  const V lead = (Plain ? root_y : gap * root_y) * T(1 / kPi) * decay(exponent - T(0.5) * square);
  V floor = T(1) + T(1.0 / 128) * exponent;  // which becomes a lower bound on exp(exponent)
  for (int n = 0; n < 7; ++n) floor *= floor;
  const V allowed = at_most(Table::tail_error * floor, splat<V>(Table::pair_error));
  V moment = T(1) - z * mills_ratio(z), total{};
  V power = pick(counts, lead, V{}), once = power, twice = power;
  for (int n = 0; n < Table::reciprocals_size;) {
    V weight{};  // that of the last term, which exceeds that of the next
    for (int step = 0; step < 4; ++step, n += 2) {
      const V next = Table::reciprocals(n + 1) - Table::reciprocals(n + 1) * square * moment;
      weight = Plain ? moment : moment - next;
      total += (Plain ? once : twice) * weight;
      moment = next;
      power *= x * Table::reciprocals(n);
      once = power - y * once;
      twice = once - y * twice;
    }
    const auto more = magnitude((Plain ? once : twice) * weight) > allowed;
    if (!any_lane(more)) break;
    power = pick(more, power, V{}), once = pick(more, once, V{}), twice = pick(more, twice, V{});
  }
  return pick(counts, total, V{});
}

// R beyond the series, and 0 within it.
template <class V, class T = Scalar<V>>
RG_FN V expansion(V h, V k, V rho, Tails<V> left, Tails<V> right) {
  const Pair<V> pair = arranged(h, k, rho);
  const auto beyond = pair.size > Tables<T>::series_reach;
  return pick(beyond, limit_part(h, k, rho, left, right), V{}) +
         integral_part<false>(pair, T(1) - pair.size, beyond);
}

// R for a pair that shares its units with no other.
template <class V, class T = Scalar<V>>
RG_FN V residual(V h, V k, V rho) {
  Series<V> left(h), right(k);
  V power = rho, total{};
  for (int term = 0; term < Tables<T>::series_terms; ++term) {
    power *= rho;
    total += power * left.next(term) * right.next(term);
  }
  const V beyond = expansion(h, k, rho, lower_tails(h), lower_tails(k));
  return pick(magnitude(rho) > Tables<T>::series_reach, beyond, total);
}

}  // namespace RG_TARGET
