#include "memory.h"

#include <atomic>
#include <cstdint>

namespace rg {
namespace {

constexpr std::size_t kAlignment = 64;
// A freed block is kept for reuse if its size in bytes lies between these.
constexpr std::size_t kLeastKept = 1 << 15, kMostKept = 1 << 20;
constexpr unsigned kShelves = 16;

// This header lies just before the memory that the caller gets.
struct Header {
  char* start;
  std::size_t bytes;
};

Header& header_of(void* memory) { return static_cast<Header*>(memory)[-1]; }

// Freed blocks wait on these shelves. A thread takes one by an atomic exchange, so there is no lock
// that a fork could leave held.
std::atomic<void*> shelves[kShelves];
std::atomic<unsigned> oldest;

bool is_kept(std::size_t bytes) { return bytes >= kLeastKept && bytes <= kMostKept; }

void discard(void* memory) {
  if (memory) delete[] header_of(memory).start;
}

}  // namespace

void* allocate(std::size_t bytes) {
  for (unsigned n = 0; is_kept(bytes) && n < kShelves; ++n) {
    void* const memory = shelves[n].exchange(nullptr);
    if (!memory) continue;
    if (header_of(memory).bytes == bytes) return memory;
    discard(shelves[n].exchange(memory));
  }
  char* const start = new char[bytes + sizeof(Header) + kAlignment];
  char* memory = start + sizeof(Header);
  memory += -reinterpret_cast<std::uintptr_t>(memory) % kAlignment;
  header_of(memory) = {start, bytes};
  return memory;
}

void release(void* memory) noexcept {
  if (!memory || !is_kept(header_of(memory).bytes)) return discard(memory);
  for (std::atomic<void*>& shelf : shelves) {
    void* empty = nullptr;
    if (shelf.compare_exchange_strong(empty, memory)) return;
  }
  discard(shelves[oldest++ % kShelves].exchange(memory));
}

}  // namespace rg
