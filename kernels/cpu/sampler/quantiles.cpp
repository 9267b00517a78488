#include "quantiles.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "fit.h"

namespace rg {
namespace {

using std::size_t;

constexpr double kInfinity = __builtin_inf();
// Draws are kept within this many standard errors of plain sampling from an end.
constexpr double kBracket = 8;

struct Draw {
  double value, weight;
  size_t replicate;
};

// Draws in ascending order.
class Sorted {
 public:
  explicit Sorted(std::vector<Draw> sorted) : draws(std::move(sorted)) {
    double sum = 0;
    cumulative_weights_.reserve(draws.size());
    for (const Draw& draw : draws) cumulative_weights_.push_back(sum += draw.weight);
  }

  double quantile(double level) const { return draws[place(level)].value; }

  // The mean weight of the draws around a quantile.
  double weight_near(double level) const {
    const size_t middle = place(level);
    const size_t first = middle - std::min<size_t>(middle, 4);
    const size_t last = std::min(middle + 4, cumulative_weights_.size() - 1);
    return (cumulative_weights_[last] - cumulative_weights_[first]) / double(last - first);
  }

  // The quantile, or an infinity where the level lies beyond all the draws.
  double bound(double level) const {
    return level <= 0 ? -kInfinity : level >= 1 ? kInfinity : quantile(level);
  }

  const std::vector<Draw> draws;

 private:
  size_t place(double level) const {
    return std::lower_bound(cumulative_weights_.begin(), cumulative_weights_.end() - 1,
                            level * cumulative_weights_.back()) -
           cumulative_weights_.begin();
  }

  std::vector<double> cumulative_weights_;
};

}  // namespace

// The lower end of an interval. Draws between the floor and the ceiling are kept. The others, and
// ties, are merged.
class Quantiles::End {
 public:
  void add(const Draw& draw) {
    const double value = draw.value;
    if (value > ceiling_) {
      merged_[3][draw.replicate] += draw.weight;
    } else if (value > floor_ && value < ceiling_) {
      kept_.push_back(draw);
    } else {
      merged_[(value >= floor_) + (value > floor_)][draw.replicate] += draw.weight;
    }
  }

  // The replicates give the error of the probability below the end. The distribution turns that
  // into an error of the end (Woodruff's method), which is 0 inside a point mass.
  std::pair<double, double> value_and_error(double level, const double (&weight_sums)[kReplicates],
                                            double draws) {
    const Sorted all = sorted();
    const double weight = total(weight_sums);
    // The level is known to within about one draw. Crowded draws have small weights.
    const double resolution = std::min(0.5, all.weight_near(level)) / draws;
    // If y is nearly linear, this level falls exactly on one draw. We lower it a little, so that
    // rounding does not pick the next.
    const double first = total(linear) / weight - 1e-3 * resolution;
    const double guess = all.quantile(first > 0 ? first : level);
    double below[kReplicates] = {};
    for (const Draw& draw : all.draws)
      below[draw.replicate] += draw.value <= guess ? draw.weight : 0;
    const Fit fit = controlled(below, linear, level, weight_sums, {0, 1e9}, 2);
    const double at = level + (total(below) / weight - fit.value);
    const double end =
        0.5 * all.quantile(at - resolution / 2) + 0.5 * all.quantile(at + resolution / 2);
    const double reach = 3 * std::hypot(fit.error, resolution);
    thin(all, level, draws);
    return {end, std::max(all.bound(at + reach) - end, end - all.bound(at - reach)) / 3};
  }

  double linear[kReplicates] = {};  // the weight of the draws whose control is below its own end

 private:
  Sorted sorted() {
    std::sort(kept_.begin(), kept_.end(), [](auto& a, auto& b) { return a.value < b.value; });
    const double values[] = {-kInfinity, floor_, ceiling_, kInfinity};
    std::vector<Draw> draws;
    draws.reserve(kept_.size() + 4 * kReplicates);
    for (size_t merged = 0; merged < 4; ++merged) {
      if (merged == 2) draws.insert(draws.end(), kept_.begin(), kept_.end());
      for (size_t replicate = 0; replicate < kReplicates; ++replicate) {
        draws.push_back({values[merged], merged_[merged][replicate], replicate});
      }
    }
    return Sorted(std::move(draws));
  }

  // Narrows the bracket to wherever more draws may yet move the end.
  void thin(const Sorted& all, double level, double draws) {
    const double margin = kBracket * (std::sqrt(level / draws) + 1 / draws);
    floor_ = std::max(floor_, all.bound(level - margin));
    ceiling_ = std::min(ceiling_, all.bound(level + margin));
    kept_.clear();
    for (auto& merged : merged_) std::fill(merged, merged + kReplicates, 0.0);
    for (const Draw& draw : all.draws) add(draw);
  }

  double floor_ = -kInfinity;
  double ceiling_ = kInfinity;
  // The rows count the draws below the floor, on it, on the ceiling, and above it.
  double merged_[4][kReplicates] = {};
  std::vector<Draw> kept_;
};

// The upper end of y is the lower one of -y.
Quantiles::Quantiles(size_t outputs, const Stopping& stopping)
    : outputs_(outputs), stopping_(stopping), ends_(new End[2 * outputs]) {}

Quantiles::~Quantiles() { delete[] ends_; }

void Quantiles::clear() { std::fill(ends_, ends_ + 2 * outputs_, End()); }

void Quantiles::add(size_t output, const double* y, const double* linear, double sd,
                    const double* root_weights, size_t count) {
  End& low = ends_[2 * output];
  End& high = ends_[2 * output + 1];
  const double end = sd * stopping_.normal_end;
  for (size_t n = 0; n < count; ++n) {
    const double weight = root_weights[n] * root_weights[n];
    const size_t replicate = n % kReplicates;
    low.add({y[n], weight, replicate});
    low.linear[replicate] += weight * (linear[n] < end);
    high.add({-y[n], weight, replicate});
    high.linear[replicate] += weight * (-linear[n] < end);
  }
}

Interval Quantiles::interval(size_t output, const double (&weight_sums)[kReplicates],
                             double draws) {
  const auto [low, low_error] =
      ends_[2 * output].value_and_error(stopping_.level, weight_sums, draws);
  const auto [high, high_error] =
      ends_[2 * output + 1].value_and_error(stopping_.level, weight_sums, draws);
  const double error = std::isnan(high_error) ? high_error : std::max(low_error, high_error);
  return {low, -high, error, low_error == 0 || high_error == 0};
}

}  // namespace rg
