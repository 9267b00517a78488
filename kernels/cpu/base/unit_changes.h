// Each activation f as a unit that stands at a centre x, and gives f(x + step) - f(x) without
// losing the digits of a small step. The formulas are those of `change` in _core/activations.
//
// A unit is a struct of constants of type C. `at` works them out for a vector of centres, and
// `change` takes those of one unit, as scalars, with interleaved vectors X of steps.
#pragma once

#include "elementary.h"
#include "workspace.h"

#include "../../units.h"

namespace RG_TARGET {

constexpr size_t kConstants = 8;  // No unit has more constants than this.

// A unit, and f at its centre.
template <class Unit, class V>
struct Centred {
  Unit unit;
  V value;
};

template <class V, class T = Scalar<V>>
RG_FN V infinite() {
  return splat<V>(T(__builtin_inf()));
}

template <class V, class T = Scalar<V>>
RG_FN V logistic(V x) {
  const V small = decay(-magnitude(x));
  return pick(x > T(0), splat<V>(1), small) / (T(1) + small);
}

// A piecewise-linear unit with up to two sloped segments. Each segment adds its slope times the
// length of the step that lies on it.
template <class C, int Count>
struct Pieces {
  struct {
    C offset, low, high, slope;
  } pieces[Count];

  static int sloped(const rg::Function& f) {
    const Hinges<double> hinges{f.hinges, f.knots};
    int count = hinges.left(0) != 0;
    for (int n = 0; n < f.knots; ++n) count += hinges.right(n) != 0;
    return count;
  }

  // Every such activation has f(0) = 0.
  static RG_FN Centred<Pieces, C> at(const rg::Function& f, C x) {
    using T = Scalar<C>;
    const Hinges<double> hinges{f.hinges, f.knots};
    Centred<Pieces, C> result{};
    for (int n = 0, next = 0; n <= f.knots && next < Count; ++n) {
      const T slope = T(n ? hinges.right(n - 1) : hinges.left(0));
      if (slope == 0) continue;
      const C low = n ? splat<C>(T(hinges.knot(n - 1))) : -infinite<C>();
      const C high = n < f.knots ? splat<C>(T(hinges.knot(n))) : infinite<C>();
      const C start = clip(x, low, high);
      result.unit.pieces[next++] = {x - start, low - start, high - start, splat<C>(slope)};
      result.value += slope * (start - clip(C{}, low, high));
    }
    return result;
  }

  template <class X>
  RG_FN X change(X step) const {
    const auto part = [&](int n) RG_INLINE {
      return clip(step + pieces[n].offset, splat<X>(pieces[n].low), splat<X>(pieces[n].high));
    };
    if constexpr (Count == 1) return pieces[0].slope * part(0);
    if constexpr (Count == 2) return pieces[0].slope * part(0) + pieces[1].slope * part(1);
  }

  // Returns f(x), for a unit whose centre is 0 in every lane.
  RG_FN C value_from_zero(C x) const {
    C sum{};
    for (const auto& piece : pieces)
      sum += piece.slope * clip(x + piece.offset, piece.low, piece.high);
    return sum;
  }
};

template <class C>
using OnePiece = Pieces<C, 1>;
template <class C>
using TwoPieces = Pieces<C, 2>;

template <class C>
struct HeavisideUnit {
  C x, value;

  template <class X, class T = Scalar<X>>
  static RG_FN X of(X x) {
    return pick(x > T(0), splat<X>(1), pick(x == T(0), splat<X>(0.5), X{}));
  }

  static RG_FN Centred<HeavisideUnit, C> at(const rg::Function&, C x) {
    return {{x, of(x)}, of(x)};
  }

  template <class X>
  RG_FN X change(X step) const {
    return of(x + step) - value;
  }
};

// An exponential tail counts as flat from this far out, so that no exponential leaves its range.
template <class T>
constexpr T kFlat = sizeof(T) == 8 ? 560 : 32;

// A unit whose centre lies some distance out along an exponential tail. If that is beyond kFlat, a
// step starts where the tail turns flat.
template <class C>
struct Tail {
  C beyond, floor;

