// The part of a pair's covariance that lies between rho and |rho| = 1, as a series. With
// y = (1 - rho) / (1 + rho), z^2 = a^2 / y and x = -b^2 y / 2,
//
//   int_rho^1 (r - rho) phi2(h, k; r) dr
//     = (1 - rho) sqrt(y) / pi exp(-(a^2 + b^2) / 2) int_0^1 (1 - t^2) exp(-z^2 / 2 t^2) F(t^2) dt,
//
// where F(s) = exp(x s) / (1 + y s)^2. Each power of t^2 in F is integrated exactly: by parts, its
// moment follows from the one before. F is completely monotone, so what its series omits is less
// than the next term.
//
// The derivatives by rho, a and b have the same moments, and one factor 1 / (1 + y s) less.
#pragma once

#include "normal.h"

namespace RG_TARGET {

// The integral depends on size = |rho|, and on a = |h - k| / 2 and b = (h + k) / 2. For a negative
// rho, k changes its sign first.
template <class V>
struct Pair {
  V a, b, size;
};

template <class V, class T = Scalar<V>>
RG_FN Pair<V> arranged(V h, V k, V rho) {
  k = times_sign(T(0.5) * k, rho);
  return {magnitude(T(0.5) * h - k), T(0.5) * h + k, magnitude(rho)};
}

enum Integral {
  kWeighted,   // the integral above
  kPlain,      // int_rho^1 phi2 dr, without the weight r - rho
  kWithSlopes  // the first, and its derivatives
};

template <class V>
struct Integrals {
  V value;
  V by_rho, by_a, by_b;  // for kWithSlopes alone
};

// Positive where the integral counts. It falls like exp(-z^2 / 2). The `gap` is 1 - |rho|.
template <Integral Kind, class V, class T = Scalar<V>>
RG_FN V integral_margin(Pair<V> pair, V gap) {
  return 2 * (Kind == kWeighted ? Tables<T>::cutoff : Tables<T>::plain_cutoff) * gap -
         pair.a * pair.a * (T(1) + pair.size);
}

// The series of one pair, whose margin is positive. `start_expansions` must follow `place`.
template <class V, Integral Kind, class T = Scalar<V>>
struct Expansion {
  V y, x, z, square;  // The last is z^2.
  V allowed;          // the error at which the series may stop

  V moment;  // the moment of t^0, over exp(-z^2 / 2)
  V lead;    // all factors before the integral, times exp(-z^2 / 2)
  V edge;    // the first term of the derivative by a

  // Estimates how many terms the series takes, a little on the high side. The formula was fitted to
  // measured counts. It decides only when we start to test for the end.
  RG_FN V likely_terms() const {
    const V left = 2 * (Kind == kWeighted ? Tables<T>::cutoff : Tables<T>::plain_cutoff) - square;
    return left * (T(0.2) + y) - T(2) * x;
  }

  // Does the divisions of the first term. It leaves the arguments of the exponential and of Mills'
  // ratio in the fields that `start_expansions` then sets.
  RG_FN void place(Pair<V> pair, V gap) {
    const V sum = T(1) + pair.size;
    const V radius = root(sum * gap);
    const V across = pair.a * sum;
    const V shifted = Tables<T>::tail_scale * radius + across;
    const V common = T(1) / (radius * shifted);  // One division serves for two.
    const V inverse = common * shifted;
    const V root_y = gap * inverse;
    const V far = T(-0.5) * pair.b * pair.b;
    y = root_y * root_y;
    x = far * y;
    z = across * inverse;
    square = z * z;
    allowed = far - T(0.5) * pair.a * pair.a;
    moment = Tables<T>::tail_scale * sum * gap * common;  // tail_variable(z)
    lead = (Kind == kWeighted ? gap * root_y : root_y) * T(1 / kPi);
    if (Kind == kWithSlopes) edge = radius;
  }

