// N vectors that act as one. Most of the mathematics is one long chain of dependent steps, and
// given these it runs N chains side by side, which hides their latency.
#pragma once

#include "simd.h"

namespace RG_TARGET {

template <class V, int N>
struct Interleaved {
  V parts[N];

  // Builds the vectors from part(0), part(1), ...
  template <class Part>
  static RG_FN Interleaved of(Part part) {
    Interleaved result;
#pragma GCC unroll 16
    for (int n = 0; n < N; ++n) result.parts[n] = part(n);
    return result;
  }

  RG_FN const V& operator[](int n) const { return parts[n]; }
};

template <class V, int N>
Scalar<V> element(Interleaved<V, N>);

// A scalar stands for every part.
template <class V, int N>
RG_FN const V& part_of(const Interleaved<V, N>& x, int n) {
  return x[n];
}
RG_FN float part_of(float x, int) { return x; }
RG_FN double part_of(double x, int) { return x; }

template <class X>
constexpr int kParts = 0;
template <class V, int N>
constexpr int kParts<Interleaved<V, N>> = N;

#define RG_BINARY(op)                                                                          \
  template <class A, class B, int N = kParts<A> | kParts<B>, class = std::enable_if_t<N != 0>> \
  RG_FN auto operator op(const A& a, const B& b) {                                             \
    using Part = decltype(part_of(a, 0) op part_of(b, 0));                                     \
    return Interleaved<Part, N>::of([&](int n)                                                 \
                                        RG_INLINE { return part_of(a, n) op part_of(b, n); }); \
  }
#define RG_ARITHMETIC(op)                                          \
  RG_BINARY(op)                                                    \
  template <class V, int N, class B>                               \
  RG_FN void operator op## = (Interleaved<V, N> & a, const B& b) { \
    a = a op b;                                                    \
  }
// clang-format off
RG_ARITHMETIC(+) RG_ARITHMETIC(-) RG_ARITHMETIC(*)
RG_BINARY(/) RG_BINARY(&) RG_BINARY(<) RG_BINARY(<=) RG_BINARY(>) RG_BINARY(==)
// clang-format on
#undef RG_ARITHMETIC
#undef RG_BINARY

#define RG_EACH(value) Interleaved<V, N>::of([&](int n) RG_INLINE { return value; })

        template <class V, int N>
        RG_FN Interleaved<V, N> operator-(Interleaved<V, N> x) {
  return RG_EACH(-x[n]);
}

template <class V, int N>
RG_FN Interleaved<V, N> magnitude(Interleaved<V, N> x) {
  return RG_EACH(magnitude(x[n]));
}

template <class V, int N>
RG_FN Interleaved<V, N> root(Interleaved<V, N> x) {
  return RG_EACH(root(x[n]));
}

template <class V, int N>
RG_FN Interleaved<V, N> reciprocal(Interleaved<V, N> x) {
  return RG_EACH(reciprocal(x[n]));
}

template <class V, int N>
RG_FN Interleaved<V, N> rough_decay(Interleaved<V, N> x) {
  return RG_EACH(rough_decay(x[n]));
}

template <class V, int N>
RG_FN Interleaved<V, N> multiply_add(Interleaved<V, N> a, Interleaved<V, N> b,
                                     Interleaved<V, N> c) {
  return RG_EACH(multiply_add(a[n], b[n], c[n]));
}

template <class V, int N>
RG_FN Interleaved<V, N> at_least(Interleaved<V, N> x, Interleaved<V, N> low) {
  return RG_EACH(at_least(x[n], low[n]));
}

template <class V, int N>
RG_FN Interleaved<V, N> at_most(Interleaved<V, N> x, Interleaved<V, N> high) {
  return RG_EACH(at_most(x[n], high[n]));
}

template <class V, int N>
RG_FN Interleaved<V, N> pick(Mask<Interleaved<V, N>> condition, Interleaved<V, N> yes,
                             Interleaved<V, N> no) {
  return RG_EACH(pick(condition[n], yes[n], no[n]));
}

#undef RG_EACH

template <class M, int N>
RG_FN bool any_lane(Interleaved<M, N> masks) {
  for (int n = 1; n < N; ++n) masks.parts[0] |= masks[n];
  return any_lane(masks[0]);
}

template <int Count, class V, int N>
RG_FN void decay_each(Interleaved<V, N> (&x)[Count]) {
  for (int j = 0; j < Count; ++j) decay_each(x[j].parts);
}

}  // namespace RG_TARGET