  static RG_FN Tail at(C distance) {
    using T = Scalar<C>;
    return {at_least(distance - kFlat<T>, C{}), pick(distance > kFlat<T>, C{}, -infinite<C>())};
  }

  // The tail's height at the start.
  static RG_FN C height(C distance) {
    using T = Scalar<C>;
    return decay(-at_most(distance, splat<C>(kFlat<T>)));
  }

  template <class X>
  RG_FN X counted(X inward) const {
    return at_least(inward - beyond, splat<X>(floor));
  }

  // An inward step of this length has passed the whole tail.
  template <class X, class T = Scalar<X>>
  static RG_FN X across() {
    return splat<X>(kFlat<T> + 40);
  }
};

// With e = exp(inward step) - 1, the logistic function changes by gain e / (base + e).
template <class C>
struct SigmoidUnit {
  Tail<C> tail;
  C inward, gain, base;

  static RG_FN Centred<SigmoidUnit, C> at(const rg::Function&, C x) {
    using T = Scalar<C>;
    const C inward = pick(x < T(0), splat<C>(1), splat<C>(-1));
    const C height = Tail<C>::height(magnitude(x));
    return {{Tail<C>::at(magnitude(x)), inward, inward / (T(1) + height), T(1) + T(1) / height},
            logistic(x)};
  }

  template <class X>
  RG_FN X change(X step) const {
    const X e = exp_less_one(at_most(tail.counted(inward * step), tail.template across<X>()));
    return gain * e / (base + e);
  }
};

// tanh is computed as 2 sigmoid(2 x) - 1.
template <class C>
struct TanhUnit {
  static RG_FN Centred<SigmoidUnit<C>, C> at(const rg::Function& f, C x) {
    using T = Scalar<C>;
    SigmoidUnit<C> unit = SigmoidUnit<C>::at(f, T(2) * x).unit;
    const C e = exp_less_one(T(-2) * magnitude(x));
    const C value = unit.inward * e / (T(2) + e);
    unit.inward *= T(2);
    unit.gain *= T(2);
    return {unit, value};
  }
};

// On the rising side, softplus(x) = x + softplus(-x).
template <class C>
struct SoftplusUnit {
  Tail<C> tail;
  C inward, slope, gate;

  static RG_FN Centred<SoftplusUnit, C> at(const rg::Function&, C x) {
    using T = Scalar<C>;
    const C slope = pick(x > T(0), splat<C>(1), C{});
    const C height = Tail<C>::height(magnitude(x));
    return {{Tail<C>::at(magnitude(x)), T(1) - T(2) * slope, slope, height / (T(1) + height)},
            at_least(x, C{}) + log_one_plus(decay(-magnitude(x)))};
  }

  template <class X>
  RG_FN X change(X step) const {
    const X way = tail.counted(inward * step);
    const X curved = at_most(way, tail.template across<X>());
    return (slope * step + (way - curved)) + log_one_plus(gate * exp_less_one(curved));
  }
};

template <class C>
struct EluUnit {
  Tail<C> tail;
  C above, below, start, gain, height;

  static RG_FN Centred<EluUnit, C> at(const rg::Function& f, C x) {
    using T = Scalar<C>;
    const C above = at_least(x, C{});
    const C below = at_most(x, C{});
    const C gain = splat<C>(T(f.gain));
    const C start = at_most(-below, splat<C>(kFlat<T>));
    const C scale = gain * T(f.alpha);
    return {{Tail<C>::at(-below), above, below, start, gain, scale * Tail<C>::height(-below)},
            gain * above + scale * exp_less_one(below)};
  }

  template <class X>
  RG_FN X change(X step) const {
    const X fall = at_most(tail.counted(step + above), splat<X>(start));
    return gain * at_least(step + below, splat<X>(-above)) + height * exp_less_one(fall);
  }
};

template <class C>
struct SoftsignUnit {
  C x, side, inverse, value;

  static RG_FN Centred<SoftsignUnit, C> at(const rg::Function&, C x) {
    using T = Scalar<C>;
    const C size = T(1) + magnitude(x);
    const C side = pick(x < T(0), splat<C>(-1), splat<C>(1));
    return {{x, side, T(1) / size, x / size}, x / size};
  }

