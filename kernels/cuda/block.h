// What every CUDA kernel is made of: strided arrays, and the loops that a block of threads shares.
#pragma once

#include "../scalar.h"

namespace RG_TARGET {

// Each field of a kernel's argument is 8 bytes wide, as _engines/cuda/launches.py packs them.
using Index = long long;

constexpr int kWarp = 32;
constexpr int kThreads = 256;
constexpr unsigned kAllLanes = ~0u;

// A row or a column of a matrix. Calling it with n gives its entry n.
template <class T>
struct Line {
  const T* data;
  Index step;

  RG_FN T operator()(int n) const { return data[n * step]; }
};

// A matrix or a vector for each point. A step of 0 shares it, and an absent one has no data.
template <class T>
struct BatchView {
  T* data;
  Index point_step, row_step, column_step;

  RG_FN T& operator()(Index point, int row, int column = 0) const {
    return data[point * point_step + row * row_step + column * column_step];
  }

  RG_FN auto row(Index point, int n) const { return line(&(*this)(point, n, 0), column_step); }
  RG_FN auto column(Index point, int n) const { return line(&(*this)(point, 0, n), row_step); }

 private:
  template <class U>
  static RG_FN Line<U> line(const U* start, Index step) {
    return {start, step};
  }
};

// The mean of a matrix and its transpose, at one entry.
template <class T>
RG_FN T symmetrised(const BatchView<const T>& matrix, Index point, int i, int j) {
  return T(0.5) * matrix(point, i, j) + T(0.5) * matrix(point, j, i);
}

// A row of the mean of a matrix and its transpose.
template <class T>
struct SymmetrisedRow {
  Line<T> row, column;

  RG_FN T operator()(int n) const { return T(0.5) * row(n) + T(0.5) * column(n); }
};

template <class T>
RG_FN SymmetrisedRow<T> symmetrised_row(const BatchView<const T>& matrix, Index point, int i) {
  return {matrix.row(point, i), matrix.column(point, i)};
}

// The points that a block works on together. A slot is the place of a point in the workspace.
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
  const int line = number / columns;
  const int member = line / rows;
  return {group.first_point + member, group.first_slot + member, line % rows, number % columns};
}

// Deals the entries of a matrix for each point to the threads, with neighbours along a row.
template <class Visit>
RG_FN void each_entry(Group group, int rows, int columns, Visit visit) {
  RG_KEEP_LOOP
  for (int n = threadIdx.x; n < group.count * rows * columns; n += kThreads) {
    visit(entry_of(group, rows, columns, n));
  }
}

// Calls store(entry, sum) with the dot product of the lines left(entry) and right(entry), for each
// entry of a small matrix. Several lanes share a long sum. Their number depends on the length
// alone, which fixes the order of the sum.
template <class T, class Left, class Right, class Store>
RG_FN void each_dot(Group group, int rows, int columns, int length, Left left, Right right,
                    Store store) {
  constexpr int kFewestTerms = 8;  // One lane sums at least this many terms.
  int lanes = 1;
  while (lanes < kWarp && 2 * lanes * kFewestTerms <= length) lanes *= 2;
  const int count = group.count * rows * columns;
  const int lane = threadIdx.x % lanes;
  RG_KEEP_LOOP
  for (int first = threadIdx.x / kWarp * (kWarp / lanes); first < count;
       first += kThreads / lanes) {
    const int number = first + threadIdx.x % kWarp / lanes;
    const Entry entry = entry_of(group, rows, columns, number);
    T sum = 0;
    if (number < count) {
      const auto x = left(entry);
      const auto y = right(entry);
#pragma unroll 4
      for (int n = lane; n < length; n += lanes) sum += x(n) * y(n);
    }
    for (int step = lanes / 2; step; step /= 2) sum += __shfl_xor_sync(kAllLanes, sum, step);
    if (number < count && lane == 0) store(entry, sum);
  }
}

// Calls store(entry, sum) for each entry of a matrix product. left(entry) is the row entry.row of
// the first factor, and right(entry) is the column entry.column of the second. A thread takes
// Height by Width entries, so that it uses each load several times.
template <int Height, int Width, class T, class Left, class Right, class Store>
RG_FN void each_product(Group group, int rows, int columns, int length, Left left, Right right,
                        Store store) {
  const int row_step = (rows + Height - 1) / Height;
  const int column_step = (columns + Width - 1) / Width;
  each_entry(group, row_step, column_step, [&](Entry corner) {
    // Beyond the edge of the matrix a thread repeats the last row or column.
    const auto entry = [&](int i, int j) -> Entry {
      return {corner.point, corner.slot, at_most(corner.row + i * row_step, rows - 1),
              at_most(corner.column + j * column_step, columns - 1)};
    };
    decltype(left(corner)) lefts[Height];
    decltype(right(corner)) rights[Width];
    for (int i = 0; i < Height; ++i) lefts[i] = left(entry(i, 0));
    for (int j = 0; j < Width; ++j) rights[j] = right(entry(0, j));
    T sums[Height][Width] = {};
#pragma unroll(Height* Width > 8 ? 1 : 4)
    for (int n = 0; n < length; ++n) {
      for (int i = 0; i < Height; ++i) {
        for (int j = 0; j < Width; ++j) sums[i][j] += lefts[i](n) * rights[j](n);
      }
    }
    RG_UNROLL
    for (int i = 0; i < Height; ++i) {
      RG_UNROLL
      for (int j = 0; j < Width; ++j) {
        if (corner.row + i * row_step < rows && corner.column + j * column_step < columns) {
          store(entry(i, j), sums[i][j]);
        }
      }
    }
  });
}

}  // namespace RG_TARGET
