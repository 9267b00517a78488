// Working memory, and the division of work between threads.
#pragma once

#include <new>

#include "../api.h"
#include "interleaved.h"
#include "memory.h"

namespace RG_TARGET {

constexpr size_t kBlock = 64;  // units along the side of a block of pairs

// A block of a matrix. Its numbers of rows and of columns are multiples of kGroup.
struct Block {
  size_t row, column, rows, columns;
};

// Rows are padded to a multiple of this many entries.
template <class T>
constexpr size_t kGroup = kWidth<T> < 8 ? 8 : kWidth<T>;

RG_FN size_t smaller(size_t a, size_t b) { return a < b ? a : b; }
RG_FN size_t larger(size_t a, size_t b) { return a < b ? b : a; }
RG_FN size_t ceil_divide(size_t count, size_t size) { return (count + size - 1) / size; }
RG_FN size_t pair_count(size_t units) { return units * (units - 1) / 2; }

template <class T>
RG_FN size_t padded(size_t count) {
  return ceil_divide(count, kGroup<T>) * kGroup<T>;
}

template <class T>
RG_FN const T* item(rg::Batch<T> batch, size_t point) {
  return batch.data ? batch.data + point * batch.step : nullptr;
}

// Calls visit(places) for a few vectors of a row at a time. The last may come twice.
template <class T, int N = 3, class Visit>
RG_FN void each_few(size_t size, Visit visit) {
  for (size_t j = 0; j < size; j += N * kWidth<T>) {
    visit(Interleaved<size_t, N>::of(
        [&](int n) { return smaller(j + n * kWidth<T>, size - kWidth<T>); }));
  }
}

template <class T, int N>
RG_FN Interleaved<Vector<T>, N> load(const T* row, Interleaved<size_t, N> places) {
  return Interleaved<Vector<T>, N>::of([&](int n) RG_INLINE { return load(row + places[n]); });
}

template <class T, int N>
RG_FN void store(T* row, Interleaved<size_t, N> places, Interleaved<Vector<T>, N> values) {
  for (int n = 0; n < N; ++n) store(row + places[n], values[n]);
}

enum Fill { kZeros, kUnset };

// A matrix with padded rows. The stride is an odd number of groups, so that a column does
// not fall into one set of the cache.
template <class T>
class Matrix {
 public:
  Matrix() = default;
  Matrix(size_t rows, size_t columns, Fill fill = kZeros) { reshape(rows, columns, fill); }
  Matrix(const Matrix&) = delete;
  ~Matrix() { rg::release(data_); }

  T* operator[](size_t row) const { return data_ + row * stride; }

  // Gives the matrix a new shape, and does not keep its entries. The memory stays, if it is enough.
  void reshape(size_t rows, size_t columns, Fill fill = kUnset) {
    stride = (ceil_divide(columns, kGroup<T>) | 1) * kGroup<T>;
    const size_t bytes = rows * stride * sizeof(T);
    if (bytes > scratch_) {
      T* const data = static_cast<T*>(rg::allocate(bytes));
      rg::release(data_);
      data_ = data;
      scratch_ = bytes;
    }
    if (rows && fill == kZeros) std::memset(data_, 0, bytes);
  }

  size_t stride = 0;

 private:
  size_t scratch_ = 0;
  T* data_ = nullptr;
};

// One object for each worker.
template <class Object>
class PerWorker {
 public:
  template <class... Arguments>
  PerWorker(int count, const Arguments&... arguments) : PerWorker(new Object*[count]) {
    for (; count_ < count; ++count_) objects_[count_] = new Object(arguments...);
  }
  PerWorker(const PerWorker&) = delete;
  ~PerWorker() {
    while (count_) delete objects_[--count_];
    delete[] objects_;
  }

  Object& operator[](int worker) const { return *objects_[worker]; }

 private:
  explicit PerWorker(Object** objects) : objects_(objects) {}

  Object** const objects_;
  int count_ = 0;
};

template <class Object>
using PerLayer = PerWorker<Object>;

// Runs loops on one worker's thread, or on a whole team. No result depends on which.
struct Runner {
  rg::Team& team;
  int worker, size;

  // Calls task(index, worker) for each index. `cost` is a guess at the total, in nanoseconds.
  template <class Task>
  void each(size_t count, double cost, Task task) const {
    const int useful = size > 1 ? team.workers(count, cost) : 1;
    if (useful > 1) return team.run(count, useful < size ? useful : size, call<Task>, &task);
    for (size_t index = 0; index < count; ++index) {
      if (cost > 1e6 && team.stopped(worker)) return;
      call<Task>(&task, index, worker);
    }
  }

 private:
  template <class Task>
  static RG_ONE_COPY void call(void* task, size_t index, int worker) {
    (*static_cast<Task*>(task))(index, worker);
  }
};

// Gives whole points to the threads, or when they are few and large, all threads to each point.
struct Schedule {
  Schedule(rg::Team& team, size_t points, double cost_each)
      : team(team),
        points(points),
        cost(cost_each * double(points)),
        workers(team.workers(size_t(-1), cost)),
        together(cost_each > 4e5 && points < 4 * size_t(workers)),
        states(together ? 1 : team.workers(points, cost)) {}

  Runner everyone() const { return {team, 0, workers}; }

  // Calls task(point, runner). A thread takes a multiple of `batch` points at a time.
  template <class Task>
  void each_point(Task task, size_t batch = 1) const {
    // Each task takes several points. The guess of the cost may be far too high, and two threads
    // should not write into one cache line.
    const size_t least = larger(1 + size_t(2e4 * double(points) / (cost + 1)),
                                smaller(32, points / (64 * size_t(states))));
    const size_t chunk = ceil_divide(least, batch) * batch;
    const Runner outer{team, 0, states};
    outer.each(ceil_divide(points, chunk), cost, [&](size_t index, int worker) {
      const Runner inner = together ? everyone() : Runner{team, worker, 1};
      for (size_t point = index * chunk; point < smaller(points, (index + 1) * chunk); ++point) {
        if (cost > 2e4 * double(points) && team.stopped(worker)) return;
        task(point, inner);
      }
    });
  }

  // Calls task(state, runner) for each worker's state, to finish any work that the points left
  // there.
  template <class Task>
  void each_state(Task task) const {
    Runner{team, 0, states}.each(states, 4 * cost / double(points), [&](size_t state, int worker) {
      task(int(state), together ? everyone() : Runner{team, worker, 1});
    });
  }

  rg::Team& team;
  const size_t points;
  const double cost;
  const int workers;
  const bool together;
  // This many points are in progress at once. A task's runner.worker is below it.
  const int states;
};

}  // namespace RG_TARGET