  template <class X, class T = Scalar<X>>
  RG_FN X change(X step) const {
    const X after = x + step;
    const X crossed = at_most(side * after, X{});
    return (inverse * step + (2 * value) * crossed) / (T(1) + magnitude(after));
  }
};

// The next three activations have the form x gate(x). Such a function changes by step gate(x) + (x
// + step) (gate(x + step) - gate(x)).

template <class C>
struct SiluUnit {
  SigmoidUnit<C> sigmoid;
  C x, gate;

  static RG_FN Centred<SiluUnit, C> at(const rg::Function& f, C x) {
    const auto [sigmoid, gate] = SigmoidUnit<C>::at(f, x);
    return {{sigmoid, x, gate}, x * gate};
  }

  template <class X>
  RG_FN X change(X step) const {
    return gate * step + (x + step) * sigmoid.change(step);
  }
};

// The gate is the sigmoid of a cubic. It is flat beyond 20, so its step starts there.
template <class C>
struct GeluTanhUnit {
  SigmoidUnit<C> sigmoid;
  C x, gate, start;

  static constexpr double kRoot = 1.59576912160573071176, kCubic = 0.044715;  // 2 sqrt(2 / pi)

  static RG_FN Centred<GeluTanhUnit, C> at(const rg::Function& f, C x) {
    using T = Scalar<C>;
    const C start = clip(x, splat<C>(-20), splat<C>(20));
    const auto [sigmoid, near] =
        SigmoidUnit<C>::at(f, T(kRoot) * start * (T(1) + T(kCubic) * start * start));
    const C gate = pick(x < start, C{}, near);
    return {{sigmoid, x, gate, start}, x * gate};
  }

  template <class X, class T = Scalar<X>>
  RG_FN X change(X step) const {
    const X after = x + step;
    const X bend = T(kCubic) * (start * start + after * (start + after));
    return gate * step + after * sigmoid.change(T(kRoot) * (step + (x - start)) * (T(1) + bend));
  }
};

template <class C>
struct GeluUnit {
  C x, gate, side, tail;  // tail = Phi(side x), which is at most 1/2

  template <class X, class T = Scalar<X>>
  static RG_FN X cdf(X x) {
    const X distance = bounded(magnitude(x));
    const X tail = density(distance) * mills_ratio(distance);
    return pick(x > T(0), T(1) - tail, tail);
  }

  static RG_FN Centred<GeluUnit, C> at(const rg::Function&, C x) {
    using T = Scalar<C>;
    const C side = pick(x > T(0), splat<C>(-1), splat<C>(1));
    const C tail = cdf(side * x);
    const C gate = pick(x > T(0), T(1) - tail, tail);
    return {{x, gate, side, tail}, x * gate};
  }

  // Over a short step, the density is integrated by its Taylor series about the middle.
  template <class X, class T = Scalar<X>>
  RG_FN X change(X step) const {
    constexpr T kShort = sizeof(T) == 8 ? 0.08 : 0.6;
    const X middle = bounded(x + T(0.5) * step);
    const X m = middle * middle;
    const X t = step * step;
    const auto is_long = t * at_least(m, splat<X>(1)) > kShort * kShort;
    const auto long_mass = [&]() RG_INLINE { return side * (cdf(side * (x + step)) - tail); };
    if (!any_lane(t * at_least(m, splat<X>(1)) <= kShort * kShort)) {
      return gate * step + (x + step) * long_mass();
    }
    const X sixth = (((m - T(15)) * m + T(45)) * m - T(15)) * T(1.0 / 322560);
    const X fourth = ((m - T(6)) * m + T(3)) * T(1.0 / 1920);
    const X second = (m - T(1)) * T(1.0 / 24);
    X integral = step * density(middle) * (T(1) + t * (second + t * (fourth + t * sixth)));
    if (any_lane(is_long)) integral = pick(is_long, long_mass(), integral);
    return gate * step + (x + step) * integral;
  }
};

}  // namespace RG_TARGET