  // Applies the factors that the sums of the derivatives lack.
  RG_FN Integrals<V> result(const Integrals<V>& sums, Pair<V> pair, V gap) const {
    if (Kind != kWithSlopes) return sums;
    return {gap * sums.value, -sums.by_rho, -(pair.a * (T(1) + pair.size) * sums.by_a + edge),
            -pair.b * gap * sums.by_b};
  }
};

// Sets the first term of N series, side by side.
template <int N, class V, Integral Kind, class T = Scalar<V>>
RG_FN void start_expansions(Expansion<V, Kind>* series) {
  using Table = Tables<T>;
  V height[N], mills[N];
  for (int j = 0; j < N; ++j) height[j] = series[j].allowed - T(0.5) * series[j].square;
  decay_each(height);
  for (int j = 0; j < N; ++j) {
    Expansion<V, Kind>& own = series[j];
    own.lead *= height[j];
    own.allowed =
        at_most(Table::tail_error * rough_decay(own.allowed), splat<V>(Table::pair_error));
    mills[j] = own.moment;
  }
  mills_ratios_at(mills);
  for (int j = 0; j < N; ++j) {
    Expansion<V, Kind>& own = series[j];
    own.moment = T(1) - own.z * mills[j];
    if (Kind == kWithSlopes) own.edge *= own.lead * (mills[j] - own.z * own.moment);
  }
}

// Sums N series side by side. A lane that has reached its allowed error adds only zeros from then
// on, so no lane's result depends on its neighbours. The loop takes at least `least` terms. With
// a good guess at that, the processor foresees its end.
template <int N, class V, Integral Kind, class T = Scalar<V>>
RG_FN void sum_expansions(const Expansion<V, Kind>* series, Integrals<V> (&sums)[N],
                          int least = 0) {
  constexpr int kStep = 4;  // We test the bound once in this many terms.
  V moment[N];
  V power[N], once[N],
      twice[N];  // the coefficients of exp(x s), and of that over 1 + y s once and twice
  for (int j = 0; j < N; ++j) {
    moment[j] = series[j].moment;
    power[j] = once[j] = twice[j] = series[j].lead;
    sums[j] = {V{}, V{}, V{}, V{}};
  }
  for (Step n = 0; n < Tables<T>::reciprocals_size;) {
    decltype(V{} > V{}) any_more{};
    RG_UNROLL
    for (int step = 0; step < kStep; ++step, n += 2) {
      const T of_power = Tables<T>::reciprocals(n);
      const T of_moment = Tables<T>::reciprocals(n + 1);
      RG_UNROLL
      for (int j = 0; j < N; ++j) {
        const Expansion<V, Kind>& own = reread(series)[j];
        const V next = of_moment - of_moment * own.square * moment[j];
        const V weight = moment[j] - next;  // the moment with the factor 1 - t^2
        // This bounds the weight of the next term.
        const V last = Kind == kWeighted ? weight : moment[j];
        sums[j].value += Kind == kPlain ? once[j] * moment[j] : twice[j] * weight;
        if (Kind == kWithSlopes) {
          sums[j].by_rho += once[j] * moment[j];
          sums[j].by_b += once[j] * weight;
        }
        moment[j] = next;
        power[j] *= own.x * of_power;
        once[j] = multiply_add(-once[j], own.y, power[j]);
        twice[j] = multiply_add(-twice[j], own.y, once[j]);
        if (Kind == kWithSlopes) sums[j].by_a += once[j] * weight;
        if (step + 1 < kStep) continue;
        const auto more = magnitude((Kind == kWeighted ? twice[j] : once[j]) * last) > own.allowed;
        power[j] = pick(more, power[j], V{});
        once[j] = pick(more, once[j], V{});
        twice[j] = pick(more, twice[j], V{});
        any_more |= more;
      }
    }
    if (n >= 2 * least && !any_lane(any_more)) break;
  }
}

// The integrals of one pair. A lane gives 0 if it is not `wanted`, or if its margin is not
// positive.
template <Integral Kind, class V, class Wanted, class T = Scalar<V>>
RG_FN Integrals<V> integrals(Pair<V> pair, V gap, Wanted wanted) {
  const auto counts = wanted & (integral_margin<Kind>(pair, gap) > T(0));
  if (!any_lane(counts)) return {V{}, V{}, V{}, V{}};
  Expansion<V, Kind> series;
  series.place(pair, gap);
  series.lead = pick(counts, series.lead, V{});
  start_expansions<1>(&series);
  Integrals<V> sums[1];
  sum_expansions(&series, sums);
  const Integrals<V> found = series.result(sums[0], pair, gap);
  return {pick(counts, found.value, V{}), pick(counts, found.by_rho, V{}),
          pick(counts, found.by_a, V{}), pick(counts, found.by_b, V{})};
}

template <Integral Kind, class V, class Wanted>
RG_FN V integral_part(Pair<V> pair, V gap, Wanted wanted) {
  return integrals<Kind>(pair, gap, wanted).value;
}

}  // namespace RG_TARGET
