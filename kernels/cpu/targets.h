// The instruction sets that were compiled and that this processor can run.
#pragma once

#include "api.h"

#ifdef RG_HAS_X86_TARGETS
#include <cpuid.h>
#endif

namespace rg {

struct NamedTarget {
  const char* name;
  const Target* target;
};

// Writes them best first, and returns their number. This asks the processor itself, since
// __builtin_cpu_supports needs a library that clang-cl does not link.
inline int usable_targets(NamedTarget (&found)[3]) {
  int count = 0;
#ifdef RG_HAS_X86_TARGETS
  // `saved` has a bit for each kind of register that the system saves for a thread.
  unsigned a, b, c, d, saved = 0;
  const auto has = [](unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; };
  if (__get_cpuid(1, &a, &b, &c, &d) && has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) {
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  }
  if (has(saved, 0x06) && __get_cpuid_count(7, 0, &a, &b, &c, &d) && has(b, bit_AVX2)) {
#ifdef RG_HAS_AVX512
    if (has(saved, 0xe0) && has(b, bit_AVX512F | bit_AVX512DQ))
      found[count++] = {"avx512", &avx512};
#endif
    found[count++] = {"avx2", &avx2};
  }
#endif
#ifndef RG_AVX2_ONLY
  found[count++] = {"simd128", &portable};
#endif
  return count;
}

}  // namespace rg
