// Host emulation of CUDA: stand-ins that let a C++ compiler run the very same __global__ source.
// A block is a set of real threads with a real barrier, and blocks run one after another. This
// checks logic, indexing and synchronisation. It does not check CUDA's own arithmetic.
#include <math.h>

#include <atomic>
#include <barrier>
#include <cstring>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __constant__ static
#define __shared__ static
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)

struct Dim {
  unsigned x, y;
};

static thread_local Dim threadIdx, blockIdx;
static Dim gridDim;
static std::barrier<>* block_barrier;

inline void __syncthreads() { block_barrier->arrive_and_wait(); }

template <class Better>
void atomic_extreme(int* address, int value, Better better) {
  std::atomic_ref<int> target(*address);
  for (int seen = target; better(value, seen) && !target.compare_exchange_weak(seen, value);) {
  }
}

inline void atomicMax(int* address, int value) { atomic_extreme(address, value, std::greater{}); }
inline void atomicMin(int* address, int value) { atomic_extreme(address, value, std::less{}); }

// Each argument comes as eight bytes and a letter for its type.
template <class T>
constexpr char kLetter = sizeof(T) == 8 ? 'l' : 'i';
template <class T>
constexpr char kLetter<T*> = sizeof(T) == 8 ? 'D' : 'F';

template <class T>
T unpack(const long long* word) {
  T value;
  std::memcpy(&value, word, sizeof value);
  return value;
}

// Returns whether the arguments had the kernel's own types.
template <class... Parameters>
bool launch(void (*kernel)(Parameters...), unsigned blocks, unsigned width, unsigned height,
            const char* letters, const long long* words) {
  constexpr char expected[] = {kLetter<Parameters>..., 0};
  if (std::strcmp(letters, expected)) return false;
  std::barrier<> barrier(width * height);
  block_barrier = &barrier;
  gridDim = {blocks, 1};
  const auto work = [&]<std::size_t... N>(unsigned thread, std::index_sequence<N...>) {
    threadIdx = {thread % width, thread / width};
    for (unsigned block = 0; block < blocks; ++block) {
      blockIdx = {block, 0};
      kernel(unpack<Parameters>(words + N)...);
      barrier.arrive_and_wait();
    }
  };
  std::vector<std::jthread> threads;
  for (unsigned thread = 0; thread < width * height; ++thread) {
    threads.emplace_back(work, thread, std::index_sequence_for<Parameters...>{});
  }
  return true;
}
