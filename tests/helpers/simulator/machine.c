// Runs a kernel: one block at a time, one warp at a time, each thread until it has to wait.
//
// Device memory is one arena, in which no address is used twice. Shadows of it say which bytes are
// allocated and written, who last touched each word, and to which allocation each page belongs.

#include "machine.h"

#include <fenv.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum { WARP = 32, MOST_THREADS = 1024, PAGE = 4096, SHARED_BYTES = 48 << 10 };
static const size_t ARENA_BYTES = 1ull << 40;

// In the order of FAULTS in device.py.
enum { RACE, UNINITIALISED, OUT_OF_BOUNDS, DIVERGENT, TRAP, KINDS_OF_FAULT };
enum { UNALLOCATED, UNWRITTEN, WRITTEN };

// A stamp is a phase, which lasts from one barrier of a block to the next, and a thread.
typedef u64 Stamp;
typedef struct {
  Stamp write, read;
} Word;
static const Stamp ATOMIC_THREAD = MOST_THREADS;

u32 grid_size[3], block_size[3], block_index[3], offers[WARP];
void** arguments;
u8* shared_memory;
int counting;
s64 faults[KINDS_OF_FAULT], counts[3];  // the counts are the fields of device.Counts

// The allocations that the last launch reached: the first page of each times 4, plus how it was
// used, as in streams.py.
u64 reached[1 << 16];
int reached_count;

typedef struct {
  u32 first;  // page of its allocation
  u32 place;  // for a first page, 1 more than its place in `reached`, or 0
} Page;

static Page* pages;
static u8 *arena, *bytes;
static Word* words;
static size_t used, shared_bytes;
static const Kernel* kernel;
static Stamp launch_start, block_start, phase, now;
static const Stamp PHASE_STEP = 2 * MOST_THREADS;

// Memory

static void* reserve(size_t size) {
  const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  void* const start = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, -1, 0);
  return start == MAP_FAILED ? NULL : start;
}

static size_t whole_pages(size_t size) { return (size + PAGE - 1) / PAGE * PAGE; }

void* allocate(size_t size) {
  const size_t start = used + PAGE;  // the gap catches what overruns a neighbour
  if (size > ARENA_BYTES - PAGE - start) return NULL;
  used = start + whole_pages(size);
  memset(bytes + start, UNWRITTEN, size);
  for (size_t page = start / PAGE; page < used / PAGE; ++page) pages[page].first = start / PAGE;
  return arena + start;
}

// The start of the allocation in which an address lies, or null for one of the host.
void* allocation_of(const u8* place) {
  const size_t offset = place - arena;
  return offset < ARENA_BYTES ? arena + (size_t)pages[offset / PAGE].first * PAGE : NULL;
}

void* page_address(u64 page) { return arena + page * PAGE; }

void release(u8* start, size_t size) {
  size = whole_pages(size);
  madvise(start, size, MADV_DONTNEED);
  madvise(bytes + (start - arena), size, MADV_DONTNEED);
  madvise(words + (start - arena) / 4, size / 4 * sizeof(Word), MADV_DONTNEED);
}

// For a copy, or for what the host writes. A copy within the device is as initialised as its
// source. Returns 0 if the host would get a byte that was never written.
int mark_written(u8* target, const u8* source, size_t size) {
  const size_t to = target - arena, from = source - arena;
  if (to >= ARENA_BYTES) return from >= ARENA_BYTES || !memchr(bytes + from, UNWRITTEN, size);
  if (from < ARENA_BYTES) {
    memmove(bytes + to, bytes + from, size);
  } else {
    memset(bytes + to, WRITTEN, size);
  }
  return 1;
}

int start_machine(void) {
  arena = reserve(ARENA_BYTES), bytes = reserve(ARENA_BYTES);
  words = reserve(ARENA_BYTES / 4 * sizeof(Word));
  pages = reserve(ARENA_BYTES / PAGE * sizeof(Page));
  return arena && bytes && words && pages && (shared_memory = allocate(SHARED_BYTES));
}

// Detectors

