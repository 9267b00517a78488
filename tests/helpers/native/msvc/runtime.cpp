// Microsoft's headers and C++ library cannot be installed on Linux. So the test of clang-cl takes
// MinGW's headers, and this supplies the little of a library that the driver needs. The compiler,
// its options, the ABI and the C library's DLL are those of a real build.

#include <malloc.h>

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <new>

int main();

extern "C" {
int _fltused;
void mainCRTStartup() { std::exit(main()); }
void __std_terminate() { std::abort(); }
int __mingw_vfprintf(FILE* file, const char* format, va_list values) {
  return __stdio_common_vfprintf(0, file, format, nullptr, values);
}
int __mingw_vfscanf(FILE* file, const char* format, va_list values) {
  return __stdio_common_vfscanf(0, file, format, nullptr, values);
}
}

void* type_info_table __asm__("??_7type_info@@6B@");

void* operator new(std::size_t size) { return std::malloc(size); }
void* operator new[](std::size_t size) { return std::malloc(size); }
void* operator new(std::size_t size, std::align_val_t to) {
  return _aligned_malloc(size, std::size_t(to));
}
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete[](void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, std::align_val_t) noexcept { _aligned_free(memory); }

namespace std {

void __throw_bad_alloc() { abort(); }
void __throw_bad_array_new_length() { abort(); }
void __throw_length_error(const char*) { abort(); }

chrono::steady_clock::time_point chrono::steady_clock::now() noexcept {
  return time_point(milliseconds(clock()));
}

}  // namespace std
