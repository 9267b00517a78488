// Whether the route of shared_sigma.h suits a shared Sigma, and how many terms it takes at each
// |rho|. Neither depends on the means or on the number of threads.
#pragma once

#include "pairs.h"
#include "smooth_units.h"
#include "sigma_factors.h"

namespace RG_TARGET {

template <class T, class Family>
struct SharedPlan;

// The route suits one hinge, with few pairs beyond the series among the first block of them.
template <class T>
struct SharedPlan<T, Kinks<T>> {
  static constexpr bool kKinked = true;

  SharedPlan(const rg::NetworkJob<T>& job, const SigmaFactors<T>& sigma_factors,
             bool shared_pairs) {
    if (!shared_pairs || job.q != 1 || job.activation.knots != 1) return;
    const size_t size = smaller(job.p, kBlock);
    const size_t side = padded<T>(size);
    const Matrix<T> scratch(side, side);
    const View<T> sigma = sigma_factors.block({0, 0, side, side}, scratch);
    T sd[kBlock];
    size_t hard = 0;
    for (size_t j = 0; j < size; ++j) {
      sd[j] = T(__builtin_sqrt(sigma_factors.variance[0][j]));
      const T bound = Tables<T>::series_reach * sd[j];
      for (size_t i = 0; i < j; ++i) {
        hard += __builtin_fabs(sigma.data[i * sigma.row + j]) > bound * sd[i];
      }
    }
    suits = 32 * hard < size * size;
  }

  RG_FN int length(T size) const { return series_length(size); }

  static constexpr int terms = Tables<T>::series_terms;
  static constexpr int kMostTerms = terms;
  bool suits = false;
};

// The route suits a series that is short for every pair, even at the largest sigma.
template <class T>
struct SharedPlan<T, SmoothUnits<T>> {
  static constexpr bool kKinked = false;

  SharedPlan(const rg::NetworkJob<T>& job, const SigmaFactors<T>& sigma_factors,
             bool shared_pairs) {
    if (!shared_pairs || job.q != 1 || !storable(job)) return;
    T largest_variance = 0;
    for (size_t j = 0; j < job.p; ++j) {
      if (!(sigma_factors.variance[0][j] * 0 == 0)) return;
      largest_variance = sigma_factors.variance[0][j] > largest_variance
                             ? sigma_factors.variance[0][j]
                             : largest_variance;
    }
    T powers[kBins + 1];
    for (int bin = 0; bin <= kBins; ++bin) {
      powers[bin] = T(bin) / kBins;
      lengths_[bin] = 0;
    }
    SeriesBound<T>(mixture_of(job.activation))
        .template each<1>(largest_variance, [&](int n, T total, T slack) {
          for (int bin = 0; bin <= kBins; ++bin) {
            if (lengths_[bin] < n - 1) continue;
            powers[bin] *= T(bin) / kBins;
            lengths_[bin] += powers[bin] * total * total > Tables<T>::smooth_error * slack;
          }
          return lengths_[kBins] == n && n <= kMostTerms;
        });
    terms = length(largest_correlation(job, sigma_factors));
    suits = terms <= kMostTerms;
  }

  RG_FN int length(T size) const { return lengths_[size < 1 ? int(size * kBins) + 1 : kBins]; }

  static constexpr int kMostTerms = 48;
  int terms = 0;
  bool suits = false;

 private:
  static constexpr int kBins = 32;

  static T largest_correlation(const rg::NetworkJob<T>& job, const SigmaFactors<T>& sigma_factors) {
    using Scratch = BlockScratch<T>;
    const Matrix<T> scratch(Scratch::side(job.p), Scratch::side(job.p));
    const Matrix<T> inverse(1, job.p);
    sigma_factors.inverse_deviations(inverse[0]);
    Vector<T> largest{};
    Vector<T> rho[Scratch::kRows];
    for (size_t panel = 0; panel < ceil_divide(job.p, kBlock); ++panel) {
      each_block<T>(job.p, panel, [&](Block block) {
        const View<T> sigma = sigma_factors.block(block, scratch);
        for (size_t i = 0; i < block.rows; i += Scratch::kRows) {
          for (size_t j = 0; j < block.columns; j += kWidth<T>) {
            if (block.row + i + 1 >= block.column + j + kWidth<T>) continue;
            const T* const tile = sigma.data + i * sigma.row + j;
            largest = at_least(largest, Scratch::correlations(block, i, j, tile, sigma.row,
                                                              inverse[0], inverse[0], rho));
          }
        }
      });
    }
    return lane_max(largest);
  }

  int lengths_[kBins + 1];  // the length of the series for |rho| up to each multiple of 1 / kBins
};

}  // namespace RG_TARGET
