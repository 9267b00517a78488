// The ends of coverage intervals from weighted draws, as in _sampler/statistics/interval.py. This
// is sorting, so it is compiled once for all instruction sets.
#pragma once

#include "../api.h"

namespace rg {

struct Interval {
  double low, high, error;
  bool tied;  // whether an end lies inside a point mass
};

class Quantiles {
 public:
  Quantiles(std::size_t outputs, const Stopping& stopping);
  Quantiles(const Quantiles&) = delete;
  ~Quantiles();

  void clear();

  // More draws of one output, with the square roots of their weights. `linear` is its control,
  // which is normal with this standard deviation. Threads may add to different outputs at once.
  void add(std::size_t output, const double* y, const double* linear, double sd,
           const double* root_weights, std::size_t count);

  // Returns an output's interval from all its draws. Those that no later call can need are then
  // merged.
  Interval interval(std::size_t output, const double (&weight_sums)[kReplicates], double draws);

 private:
  class End;

  const std::size_t outputs_;
  const Stopping& stopping_;
  End* const ends_;
};

}  // namespace rg
