// The derivatives for a smooth activation: of one unit, of the series, and of the closed form in
// mixture_closed.h. _core/activations/mixture_closed.py derives the last.
#pragma once

#include "mixture_closed.h"
#include "slopes.h"

namespace RG_TARGET {

template <class V>
struct Bends {
  V bend, twist;  // the expected second and third derivatives of the activation
};

// The expected higher derivatives of f come from the nodes, since the coefficients of the series
// vanish with sigma.
template <class V, class T = Scalar<V>>
RG_FN Bends<V> mixture_bends(const Mixture<T>& mixture, V mu, V variance) {
  V bend{};
  V twist{};
  RG_KEEP_LOOP
  for (int k = 0; k < mixture.nodes(); ++k) {
    const T square = mixture.node(k) * mixture.node(k);
    const V u = T(1) / root(variance + square);
    const V h = bounded(mu * u);
    const V peak = mixture.weight(k) * u * density(h);
    const V second = h * h - T(1);
    if (mixture.shape == kStep) {
      bend -= h * u * peak;
      twist += second * u * u * peak;
    } else {
      const V variance_ratio = (mixture.shape == kGate ? square : T(0)) * u * u;
      bend += (T(1) - variance_ratio * second) * peak;
      twist -= (T(1) - variance_ratio * (second - T(2))) * h * u * peak;
    }
  }
  return {bend, twist};
}

// `own` are the slopes of the unit with itself, at rho = 1.
template <class V, class T = Scalar<V>>
RG_FN UnitSlopes<V> smooth_unit_slopes(V sd, V slope, Bends<V> bends, const Slopes<V>& own) {
  return {slope, bends.bend, sd * bends.twist, T(2) * sd * own.by_h, own.by_hh + own.by_rho};
}

// The series term by term. The derivative of the coefficient c_n is sqrt(n + 1) c_(n + 1), where
// n = term + 2.
template <class V, class Left, class Right, class T = Scalar<V>>
RG_FN Slopes<V> series_slopes(V rho, int count, Left left, Right right) {
  Slopes<V> sum{};
  V x{};
  V y{};
  V dx{};
  V dy{};
  for (int term = count - 1; term >= 0; --term) {
    const T factor = Tables<T>::roots(term + 3);
    const V ddx = factor * dx;
    const V ddy = factor * dy;
    dx = factor * x;
    dy = factor * y;
    x = left(term);
    y = right(term);
    sum.by_rho = sum.by_rho * rho + sum.value;
    sum.value = sum.value * rho + x * y;
    sum.by_h = sum.by_h * rho + dx * y;
    sum.by_k = sum.by_k * rho + x * dy;
    sum.by_hh = sum.by_hh * rho + ddx * y;
    sum.by_kk = sum.by_kk * rho + x * ddy;
  }
  const V square = rho * rho;
  return {square * sum.value, square * sum.by_rho + T(2) * rho * sum.value,
          square * sum.by_h,  square * sum.by_k,
          square * sum.by_hh, square * sum.by_kk};
}

// g(x) and its derivatives.
template <class V, class T = Scalar<V>>
struct RampDerivatives {
  RG_FN explicit RampDerivatives(const Normal<V>& at)
      : of{at.ramp, at.cdf, at.peak, -at.x * at.peak} {
    for (int n = 4; n < 6; ++n) of[n] = -at.x * of[n - 1] - T(n - 3) * of[n - 2];
  }

  V of[6];
};

// One pair of nodes at rho = 1 - gap >= 0.
template <class V, class T = Scalar<V>>
class NodePair {
 public:
  RG_FN NodePair(const BlurredUnit<V>& left, const BlurredUnit<V>& right, V gap)
      : rho_(T(1) - gap),
        omega_(conditionals(left.h, right.h, gap)),
        sides_{side(left, right, omega_.k, gap), side(right, left, omega_.h, gap)},
        both_(blurred_residual<true>(left, right, gap)),
        low_(closed_slopes(sides_[0].at, sides_[1].at, rho_, both_ + rho_ * left.peak * right.peak,
                           omega_)) {}

  // The derivative of t_i t_j R of these orders by the two means, over t_i t_j.
  RG_FN V ramps(int a, int b) const {
    if (a >= 2) return pinned(sides_[0], sides_[1], a, b);
    if (b >= 2) return pinned(sides_[1], sides_[0], b, a);
    const V u = sides_[0].inverse;
    const V v = sides_[1].inverse;
    return a && b ? u * v * both_ : a ? u * low_.by_h : b ? v * low_.by_k : low_.value;
  }

