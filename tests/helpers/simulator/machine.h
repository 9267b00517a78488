// What a translated kernel and machine.c know of each other.
#pragma once

#include <stddef.h>
#include <stdint.h>

typedef uint8_t u8, b8, pred;
typedef uint16_t u16, b16;
typedef uint32_t u32, b32;
typedef uint64_t u64, b64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef float f32;
typedef double f64;

// It has a field for each type of PTX. An instruction uses the one that it names.
typedef union {
  u64 u64, b64;
  u32 u32, b32;
  u16 u16, b16;
  u8 u8, b8, pred;
  s64 s64;
  s32 s32;
  s16 s16;
  s8 s8;
  f64 f64;
  f32 f32;
} Register;

typedef enum { RUNNING, AT_BARRIER, AT_WARP, EXITED } State;
typedef enum { READ, WRITE, ATOMIC } Access;
typedef enum { GLOBAL, SHARED, CONST, GENERIC } Space;

typedef struct {
  State state;
  int resume;       // the basic block in which it waits
  u32 number;       // in its block of threads
  u32 index[3];     // threadIdx
  u32 partners;     // the lanes that it waits for
  u32 offer;        // what it gives them
  void* registers;  // those that outlive a basic block, and its local memory
} Thread;

typedef struct {
  int instructions, fp64;
} Cost;

typedef struct {
  State (*run)(Thread*);  // until it has to wait
  size_t register_bytes, shared_bytes;
  int basic_blocks;
  const Cost* costs;
  const u8* data;  // the variables of the module
  size_t data_bytes;
} Kernel;

extern u32 grid_size[3], block_size[3], block_index[3];
extern u32 offers[32];  // of the lanes of the running warp, when they last met
extern void** arguments;
extern u8* shared_memory;
extern int counting;

// Where an access goes, once the detectors have seen it.
void* reach(Space space, u64 address, int size, Access access);

void count_visit(int basic_block);
void trap(void);
u32 ballot(u32 partners);
u32 permuted(u32 low, u32 high, u32 selectors);
f32 fma_rounded(f32 a, f32 b, f32 c, char direction);

static inline f32 flushed(f32 x) {
  return __builtin_fabsf(x) < 0x1p-126f ? __builtin_copysignf(0, x) : x;
}
