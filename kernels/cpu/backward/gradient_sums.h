// Where gradients go: to each point's own item, or into a sum over the points.
//
// The points are cut into parts by their number alone. A part is summed in order, and then the
// parts are, so no bit of a sum depends on the number of threads.
#pragma once

#include "../lanes/lanes.h"

namespace RG_TARGET {

// The gradient by one array. It is summed if the points share that array.
template <class T>
struct GradientTarget {
  T* data;  // null if it is not wanted
  size_t size, step, offset;
};

template <class T>
struct Sums {
  double* entries;

  // Adds value(0), value(1), ... over the points to `count` sums, from the place `first` on.
  template <class Value>
  RG_FN void add(size_t first, size_t count, Value value) const {
    double* const target = entries + first;
    size_t n = 0;
    for (; n + kWidth<T> <= count; n += kWidth<T>) {
      using V = Vector<T>;
      const V sums = reduce_each<T>([&](int j) RG_INLINE { return value(n + j); },
                                    [](V a, V b) RG_INLINE { return a + b; });
      typedef double Doubles __attribute__((vector_size(kWidth<T> * sizeof(double))));
      Doubles total;
      std::memcpy(&total, target + n, sizeof total);
      total += __builtin_convertvector(sums, Doubles);
      std::memcpy(target + n, &total, sizeof total);
    }
    for (; n < count; ++n) target[n] += lane_sum(value(n));
  }

  // Adds to some entries of a gradient, if that gradient is wanted.
  template <class Value>
  RG_FN void add(const GradientTarget<T>& target, Points points, size_t first, size_t count,
                 Value value) const {
    if (!target.data) return;
    if (!target.step) return add(target.offset + first, count, value);
    for (size_t n = 0; n < count; ++n)
      scatter(target.data, target.step, points, first + n, value(n));
  }

  void write(const GradientTarget<T>& target) const {
    if (!target.data || target.step) return;
    for (size_t n = 0; n < target.size; ++n) target.data[n] = T(entries[target.offset + n]);
  }
};

// Assigns each summed gradient its range in one long array of sums.
class Layout {
 public:
  template <class T>
  GradientTarget<T> place(T* data, size_t size, size_t step = 0) {
    return {data, size, step, reserve(data && !step ? size : 0)};
  }

  size_t reserve(size_t size) { return (size_ += size) - size; }
  size_t size() const { return size_; }

 private:
  size_t size_ = 0;
};

template <class T>
class GradientSums {
 public:
  // `cost` is a guess at the nanoseconds for a vector of points.
  GradientSums(rg::Team& team, size_t points, const Layout& layout, double cost)
      : team_(team),
        points_(points),
        groups_(ceil_divide(points, kWidth<T>)),
        size_(layout.size()),
        parts_(smaller(smaller(groups_, 16 + groups_ / 64),
                       smaller(256, 2 + kMostEntries / (size_ + 1)))),
        cost_(cost * double(groups_)),
        sums_(parts_, size_, kUnset),
        workers(team.workers(parts_, cost_)) {}

  // Calls task(points, sums, runner) for each vector of points, and returns the sums of them all.
  template <class Task>
  Sums<T> run(Task task) const {
    Runner{team_, 0, workers}.each(parts_, cost_, [&](size_t part, int worker) {
      std::memset(sums_[part], 0, size_ * sizeof(double));
      const size_t end = groups_ * (part + 1) / parts_;
      for (size_t group = groups_ * part / parts_; group < end && !team_.stopped(worker); ++group) {
        task(points_of<T>(group, points_), Sums<T>{sums_[part]}, Runner{team_, worker, 1});
      }
    });
    constexpr size_t kRun = 4096;
    const double cost = 0.5 * double(parts_ * size_);
    Runner{team_, 0, workers}.each(
        team_.stopped(0) ? 0 : ceil_divide(size_, kRun), cost, [&](size_t run, int) {
          double* const total = sums_[0];
          for (size_t part = 1; part < parts_; ++part) {
            const double* const own = sums_[part];
            for (size_t n = run * kRun, end = smaller(size_, n + kRun); n < end; ++n)
              total[n] += own[n];
          }
        });
    return {sums_[0]};
  }

 private:
  // The sums of all parts have at most this many entries.
  static constexpr size_t kMostEntries = 1 << 22;

  rg::Team& team_;
  const size_t points_, groups_, size_, parts_;
  const double cost_;
  const Matrix<double> sums_;

 public:
  const int workers;
};

// One entry of a cotangent. Lanes that repeat a point get 0, and so add nothing to a sum.
template <class T>
RG_FN Vector<T> cotangent(const T* items, size_t size, Points points, size_t entry) {
  const Vector<T> value = gather<T>(rg::Batch<T>{items, size}, points, entry);
  return pick(lane_numbers<T>() < T(points.count), value, Vector<T>{});
}

template <class T>
RG_FN Vector<T> symmetric_cotangent(const T* items, size_t side, Points points, size_t i,
                                    size_t j) {
  return T(0.5) * cotangent(items, side * side, points, i * side + j) +
         T(0.5) * cotangent(items, side * side, points, j * side + i);
}

}  // namespace RG_TARGET