  RG_FN V gates(int a, int b) const {
    const V x = sides_[0].square;
    const V y = sides_[1].square;
    return ramps(a, b) - x * ramps(a + 2, b) - y * (ramps(a, b + 2) - x * ramps(a + 2, b + 2));
  }

 private:
  struct NodeSide {
    Normal<V> at;
    RampDerivatives<V> own, other;       // at h, and at the other unit's omega
    V inverse, inverse_product, square;  // 1 / t, 1 / (s t), and the node's own square
  };

  RG_FN NodeSide side(const BlurredUnit<V>& x, const BlurredUnit<V>& y, Normal<V> omega,
                      V gap) const {
    // omega has been clipped to where the tails underflow. g(omega) grows without limit, so we add
    // back what was clipped.
    omega.ramp += at_least(((y.h - x.h) + gap * x.h) / omega_.s - Tables<T>::tail_limit, V{});
    const Normal<V> at = normal_at(x.h, x.tails);
    return {at,         RampDerivatives<V>(at),  RampDerivatives<V>(omega),
            T(1) / x.t, T(1) / (omega_.s * x.t), x.variance_ratio * x.t * x.t};
  }

  static RG_FN V power(V x, int n) {
    V result = splat<V>(T(1));
    while (n--) result *= x;
    return result;
  }

  // Returns a derivative of the order a >= 2 by the mean of x. The second derivative of a ramp is a
  // point mass at its kink, which leaves phi(h) s g(omega). Leibniz's rule gives the higher ones.
  RG_FN V pinned(const NodeSide& x, const NodeSide& y, int a, int b) const {
    V whole{};
    for (int j = 0; j <= a - 2; ++j) {
      const T binomial = a == 4 && j == 1 ? 2 : 1;
      whole += binomial * x.own.of[a - j] * power(x.inverse, a - j) *
               power(-rho_ * x.inverse_product, j) * x.other.of[b + j];
    }
    const V linear = x.own.of[a] * y.own.of[b] + rho_ * x.own.of[a + 1] * y.own.of[b + 1];
    return whole * omega_.s * power(y.inverse_product, b) -
           linear * power(x.inverse, a) * power(y.inverse, b);
  }

  const V rho_;
  const Conditionals<V> omega_;
  const NodeSide sides_[2];
  const V both_;
  const Slopes<V> low_;
};

// Returns the slopes for the arguments of `closed_residual`. by_rho lacks its first term, Sigma_ij
// E f'' E f''.
template <class V, class T = Scalar<V>>
RG_LARGE_FN Slopes<V> closed_mixture_slopes(const Mixture<T>& mixture, V mu_i, V variance_i, V mu_j,
                                            V variance_j, V sign, V gap) {
  const int count = mixture.nodes(true);
  const bool step = mixture.shape == kStep;
  const V sd_i = root(variance_i);
  const V sd_j = root(variance_j);
  BlurredUnit<V> left, right[Tables<T>::coarse_rule_size / 2];
  RG_KEEP_LOOP
  for (int l = 0; l < count; ++l) right[l].set(mixture, l, sign * mu_j, variance_j, sd_j);
  Slopes<V> sum{};
  RG_KEEP_LOOP
  for (int k = 0; k < count; ++k) {
    left.set(mixture, k, mu_i, variance_i, sd_i);
    RG_KEEP_LOOP
    for (int l = 0; l < count; ++l) {
      const NodePair<V> pair(left, right[l], blurred_gap(left, right[l], gap));
      const auto of = [&](int a, int b) RG_INLINE {
        if (step) return pair.ramps(a + 1, b + 1);
        return mixture.shape == kGate ? pair.gates(a, b) : pair.ramps(a, b);
      };
      const V weight = step ? sign * left.weight * left.t * (right[l].weight * right[l].t)
                            : left.weight * right[l].weight;
      sum.add(weight, {of(0, 0), of(1, 1), of(1, 0), of(0, 1), of(2, 0), of(0, 2)});
    }
  }
  return {sum.value,
          sign * sd_i * sd_j * sum.by_rho,
          sd_i * sum.by_h,
          sign * sd_j * sum.by_k,
          variance_i * sum.by_hh,
          variance_j * sum.by_kk};
}

}  // namespace RG_TARGET
