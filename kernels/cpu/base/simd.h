// The portability shim for CPUs: the vector extensions of GCC and Clang, at the widest size that
// this translation unit is compiled for. scalar.h supplies the same names for CUDA.
//
// Everything lives in a namespace of its own for each instruction set, and calls no template of the
// standard library. The linker could otherwise hand an AVX-512 copy to a processor without it.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

// Builds that are unoptimised or sanitized serve the tests. Forced inlining would double the time
// that they take to compile.
#if defined(__OPTIMIZE__) && !defined(__SANITIZE_ADDRESS__)
#define RG_INLINE __attribute__((always_inline))
#else
#define RG_INLINE
#endif
#define RG_FN inline RG_INLINE
#define RG_LARGE_FN __attribute__((noinline))
#define RG_TABLE static constexpr
#define RG_KEEP_LOOP  // Only NVRTC needs to be told not to unroll a large loop.
#define RG_UNROLL _Pragma("GCC unroll 16")

// Two copies of one function might fuse different products, and so give different bits.
#ifdef __clang__
#define RG_ONE_COPY __attribute__((noinline))
#else
#define RG_ONE_COPY __attribute__((noinline, noclone))
#endif

#if defined(RG_AVX512)
#include <immintrin.h>
#define RG_BYTES 64
#define RG_X86(name) _mm512_##name
#elif defined(RG_AVX2)
#include <immintrin.h>
#define RG_BYTES 32
#define RG_X86(name) _mm256_##name
#else
#define RG_BYTES 16
#endif

#include "../../tables.h"