// Whether nothing orders an earlier access before this one: it came from another block of the
// launch, or from another thread since the last barrier. Each block has its own shared memory.
static int unordered(Stamp earlier, Stamp own, int shared) {
  if (earlier >= phase) return earlier != own;
  if (shared || earlier < launch_start || earlier >= block_start) return 0;
  return earlier % PHASE_STEP != ATOMIC_THREAD || own % PHASE_STEP != ATOMIC_THREAD;
}

static void detect_race(Word* word, Access access, int shared) {
  const Stamp own = access == ATOMIC ? phase + ATOMIC_THREAD : now;
  const int other_reader = unordered(word->read, own, shared);
  faults[RACE] += unordered(word->write, own, shared) || (access != READ && other_reader);
  if (access != READ) {
    word->write = own;
  } else if (!other_reader) {
    word->read = own;  // or else the other reader stays, for a later write to meet
  }
}

static void note_use(size_t offset, Access access) {
  const u32 first = pages[offset / PAGE].first;
  if (!pages[first].place)
    reached[reached_count++] = 4ull * first, pages[first].place = reached_count;
  reached[pages[first].place - 1] |= access == READ ? 1 : 2;
}

void* reach(Space space, u64 address, int size, Access access) {
  static _Alignas(32) u8 nowhere[32];
  u8* const place = space == SHARED ? shared_memory + (u32)address : (u8*)address;
  const size_t offset = place - arena, in_shared = place - shared_memory;
  const int shared = in_shared < SHARED_BYTES, aligned = !((u64)place & (size - 1));
  if (offset >= ARENA_BYTES) {
    const int in_module =
        place >= kernel->data && place + size <= kernel->data + kernel->data_bytes;
    // A generic address may be that of local memory or of an argument.
    if (aligned && (in_module || space == GENERIC)) return place;
    return ++faults[OUT_OF_BOUNDS], nowhere;
  }
  u8* const state = bytes + offset;
  const int inside = shared ? in_shared + size <= shared_bytes && space != GLOBAL
                            : state[0] && state[size - 1] && space != SHARED;
  if (!aligned || !inside) return ++faults[OUT_OF_BOUNDS], nowhere;
  if (!shared) note_use(offset, access);
  if (access == WRITE) {
    memset(state, WRITTEN, size);
  } else {
    faults[UNINITIALISED] += state[0] != WRITTEN || state[size - 1] != WRITTEN;
  }
  // Neighbouring bytes share a word of the shadow, so races between single bytes go unseen.
  for (int n = 0; n < size / 4; ++n) detect_race(words + offset / 4 + n, access, shared);
  return place;
}

void trap(void) { ++faults[TRAP]; }

// Counters. Between two waits, a warp issues a basic block as often as its busiest lane runs it.

static int *lane_visits, *warp_visits, *visited, visited_count;

void count_visit(int basic_block) {
  if (!warp_visits[basic_block]) visited[visited_count++] = basic_block;
  if (++lane_visits[basic_block] > warp_visits[basic_block]) ++warp_visits[basic_block];
  counts[2] += kernel->costs[basic_block].fp64;
}

static void end_lane(void) {
  for (int n = 0; n < visited_count; ++n) lane_visits[visited[n]] = 0;
}

static void end_warp(void) {
  for (; visited_count; --visited_count) {
    const int basic_block = visited[visited_count - 1];
    const s64 slots = (s64)WARP * warp_visits[basic_block];
    counts[0] += slots * kernel->costs[basic_block].instructions;
    counts[1] += slots * kernel->costs[basic_block].fp64;
    warp_visits[basic_block] = 0;
  }
}

// Instructions that are too long to write out at each use

u32 ballot(u32 partners) {
  u32 votes = 0;
  for (int lane = 0; lane < WARP; ++lane) votes |= (u32)(offers[lane] != 0) << lane;
  return votes & partners;
}

