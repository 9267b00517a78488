// The portability shim for CUDA, with one value a thread. cpu/base/simd.h supplies the same names
// for vectors, and the mathematics is written against those names alone.
#pragma once

#define RG_TARGET rg_cuda
#define RG_FN __device__ __forceinline__
#define RG_INLINE          // NVRTC inlines every lambda.
#define RG_LARGE_FN RG_FN  // a call would spill registers
#define RG_TABLE __constant__ const

// Marks a loop with a large body. Unrolled, it would take NVRTC over a minute, and spill registers.
#define RG_KEEP_LOOP _Pragma("unroll 1")
#define RG_UNROLL _Pragma("unroll")

namespace RG_TARGET {

constexpr int kChains = 1;  // One chain is enough, since other warps hide the latency of a node.

using Step = int;  // counts the steps of a loop through memory

template <class V>
using Scalar = V;

template <class V>
RG_FN V splat(V value) {
  return value;
}

template <class V>
RG_FN V pick(bool condition, V yes, V no) {
  return condition ? yes : no;
}

RG_FN float magnitude(float x) { return fabsf(x); }
RG_FN double magnitude(double x) { return fabs(x); }
RG_FN float times_sign(float x, float sign) { return sign < 0 ? -x : x; }
RG_FN double times_sign(double x, double sign) { return sign < 0 ? -x : x; }
RG_FN float root(float x) { return sqrtf(x); }
RG_FN double root(double x) { return sqrt(x); }
RG_FN float inverse_root(float x) { return 1 / sqrtf(x); }
RG_FN double inverse_root(double x) { return rsqrt(x); }

template <class V>
RG_FN V reciprocal(V x) {
  return 1 / x;
}

template <class X>
RG_FN X* reread(X* place) {
  return place;
}

template <class V>
RG_FN V lane_max(V x) {
  return x;
}

RG_FN float exponential(float x) { return expf(x); }
RG_FN double exponential(double x) { return exp(x); }
RG_FN float rough_decay(float x) { return expf(x); }
RG_FN double rough_decay(double x) { return expf(float(x)); }
RG_FN float multiply_add(float a, float b, float c) { return fmaf(a, b, c); }
RG_FN double multiply_add(double a, double b, double c) { return fma(a, b, c); }
RG_FN float product(float a, float b) { return a * b; }
RG_FN double product(double a, double b) { return a * b; }
RG_FN bool any_lane(bool condition) { return condition; }

// exp(x) in place, for x <= 0.
template <int N, class V>
RG_FN void decay_each(V (&x)[N]) {
  for (int n = 0; n < N; ++n) x[n] = exponential(x[n]);
}

// The maximum and the minimum. NaN in x stays.
template <class V>
RG_FN V at_least(V x, V low) {
  return x < low ? low : x;
}

template <class V>
RG_FN V at_most(V x, V high) {
  return x > high ? high : x;
}

}  // namespace RG_TARGET
