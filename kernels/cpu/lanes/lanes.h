// Working memory with one point in each lane of a vector, for code that reads as if it took one.
#pragma once

#include "../base/linear_algebra.h"

namespace RG_TARGET {

// The points of one vector: consecutive points of the batch, or of a list. Lanes beyond `count`
// repeat the last.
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

// A row of `UnitRows` that holds a whole vector for each unit.
template <class T>
RG_FN Vector<T>* lanes_of(T* row) {
  return reinterpret_cast<Vector<T>*>(row);
}

// Entry (i, k) is data[i * row + k * column].
template <class T>
struct LaneView {
  Vector<T>* data;
  size_t row, column;
  const size_t* list = nullptr;  // If there is one, `column_start` takes the columns that it names.

  RG_FN Vector<T>* column_start(size_t k) const { return data + (list ? list[k] : k) * column; }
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

  // Some of its columns, as an operand of `lane_multiply`.
  RG_FN LaneView<T> listed(const size_t* columns) const {
    return {(*this)[0], entries_.stride / kWidth<T>, 1, columns};
  }

 private:
  const Matrix<T> entries_;
};

// The rows of c from `top` on, in a few columns. Each tile keeps its sums in registers.
template <int Rows, int Columns, class T, class Left>
RG_FN void lane_panel(size_t top, size_t rows, size_t first, size_t depth, Left a, LaneView<T> b,
                      LaneView<T> c, bool add) {
  const Vector<T>* sources[Columns];
  Vector<T>* targets[Columns];
  for (int j = 0; j < Columns; ++j) {
    sources[j] = b.column_start(first + j);
    targets[j] = c.column_start(first + j);
  }
  for (; top + Rows <= rows; top += Rows) {
    const Left left = a.from(top);
    Vector<T> sum[Rows][Columns];
    RG_UNROLL
    for (int i = 0; i < Rows; ++i) {
      RG_UNROLL
      for (int j = 0; j < Columns; ++j)
        sum[i][j] = add ? targets[j][(top + i) * c.row] : Vector<T>{};
    }
    for (size_t k = 0; k < depth; ++k) {
      Vector<T> right[Columns];
      RG_UNROLL
      for (int j = 0; j < Columns; ++j) right[j] = sources[j][k * b.row];
      RG_UNROLL
      for (int i = 0; i < Rows; ++i) {
        RG_UNROLL
        for (int j = 0; j < Columns; ++j) sum[i][j] += left(i, k) * right[j];
      }
    }
    RG_UNROLL
    for (int i = 0; i < Rows; ++i) {
      RG_UNROLL
      for (int j = 0; j < Columns; ++j) targets[j][(top + i) * c.row] = sum[i][j];
    }
  }
  if constexpr (Rows > 1) {
    if (top < rows) lane_panel<Rows / 2, Columns>(top, rows, first, depth, a, b, c, add);
  }
}

// c = a b, or c += a b, in each lane. `a` is a `LaneView`, or a `View` of numbers that all lanes
// share.
template <class T, class Left>
RG_LARGE_FN void lane_multiply(size_t rows, size_t columns, size_t depth, const Left& a,
                               const LaneView<T>& b, const LaneView<T>& c, bool add = false) {
  size_t j = 0;
  for (; rows == 1 && j + 6 <= columns; j += 6) lane_panel<1, 6>(0, rows, j, depth, a, b, c, add);
  for (; j + 3 <= columns; j += 3) lane_panel<4, 3>(0, rows, j, depth, a, b, c, add);
  if (j + 2 == columns) lane_panel<4, 2>(0, rows, j, depth, a, b, c, add);
  if (j + 1 == columns) lane_panel<8, 1>(0, rows, j, depth, a, b, c, add);
}

// Lane n of the result combines all lanes of value(n). The vectors share their shuffles.
template <class T, class Value, class Combine>
RG_FN Vector<T> reduce_each(Value value, Combine combine) {
  Vector<T> tile[kWidth<T>];
  RG_UNROLL
  for (int n = 0; n < kWidth<T>; ++n) tile[n] = value(n);
  RG_UNROLL
  for (int half = kWidth<T> / 2; half; half /= 2) {
    RG_UNROLL
    for (int n = 0; n < half; ++n) {
      tile[n] =
          combine(interleave<0>(tile[n], tile[n + half]), interleave<1>(tile[n], tile[n + half]));
    }
  }
  return tile[0];
}

// Sets a row to value(0), value(1), ..., or adds them to it.
template <class V, class Value>
RG_FN void set_row(V* row, size_t size, bool add, Value value) {
  if (add) {
    for (size_t j = 0; j < size; ++j) row[j] += value(j);
  } else {
    for (size_t j = 0; j < size; ++j) row[j] = value(j);
  }
}

template <class V>
RG_FN V lane_dot(const V* a, const V* b, size_t size) {
  V sum{};
  for (size_t k = 0; k < size; ++k) sum += a[k] * b[k];
  return sum;
}

}  // namespace RG_TARGET
