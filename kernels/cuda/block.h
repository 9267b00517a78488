// What every CUDA kernel is made of: strided arrays, and the loops that a block of threads shares.
#pragma once

#include "../scalar.h"

namespace RG_TARGET {

// Each field of a kernel's argument is 8 bytes wide, as _engines/cuda/launches.py packs them.
using Index = long long;

constexpr int kWarp = 32, kThreads = 256;
constexpr unsigned kAllLanes = ~0u;

// A matrix or a vector for each point. A step of 0 shares it, and an absent one has no data.
template <class T>
struct View {
  T* data;
  Index point_step, row_step, column_step;

  RG_FN T& operator()(Index point, int row, int column = 0) const {
    return data[point * point_step + row * row_step + column * column_step];
  }
};

// The mean of a matrix and its transpose, at one entry.
template <class T>
RG_FN T symmetrised(const View<const T>& matrix, Index point, int i, int j) {
  return T(0.5) * matrix(point, i, j) + T(0.5) * matrix(point, j, i);
}

// The points that a block has in hand. A slot is the place of a point in the workspace.
struct Group {
  Index first_point;
  int first_slot, count;
};

// A place in a matrix of one of a group's points.
struct Entry {
  Index point;
  int slot, row, column;
};

RG_FN Entry entry_of(Group group, int rows, int columns, int number) {
  const int line = number / columns, member = line / rows;
  return {group.first_point + member, group.first_slot + member, line % rows, number % columns};
}

// Deals the entries of a matrix for each point to the threads, with neighbours along a row.
template <class Visit>
RG_FN void each_entry(Group group, int rows, int columns, Visit visit) {
  for (int n = threadIdx.x; n < group.count * rows * columns; n += kThreads) {
    visit(entry_of(group, rows, columns, n));
  }
}

template <class T>
struct Factors {
  const T *left, *right;
  Index left_step, right_step;
};

// The same where each entry is a dot product, of the vectors that factors(entry) gives. A long one
// takes several lanes. Their number depends on the length alone, which fixes the order of the sum.
template <class T, class Describe, class Store>
RG_FN void each_dot(Group group, int rows, int columns, int length, Describe factors, Store store) {
  int lanes = 1;
  while (lanes < kWarp && lanes * kWarp < length) lanes *= 2;
  const int count = group.count * rows * columns, lane = threadIdx.x % lanes;
  for (int first = threadIdx.x / kWarp * (kWarp / lanes); first < count;
       first += kThreads / lanes) {
    const int number = first + threadIdx.x % kWarp / lanes;
    const Entry entry = entry_of(group, rows, columns, number);
    T sum = 0;
    if (number < count) {
      const Factors<T> x = factors(entry);
      for (int n = lane; n < length; n += lanes) {
        sum += x.left[n * x.left_step] * x.right[n * x.right_step];
      }
    }
    for (int step = lanes / 2; step; step /= 2) sum += __shfl_xor_sync(kAllLanes, sum, step);
    if (number < count && lane == 0) store(entry, sum);
  }
}

}  // namespace RG_TARGET
