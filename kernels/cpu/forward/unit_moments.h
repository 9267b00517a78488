// The mean and the variance of independent units. A chunk of them is described as a layer would be.
#pragma once

#include "pairs.h"
#include "smooth_pairs.h"

namespace RG_TARGET {

template <class T, class Family>
class UnitChunks {
  using V = Vector<T>;

 public:
  UnitChunks(const rg::UnitsJob<T>& job, size_t size)
      : job_(job), family_(job.activation, size), units_(size) {}

  void run(size_t start) {
    const size_t count = smaller(units_.count, job_.n - start);
    read(job_.mu, start, count, units_.mu);
    read(job_.variance, start, count, units_.variance);
    // A negative variance makes both results NaN, as one that is not finite does.
    for (size_t j = 0; j < count; j += kWidth<T>) {
      const V variance = load(units_.variance + j);
      store(units_.variance + j, pick(variance < T(0), splat<V>(T(__builtin_nan(""))), variance));
    }
    if constexpr (std::is_same_v<Family, SmoothUnits<T>>) {
      family_.describe(units_, Family::kSeries);
    } else {
      family_.describe(units_);
    }
    for (size_t j = 0; j < count; j += kWidth<T>) {
      const V slope = load(units_.slope + j);
      const V linear_part = slope * load(units_.variance + j) * slope;
      store(units_.residual + j, linear_part + load(units_.residual + j));
    }
    std::memcpy(job_.mean + start, units_.mean, count * sizeof(T));
    std::memcpy(job_.var + start, units_.residual, count * sizeof(T));
  }

 private:
  // The rest of the row becomes 0, so that no result depends on the chunk before.
  void read(rg::Batch<T> argument, size_t start, size_t count, T* row) const {
    if (argument.step) {
      std::memcpy(row, argument.data + start, count * sizeof(T));
    } else {
      for (size_t j = 0; j < count; ++j) row[j] = *argument.data;
    }
    std::memset(row + count, 0, (padded<T>(units_.count) - count) * sizeof(T));
  }

  const rg::UnitsJob<T>& job_;
  Family family_;
  const UnitRows<T> units_;
};

template <class T, class Family>
void unit_moments_of(const rg::UnitsJob<T>& job, rg::Team& team) {
  const size_t size = smaller(job.n, 256);
  const double cost = double(size) * (8 + Family::unit_cost(job.activation));
  const Schedule schedule(team, pieces(job.n, size), cost);
  const PerWorker<UnitChunks<T, Family>> chunks(schedule.states, job, size);
  schedule.each_point(
      [&](size_t index, const Runner& runner) { chunks[runner.worker].run(index * size); });
}

template <class T>
void unit_moments(const rg::UnitsJob<T>& job, rg::Team& team) {
  if (job.activation.hinges) return unit_moments_of<T, Kinks<T>>(job, team);
  unit_moments_of<T, SmoothUnits<T>>(job, team);
}

}  // namespace RG_TARGET
