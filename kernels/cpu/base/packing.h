// Moves the chosen lanes of a vector to its front, and back. With this, work that only some lanes
// need can be done on whole vectors.
#pragma once

#include "simd.h"

namespace RG_TARGET {

// pack(x) leaves unspecified values behind the chosen lanes. unpack(x) is its inverse, and gives 0
// in the lanes that were not chosen.
template <class T>
class Packing {
  using V = Vector<T>;

 public:
  Packing() = default;

#if defined(RG_AVX512)
  RG_FN explicit Packing(Mask<V> chosen)
      : bits_(lanes_above(pick(chosen, splat<V>(1), V{}), V{})) {}
  RG_FN int count() const { return __builtin_popcount(bits_); }
  RG_FN Floats pack(Floats x) const { return _mm512_maskz_compress_ps(bits_, x); }
  RG_FN Doubles pack(Doubles x) const { return _mm512_maskz_compress_pd(bits_, x); }
  RG_FN Floats unpack(Floats x) const { return _mm512_maskz_expand_ps(bits_, x); }
  RG_FN Doubles unpack(Doubles x) const { return _mm512_maskz_expand_pd(bits_, x); }
#elif defined(RG_AVX2)
  RG_FN explicit Packing(Mask<V> chosen)
      : bits_(sizeof(T) == 8 ? _mm256_movemask_pd(Doubles(chosen))
                             : _mm256_movemask_ps(Floats(chosen))) {}
  RG_FN int count() const { return __builtin_popcount(bits_); }
  RG_FN V pack(V x) const {
    return V(_mm256_permutevar8x32_ps(Floats(x), order(orders().forward[bits_])));
  }
  RG_FN V unpack(V x) const {
    const __m256i back = order(orders().back[bits_]);
    const Floats moved = _mm256_permutevar8x32_ps(Floats(x), back);
    return V(_mm256_andnot_ps(Floats(_mm256_srai_epi32(back, 31)), moved));
  }

 private:
  // For each set of lanes, the source of each of the eight words of a vector, or -1 for none.
  struct Orders {
    std::int8_t forward[1 << kWidth<T>][8] = {};
    std::int8_t back[1 << kWidth<T>][8] = {};

    constexpr Orders() {
      for (int bits = 0; bits < 1 << kWidth<T>; ++bits) {
        for (int word = 0, next = 0; word < 8; ++word) {
          const bool is_chosen = bits >> word * kWidth<T> / 8 & 1;
          back[bits][word] = is_chosen ? next : -1;
          if (is_chosen) forward[bits][next++] = word;
        }
      }
    }
  };

  static RG_FN const Orders& orders() {
    static constexpr Orders table;
    return table;
  }

  static RG_FN __m256i order(const std::int8_t* bytes) {
    return _mm256_cvtepi8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(bytes)));
  }
#else
  RG_FN explicit Packing(Mask<V> chosen)
      : bits_(lanes_above(pick(chosen, splat<V>(1), V{}), V{})) {}
  // The constant is a table of how many of four bits are set.
  RG_FN int count() const { return (0x4332322132212110 >> 4 * bits_) & 7; }
  RG_FN V pack(V x) const {
    T packed[kWidth<T>] = {};
    for (int n = 0, next = 0; n < kWidth<T>; next += bits_ >> n++ & 1) packed[next] = x[n];
    return load(packed);
  }
  RG_FN V unpack(V x) const {
    V lanes{};
    for (int n = 0, next = 0; n < kWidth<T>; ++n) lanes[n] = bits_ >> n & 1 ? x[next++] : 0;
    return lanes;
  }
#endif

 private:
  unsigned bits_;
};

}  // namespace RG_TARGET
