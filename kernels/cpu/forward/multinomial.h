// The series of a smooth layer with k uncertain dimensions, as a sum of squares. The multinomial
// theorem expands rho_ij^n = (d_i . d_j)^n, and the sums over i and j then part:
//
//   sum_ij beta_i beta_j rho_ij^n c_n(i) c_n(j) = sum_{|alpha| = n} S_alpha^2,
//   S_alpha = sqrt(n! / alpha!) sum_j beta_j c_n(j) d_j^alpha.
#pragma once

#include "directions.h"
#include "smooth_units.h"

namespace RG_TARGET {

template <class T>
class Multinomial {
  using V = Vector<T>;
  static constexpr int kRun = 4;  // powers of the last dimension that are summed side by side

 public:
  // How many alpha there are in k dimensions, with |alpha| up to `degree`.
  static double count(size_t k, int degree) {
    double product = 1;
    for (size_t n = 1; n <= k; ++n) product *= double(degree + n) / double(n);
    return product;
  }

  // A guess at the cycles for one output.
  static double cost(size_t k, int degree, size_t p) {
    return (count(k, degree) + (k ? kRun * count(k - 1, degree) : 0)) * (double(p) / kWidth<T> + 6);
  }

  // A power under `tiny` counts as 0, as it would be slow. The largest factor, k^(n / 2), must
  // leave that within the allowed error.
  static bool is_accurate(size_t k, int degree) {
    double square = double(Tables<T>::tiny) * Tables<T>::tiny;
    for (int n = 0; n < degree && square < 1; ++n) square *= double(k);
    return square < double(Tables<T>::smooth_error) * Tables<T>::smooth_error;
  }

  // Prepares the powers of the directions, for series that end by this degree.
  void prepare(const Directions<T>& directions, int degree, size_t p) {
    const size_t k = directions.rank();
    directions_ = &directions;
    most_ = degree - 1;
    size_ = padded<T>(p);
    if (!k) return;
    powers_.reshape(degree + 1, size_);
    products_.reshape(k, size_);
    terms_.reshape(degree, size_);
    for (size_t j = 0; j < size_; j += kWidth<T>) store(powers_[0] + j, splat<V>(1));
    for (int n = 1; n <= degree; ++n) times(powers_[n - 1], directions.rows[k - 1], powers_[n]);
    for (; known_ <= degree; ++known_) {
      roots_[known_] = root(double(known_));
      inverse_roots_[known_] = 1 / roots_[known_];
    }
  }

  // Writes a row for each output, with S_alpha for each |alpha| from 2 on. Returns their length.
  size_t sum(const SmoothUnits<T>& smooth, const UnitRows<T>& units, const Matrix<T>& bt, size_t q,
             const Matrix<T>& target) {
    if (!directions_->rank()) return 0;
    int length = 0;
    for (size_t y = 0; y < q; ++y) length = needed(smooth, units, bt[y], length);
    degree_ = length + 1;
    for (size_t y = 0; y < q; ++y) {
      weigh(smooth, units.sd, bt[y], length);
      next_ = target[y];
      if (length) walk(0, 0, 1, powers_[0]);
      store(next_, V{});
    }
    return size_t(next_ - target[q - 1]);
  }

 private:
  static RG_FN V term(const SmoothUnits<T>& smooth, size_t j, int n) {
    return n < smooth.length(j) ? load(smooth.terms(j) + n * kGroup<T>) : V{};
  }

  // Sets terms_.
  RG_FN void weigh(const SmoothUnits<T>& smooth, const T* sd, const T* beta, int length) const {
    const size_t stride = terms_.stride;
    const size_t size = size_;
    T* const rows = terms_[0];
    for (size_t j = 0; j < size; j += kWidth<T>) {
      const V weight = load(beta + j) * load(sd + j);
      const T* const source = smooth.terms(j);
      const int own = smooth.length(j);
      for (int n = 0; n < length; ++n) {
        store(rows + n * stride + j, n < own ? weight * load(source + n * kGroup<T>) : V{});
      }
    }
  }