u32 permuted(u32 low, u32 high, u32 selectors) {
  u32 result = 0;
  for (int n = 0; n < 4; ++n) {
    const u32 selector = selectors >> 4 * n;
    const u8 byte = ((u64)high << 32 | low) >> 8 * (selector & 7);
    result |= (u32)(selector & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * n;
  }
  return result;
}

f32 fma_rounded(f32 a, f32 b, f32 c, char direction) {
  volatile f32 value = a;  // so that the product stays between the two changes of mode
  fesetround(direction == 'm' ? FE_DOWNWARD : direction == 'p' ? FE_UPWARD : FE_TOWARDZERO);
  value = __builtin_fmaf(value, b, c);
  fesetround(FE_TONEAREST);
  return value;
}

// Threads

// Lets the lanes that wait for each other go on. Returns whether there were any.
static int meet(Thread* warp, int lanes) {
  int met = 0;
  for (int lane = 0; lane < lanes; ++lane) {
    if (warp[lane].state != AT_WARP) continue;
    for (int other = 0; other < lanes; ++other) {
      if (!(warp[lane].partners >> other & 1) || warp[other].state == EXITED) continue;
      faults[DIVERGENT] += warp[other].resume != warp[lane].resume;
    }
    met = 1;
  }
  for (int lane = 0; met && lane < WARP; ++lane) {
    const int waits = lane < lanes && warp[lane].state == AT_WARP;
    offers[lane] = waits ? warp[lane].offer : 0;
    if (waits) warp[lane].state = RUNNING;
  }
  return met;
}

static void run_warp(Thread* warp, int lanes, int reverse) {
  do {
    for (int n = 0; n < lanes; ++n) {
      Thread* const thread = warp + (reverse ? lanes - 1 - n : n);
      if (thread->state != RUNNING) continue;
      now = phase + thread->number;
      thread->state = kernel->run(thread);
      end_lane();
    }
    end_warp();
  } while (meet(warp, lanes));
}

// Lets the threads pass their barrier. Returns whether any had reached one.
static int pass_barrier(Thread* threads, int count) {
  int barrier = 0;
  for (int n = 0; n < count; ++n) {
    if (threads[n].state != AT_BARRIER) continue;
    faults[DIVERGENT] += barrier && threads[n].resume != barrier;
    barrier = threads[n].resume;
    threads[n].state = RUNNING;
  }
  return barrier;
}

static void run_block(Thread* threads, int count, int reverse) {
  const int warps = (count + WARP - 1) / WARP;
  memset(bytes + (shared_memory - arena), UNWRITTEN, shared_bytes);
  for (int n = 0; n < count; ++n) threads[n].state = RUNNING, threads[n].resume = 0;
  block_start = phase + PHASE_STEP;
  do {
    phase += PHASE_STEP;
    for (int n = 0; n < warps; ++n) {
      const int first = WARP * (reverse ? warps - 1 - n : n);
      run_warp(threads + first, count - first < WARP ? count - first : WARP, reverse);
    }
  } while (pass_barrier(threads, count));
}

static void unravel(u64 number, const u32* size, u32* index) {
  for (int axis = 0; axis < 3; number /= size[axis++]) index[axis] = number % size[axis];
}

// `sizes` holds those of the grid and then of a block. Returns whether a device could launch them.
int launch(const Kernel* given, const u32* sizes, size_t more_shared, void** values, int reverse) {
  const u64 blocks = (u64)sizes[0] * sizes[1] * sizes[2], count = sizes[3] * sizes[4] * sizes[5];
  while (reached_count) pages[reached[--reached_count] / 4].place = 0;
  kernel = given, arguments = values, shared_bytes = kernel->shared_bytes + more_shared;
  if (!blocks || !count || count > MOST_THREADS || shared_bytes > SHARED_BYTES) return 0;
  memcpy(grid_size, sizes, sizeof grid_size);
  memcpy(block_size, sizes + 3, sizeof block_size);
  lane_visits = calloc(3 * kernel->basic_blocks, sizeof(int));
  warp_visits = lane_visits + kernel->basic_blocks, visited = warp_visits + kernel->basic_blocks;
  u8* const registers = malloc(count * kernel->register_bytes);
  static Thread threads[MOST_THREADS];
  for (u32 n = 0; n < count; ++n) {
    threads[n] = (Thread){.number = n, .registers = registers + n * kernel->register_bytes};
    unravel(n, block_size, threads[n].index);
  }
  launch_start = phase + PHASE_STEP;
  for (u64 n = 0; n < blocks; ++n) {
    unravel(reverse ? blocks - 1 - n : n, grid_size, block_index);
    run_block(threads, count, reverse);
  }
  free(registers);
  free(lane_visits);
  return 1;
}