namespace RG_TARGET {

using std::size_t;
using Step = std::ptrdiff_t;  // counts the steps of a loop through memory

// A node of a quadrature is one long chain of dependent steps. This many run side by side.
constexpr int kChains = 4;

template <class T>
struct Lanes {
  typedef T Vector __attribute__((vector_size(RG_BYTES)));
};

template <class T>
using Vector = typename Lanes<T>::Vector;

template <class T>
using Bits = Vector<std::conditional_t<sizeof(T) == 8, std::uint64_t, std::uint32_t>>;

template <class T>
constexpr int kWidth = RG_BYTES / sizeof(T);

float element(Vector<float>);
double element(Vector<double>);

template <class V>
using Scalar = decltype(element(V{}));

template <class V>
using Mask = decltype(V{} < V{});

template <class V>
RG_FN V splat(Scalar<V> value) {
  return value - V{};
}

template <class V>
RG_FN V pick(Mask<V> condition, V yes, V no) {
  return condition ? yes : no;
}

template <class T>
RG_FN Vector<T> load(const T* source) {
  Vector<T> value;
  std::memcpy(&value, source, sizeof value);
  return value;
}

template <class T>
RG_FN void store(T* target, Vector<T> value) {
  std::memcpy(target, &value, sizeof value);
}

// Makes the compiler read from memory again. It would otherwise hold a loop's constants in
// registers, and spill the values that change.
template <class X>
RG_FN X* reread(X* place) {
  __asm__ volatile("" : "+r"(place));
  return place;
}

template <class V>
RG_FN V magnitude(V x) {
  return V(Mask<V>(x) & ~Mask<V>(splat<V>(-0.0f)));
}

// x, or -x where the sign bit of `sign` is set.
template <class V>
RG_FN V times_sign(V x, V sign) {
  return V(Mask<V>(x) ^ (Mask<V>(sign) & Mask<V>(splat<V>(-0.0f))));
}

// at_least and at_most are the maximum and the minimum. NaN in x stays. lanes_above has bit n set
// where lane n of x exceeds that of the limit. multiply_add is a b + c, where it matters which of
// two products the compiler fuses.
#ifdef RG_X86
using Floats = Vector<float>;
using Doubles = Vector<double>;
RG_FN Floats root(Floats x) { return RG_X86(sqrt_ps)(x); }
RG_FN Doubles root(Doubles x) { return RG_X86(sqrt_pd)(x); }
RG_FN Floats at_least(Floats x, Floats low) { return RG_X86(max_ps)(low, x); }
RG_FN Doubles at_least(Doubles x, Doubles low) { return RG_X86(max_pd)(low, x); }
RG_FN Floats at_most(Floats x, Floats high) { return RG_X86(min_ps)(high, x); }
RG_FN Doubles at_most(Doubles x, Doubles high) { return RG_X86(min_pd)(high, x); }
RG_FN Floats multiply_add(Floats a, Floats b, Floats c) { return RG_X86(fmadd_ps)(a, b, c); }
RG_FN Doubles multiply_add(Doubles a, Doubles b, Doubles c) { return RG_X86(fmadd_pd)(a, b, c); }
#ifdef RG_AVX512
RG_FN unsigned lanes_above(Floats x, Floats y) { return _mm512_cmp_ps_mask(x, y, _CMP_GT_OQ); }
RG_FN unsigned lanes_above(Doubles x, Doubles y) { return _mm512_cmp_pd_mask(x, y, _CMP_GT_OQ); }
#else
RG_FN unsigned lanes_above(Floats x, Floats y) { return _mm256_movemask_ps(Floats(x > y)); }
RG_FN unsigned lanes_above(Doubles x, Doubles y) { return _mm256_movemask_pd(Doubles(x > y)); }
#endif
#else
template <class V, class T = Scalar<V>>
RG_FN V root(V x) {
  for (int n = 0; n < kWidth<T>; ++n) {
    x[n] = sizeof(T) == 4 ? T(__builtin_sqrtf(float(x[n]))) : T(__builtin_sqrt(x[n]));
  }
  return x;
}

template <class V>
RG_FN V at_least(V x, V low) {
  return pick(x < low, low, x);
}

template <class V>
RG_FN V at_most(V x, V high) {
  return pick(x > high, high, x);
}

template <class V>
RG_FN V multiply_add(V a, V b, V c) {
  return a * b + c;
}

template <class V>
RG_FN unsigned lanes_above(V x, V y) {
  unsigned bits = 0;
  for (int n = 0; n < kWidth<Scalar<V>>; ++n) bits |= unsigned(x[n] > y[n]) << n;
  return bits;
}
#endif

// Returns a b as a multiply-add. Among multiply-adds, a plain product finishes sooner on some
// processors, and then has to wait for the end of the pipeline.
template <class V>
RG_FN V product(V a, V b) {
#ifdef RG_X86
  return multiply_add(a, b, V{});
#else
  return a * b;
#endif
}

template <class V>
RG_FN V product(Scalar<V> a, V b) {
  return product(splat<V>(a), b);
}

// 1 / x and 1 / sqrt(x) to about an ulp, for normal x > 0. AVX-512 has a slow divider and good
// estimates, so there they come from Newton's method.
template <class V, class T = Scalar<V>>
RG_FN V reciprocal(V x) {
#ifdef RG_AVX512
  V y;
  if constexpr (sizeof(T) == 8) {
    y = _mm512_rcp14_pd(x);
  } else {
    y = _mm512_rcp14_ps(x);
  }
  for (size_t n = 0; n < sizeof(T) / 4; ++n) y += y * (T(1) - x * y);
  return y;
#else
  return T(1) / x;
#endif
}

template <class V, class T = Scalar<V>>
RG_FN V inverse_root(V x) {
#ifdef RG_AVX512
  V y;
  if constexpr (sizeof(T) == 8) {
    y = _mm512_rsqrt14_pd(x);
  } else {
    y = _mm512_rsqrt14_ps(x);
  }
  for (size_t n = 0; n < sizeof(T) / 4; ++n) y += T(0.5) * y * (T(1) - x * y * y);
  return y;
#else
  return T(1) / root(x);
#endif
}

template <class M>
RG_FN bool any_lane(M mask) {
#ifdef RG_AVX2
  return _mm256_movemask_ps(Floats(mask));
#else
  using V = Vector<std::conditional_t<sizeof(mask[0]) == 8, double, float>>;
  return lanes_above(pick(mask, splat<V>(1), V{}), V{});
#endif
}

// exp(x) in place, for x <= 0, as 2^n exp(r) with |r| <= log(2) / 2. Adding `magic` rounds n and
// leaves its biased form in the low bits. The clamp makes that form 0, and so the result, before it
// underflows. A positive x is as good, up to 709 or 88. `LessOne` gives exp(x) - 1 instead.
template <bool LessOne = false, int N, class V, class T = Scalar<V>>
RG_FN void decay_each(V (&x)[N]) {
  constexpr bool is_double = sizeof(T) == 8;
  constexpr T magic = is_double ? T(0x1.8p52 + 1023) : T(0x1.8p23 + 127);
  constexpr T log2_high = is_double ? T(0x1.62e42feep-1) : T(0x1.62e4p-1);
  constexpr T log2_low = is_double ? T(0x1.a39ef35793c76p-33) : T(0x1.7f7d1cp-20);
  V shifted[N], r[N];
  for (int j = 0; j < N; ++j) {
    const V clamped = at_least(x[j], splat<V>(is_double ? -709 : -88));
    shifted[j] = clamped * T(1.44269504088896340736) + magic;
    const V n = shifted[j] - magic;
    r[j] = (clamped - n * log2_high) - n * log2_low;
    x[j] = splat<V>(Tables<T>::exponential(0));
  }
  for (int term = 1; term < Tables<T>::exponential_size; ++term) {
    for (int j = 0; j < N; ++j) x[j] = x[j] * r[j] + Tables<T>::exponential(term);
  }
  for (int j = 0; j < N; ++j) {
    const V power = V(Bits<T>(shifted[j]) << (is_double ? 52 : 23));
    x[j] = LessOne ? x[j] * (r[j] * power) + (power - T(1)) : (x[j] * r[j] + T(1)) * power;
  }
}

// A power of 2 between exp(x) / 2 and exp(x), for x from -700 (in float, -85) to 0.
template <class V, class T = Scalar<V>>
RG_FN V rough_decay(V x) {
  constexpr T magic = sizeof(T) == 8 ? T(0x1.8p52 + 1023) : T(0x1.8p23 + 127);
  const V shifted = (x - T(0.34657359027997265471)) * T(1.44269504088896340736) + magic;
  return V(Bits<T>(shifted) << (sizeof(T) == 8 ? 52 : 23));
}

// The n with x = 2^n r and 1 / sqrt(2) <= r < sqrt(2), for normal x > 0. It leaves r in x.
template <class V, class T = Scalar<V>>
RG_FN V split_power(V& x) {
  constexpr int digits = sizeof(T) == 8 ? 52 : 23;
  constexpr int bias = sizeof(T) == 8 ? 1023 : 127;
  constexpr T magic = T(1ull << digits);
  const Bits<T> biased = Bits<T>(x * T(1.41421356237309504880)) >> digits;
  x *= V((2 * bias - biased) << digits);
  return V(biased | Bits<T>(splat<V>(magic))) - (magic + bias);
}

// Lanes from the lower (Half = 0) or the upper halves of a and b, in turn.
template <int Half, class V, int... N>
RG_FN V interleave(V a, V b, std::integer_sequence<int, N...>) {
  constexpr int width = sizeof...(N);
#ifdef __clang__
  return __builtin_shufflevector(a, b, (N / 2 + Half * width / 2 + N % 2 * width)...);
#else
  return __builtin_shuffle(a, b, Mask<V>{(N / 2 + Half * width / 2 + N % 2 * width)...});
#endif
}

template <int Half, class V>
RG_FN V interleave(V a, V b) {
  return interleave<Half>(a, b, std::make_integer_sequence<int, kWidth<Scalar<V>>>{});
}

// Exchanges each lane with the one whose number differs by the bit `Distance`.
template <int Distance, class V, int... N>
RG_FN V swap_lanes(V x, std::integer_sequence<int, N...>) {
#ifdef __clang__
  return __builtin_shufflevector(x, x, (N ^ Distance)...);
#else
  return __builtin_shuffle(x, Mask<V>{(N ^ Distance)...});
#endif
}

template <int Distance, class V>
RG_FN V swap_lanes(V x) {
  return swap_lanes<Distance>(x, std::make_integer_sequence<int, kWidth<Scalar<V>>>{});
}

template <class V>
RG_FN V swap_halves(V x) {
  return swap_lanes<kWidth<Scalar<V>> / 2>(x);
}

template <class V, class Combine, int Distance = kWidth<Scalar<V>> / 2>
RG_FN Scalar<V> reduce(V x, Combine combine) {
  x = combine(x, swap_lanes<Distance>(x));
  if constexpr (Distance > 1) return reduce<V, Combine, Distance / 2>(x, combine);
  return x[0];
}

template <class V>
RG_FN Scalar<V> lane_sum(V x) {
  return reduce(x, [](V a, V b) { return a + b; });
}

template <class V>
RG_FN Scalar<V> lane_max(V x) {
  return reduce(x, [](V a, V b) { return at_least(a, b); });
}

template <class T>
RG_FN Vector<T> lane_numbers() {
  Vector<T> numbers{};
  for (int n = 0; n < kWidth<T>; ++n) numbers[n] = T(n);
  return numbers;
}

}  // namespace RG_TARGET
