// Working memory with one point in each lane of a vector, for code that reads as if it took one.
#pragma once

#include "../base/workspace.h"

namespace RG_TARGET {

// The points of one vector: a run of them, or of those in a list. Lanes beyond `count` repeat the
// last.
struct Points {
  size_t first, count;
  const size_t* list = nullptr;

  RG_FN size_t number(size_t lane) const {
    const size_t place = first + smaller(lane, count - 1);
    return list ? list[place] : place;
  }
};

template <class T>
RG_FN Points points_of(size_t group, size_t all, const size_t* list = nullptr) {
  return {group * kWidth<T>, smaller(kWidth<T>, all - group * kWidth<T>), list};
}

// One entry of each point's item. The array may have another type than the lanes.
template <class T, class Stored>
RG_FN Vector<T> gather(rg::Batch<Stored> batch, Points points, size_t entry) {
  Vector<T> value{};
  for (int n = 0; n < kWidth<T>; ++n) value[n] = batch.data[points.number(n) * batch.step + entry];
  return value;
}

template <class T>
RG_FN void scatter(T* items, size_t step, Points points, size_t entry, Vector<T> value) {
  for (size_t n = 0; n < points.count; ++n) items[points.number(n) * step + entry] = value[n];
}

// Entry (i, k) is data[i * row + k * column].
template <class T>
struct LaneView {
  Vector<T>* data;
  size_t row, column;

  RG_FN Vector<T>& operator()(size_t i, size_t k) const { return data[i * row + k * column]; }
  RG_FN LaneView from(size_t i, size_t k = 0) const { return {&(*this)(i, k), row, column}; }
  RG_FN LaneView transposed() const { return {data, column, row}; }
};

template <class T>
class LaneMatrix {
 public:
  LaneMatrix(size_t rows, size_t columns) : entries_(rows, columns * kWidth<T>) {}

  RG_FN Vector<T>* operator[](size_t row) const {
    return reinterpret_cast<Vector<T>*>(entries_[row]);
  }
  RG_FN LaneView<T> view() const { return {(*this)[0], entries_.stride / kWidth<T>, 1}; }

 private:
  const Matrix<T> entries_;
};

template <int Rows, int Columns, class T>
RG_FN void lane_tile(size_t depth, LaneView<T> a, LaneView<T> b, LaneView<T> c, bool add) {
  Vector<T> sum[Rows][Columns];
  for (int i = 0; i < Rows; ++i) {
    for (int j = 0; j < Columns; ++j) sum[i][j] = add ? c(i, j) : Vector<T>{};
  }
  for (size_t k = 0; k < depth; ++k) {
    for (int j = 0; j < Columns; ++j) {
      const Vector<T> right = b(k, j);
      for (int i = 0; i < Rows; ++i) sum[i][j] += a(i, k) * right;
    }
  }
  for (int i = 0; i < Rows; ++i) {
    for (int j = 0; j < Columns; ++j) c(i, j) = sum[i][j];
  }
}

// c = a b, or c += a b, in each lane.
template <class T, int Rows = 3>
void lane_multiply(size_t rows, size_t columns, size_t depth, LaneView<T> a, LaneView<T> b,
                   LaneView<T> c, bool add = false) {
  size_t i = 0;
  for (; i + Rows <= rows; i += Rows) {
    size_t j = 0;
    for (; j + 4 <= columns; j += 4) {
      lane_tile<Rows, 4>(depth, a.from(i), b.from(0, j), c.from(i, j), add);
    }
    for (; j < columns; ++j) lane_tile<Rows, 1>(depth, a.from(i), b.from(0, j), c.from(i, j), add);
  }
  if constexpr (Rows > 1) {
    if (i == rows) return;
    lane_multiply<T, Rows - 1>(rows - i, columns, depth, a.from(i), b, c.from(i), add);
  }
}

template <class V>
RG_FN V lane_dot(const V* a, const V* b, size_t size) {
  V sum{};
  for (size_t k = 0; k < size; ++k) sum += a[k] * b[k];
  return sum;
}

}  // namespace RG_TARGET
