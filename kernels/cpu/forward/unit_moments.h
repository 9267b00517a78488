// The mean and the variance of independent units, a chunk of them at a time.
#pragma once

#include "smooth_pairs.h"

namespace RG_TARGET {

template <class T>
class UnitChunk {
  using V = Vector<T>;

 public:
  UnitChunk(const rg::UnitsJob<T>& job, size_t size) : job_(job), units_(size) {}

  // `describe` takes the rows, and leaves the results in their `mean` and their `variance`.
  template <class Describe>
  void run(size_t start, Describe describe) const {
    const size_t count = smaller(units_.count, job_.n - start);
    read(job_.mu, start, count, units_.mu);
    read(job_.variance, start, count, units_.variance);
    // A negative variance makes both results NaN, as one that is not finite does.
    for (size_t j = 0; j < count; j += kWidth<T>) {
      const V variance = load(units_.variance + j);
      store(units_.variance + j, pick(variance < T(0), splat<V>(T(__builtin_nan(""))), variance));
    }
    describe(units_);
    std::memcpy(job_.mean + start, units_.mean, count * sizeof(T));
    std::memcpy(job_.var + start, units_.variance, count * sizeof(T));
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
  const UnitRows<T> units_;
};

// A count of `Knots` above 0 is known to the compiler, which then drops the sums over hinges.
template <int Knots, class T>
void describe_kinked_units(const rg::Activation<T>& f, const UnitRows<T>& units) {
  const Hinges<T> hinges{f.hinges, Knots ? Knots : f.knots};
  // These numbers of interleaved chains are the fastest with AVX2.
  constexpr int chains = !Knots ? 2 : sizeof(T) == 8 ? 8 : 4;
  each_few<T, chains>(padded<T>(units.count), [&](auto places) RG_INLINE {
    const auto x = unit(hinges, load(units.mu, places), load(units.variance, places));
    store(units.mean, places, x.mean);
    store(units.variance, places, x.slope * x.variance * x.slope + x.residual);
  });
}

template <class T>
void describe_smooth_units(SmoothUnits<T>& family, const UnitRows<T>& units) {
  family.describe(units, SmoothUnits<T>::kSeries);
  for (size_t j = 0; j < units.count; j += kWidth<T>) {
    const Vector<T> slope = load(units.slope + j);
    store(units.variance + j, slope * load(units.variance + j) * slope + load(units.residual + j));
  }
}

template <class T>
void unit_moments(const rg::UnitsJob<T>& job, rg::Team& team) {
  const rg::Activation<T>& f = job.activation;
  const size_t size = smaller(job.n, 256);
  const double cost = double(size) * (f.hinges ? 5 : SmoothUnits<T>::unit_cost(f));
  const Schedule schedule(team, ceil_divide(job.n, size), cost);
  const PerWorker<UnitChunk<T>> chunks(schedule.states, job, size);
  const PerWorker<SmoothUnits<T>> families(f.hinges ? 0 : schedule.states, f, size);
  schedule.each_point([&](size_t index, const Runner& runner) {
    chunks[runner.worker].run(index * size, [&](const UnitRows<T>& units) {
      if (!f.hinges) return describe_smooth_units(families[runner.worker], units);
      f.knots == 1 ? describe_kinked_units<1>(f, units) : describe_kinked_units<0>(f, units);
    });
  });
}

}  // namespace RG_TARGET