  // Returns how many terms matter to one output, or `least` if that is more. The squares of one
  // degree add up to at most (sum |beta c_n|)^2, which we compare with sum (beta c_1)^2. The first
  // few terms always count, so that the nonlinear part keeps its digits.
  int needed(const SmoothUnits<T>& smooth, const UnitRows<T>& units, const T* beta,
             int least) const {
    const auto weight = [&](size_t j) { return load(beta + j) * load(units.sd + j); };
    size_t longest = 0;
    for (size_t j = 0; j < size_; j += kGroup<T>) longest = larger(longest, smooth.length(j));
    int length = int(smaller(longest, most_));
    if (length <= kChunkTerms) return length;
    V linear{};
    for (size_t j = 0; j < size_; j += kWidth<T>) {
      linear += (weight(j) * load(units.slope + j)) * (weight(j) * load(units.slope + j));
    }
    double allowed = double(Tables<T>::smooth_error) * lane_sum(linear);
    for (; length > least && length > kChunkTerms; --length) {
      V sum{};
      for (size_t j = 0; j < size_; j += kWidth<T>) {
        sum += magnitude(weight(j) * term(smooth, j, length - 1));
      }
      allowed -= double(lane_sum(sum)) * lane_sum(sum);
      if (!(allowed >= 0)) break;
    }
    return length;
  }

  RG_FN void times(const T* a, const T* b, T* target) const {
    for (size_t j = 0, size = size_; j < size; j += kWidth<T>) {
      const V product = load(a + j) * load(b + j);
      store(target + j, pick(magnitude(product) > Tables<T>::tiny, product, V{}));
    }
  }

  // Visits every alpha, recursively. The dimensions before `axis` already have their powers. `used`
  // is the sum of those exponents, `product` is the product of the powers, and `factor` is their
  // part of sqrt(n! / alpha!).
  void walk(size_t axis, int used, double factor, const T* product) {
    if (axis + 1 == directions_->rank()) return finish(used, factor, product);
    for (int power = 0; used + power <= degree_; ++power) {
      if (power) {
        times(product, directions_->rows[axis], products_[axis]);
        product = products_[axis];
        factor *= roots_[used + power] * inverse_roots_[power];
      }
      walk(axis + 1, used + power, factor, product);
    }
  }

  void finish(int used, double factor, const T* product) {
    for (int first = used < 2 ? 2 - used : 0; used + first <= degree_; first += kRun) {
      add_run<kRun>(used, first, factor, product);
    }
  }

  // Adds the sums for up to `Count` powers of the last dimension, from `first` on.
  template <int Count>
  RG_FN void add_run(int used, int first, double& factor, const T* product) {
    if constexpr (Count > 1) {
      if (used + first + Count > degree_ + 1)
        return add_run<Count - 1>(used, first, factor, product);
    }
    const T* const powers = powers_[first];
    const T* const terms = terms_[used + first - 2];
    V sums[Count] = {};
    for (size_t j = 0, stride = terms_.stride; j < size_; j += kWidth<T>) {
      const V common = load(product + j);
      for (int n = 0; n < Count; ++n) {
        sums[n] += common * load(powers + n * stride + j) * load(terms + n * stride + j);
      }
    }
#pragma GCC unroll 4
    for (int n = 0; n < Count; ++n) {
      if (first + n) factor *= roots_[used + first + n] * inverse_roots_[first + n];
      *next_++ = T(factor * lane_sum(sums[n]));
    }
  }

  const Directions<T>* directions_ = nullptr;
  // These hold the powers of the last dimension, the products of the others, and beta c_n.
  Matrix<T> powers_, products_, terms_;
  double roots_[Tables<T>::smooth_terms + 2], inverse_roots_[Tables<T>::smooth_terms + 2];
  size_t size_ = 0;
  int most_ = 0;
  int degree_ = 0;
  int known_ = 1;
  T* next_ = nullptr;
};

}  // namespace RG_TARGET
