// The pair mathematics, for every driver:
//
//   Cov(relu(h + Z1), relu(k + Z2)) = rho Phi(h) Phi(k) + R,
//   R = int_0^rho (rho - r) phi2(h, k; r) dr = sum_{n >= 2} rho^n a_n(h) a_n(k).
//
// _core/residual.py defines the result. Both methods take |h| and |k| up to Tables::far.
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

// Hands a_2(h), ..., a_{count + 1}(h) to emit(term, value).
template <class V, class Emit, class T = Scalar<V>>
RG_FN void series_coefficients(V h, int count, Emit emit) {
  V current = T(0.70710678118654752440) * density(h), previous = current;
  for (int term = 0; term < count; ++term) {
    emit(term, current);
    const V next =
        Tables<T>::series_forward(term) * h * current - Tables<T>::series_backward(term) * previous;
    previous = current;
    current = next;
  }
}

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

// The first rule of the quadrature that serves |rho| <= size.
template <class T>
RG_FN int tier_of(T size) {
  int tier = 0;
  for (int n = 0; n + 1 < Tables<T>::tier_limits_size; ++n)
    tier += size > Tables<T>::tier_limits(n);
  return tier;
}

// R by the Drezner-Wesolowsky integral: Gauss-Legendre in v, where v^8 = u^2 = (1 - r) / (1 + r),
// on the range where the integrand counts. The last tier serves |rho| = 1 too.
template <class V, class T = Scalar<V>>
RG_FN V quadrature(V h, V k, V rho, int tier) {
  using Table = Tables<T>;
  k = pick(rho < T(0), -k, k);
  rho = at_most(magnitude(rho), splat<V>(T(1)));
  V a = magnitude(h - k), b = magnitude(h + k);
  const V start = (T(1) - rho) / (T(1) + rho);
  const V high = Table::clip / at_least(b, splat<V>(Table::clip));
  V low = at_least(at_least(root(start), a * (T(1) / Table::clip)), Table::floor * high);
  low = root(root(at_most(low, high)));
  // b <= 2 far, so the upper end moves only if the tables allow it.
  const V width = (2 * Table::far > Table::clip ? root(root(high)) : high) - low;
  a = T(-0.125) * a * a;
  b = T(-0.125) * b * b;
  V total{};
  for (int n = Table::tier_starts(tier); n < Table::tier_starts(tier + 1); n += 2) {
    const V v = low + Table::tier_rules(n) * width, square = v * v, u = square * square, u2 = u * u;
    const V damping = (T(1) + u2) * (T(1) + u2), inverse = T(1) / (u2 * damping);
    const V weight = Table::tier_rules(n + 1) * v * square * (u2 - start) * (u2 * inverse);
    total += weight * decay(a * (damping * inverse) + b * u2);
  }
  return T(4 / kPi) * (T(1) + rho) * decay(a + b) * width * total;
}

}  // namespace RG_TARGET
