// Sigma = A^T Lambda A as two factors, for one point or for all that share an uncertainty.
#pragma once

#include "../base/triangular.h"

namespace RG_TARGET {

// The weights A, A^T, B^T and c, with their rows padded to whole vectors. A call in float also has
// the first layer in double, as the rows of A followed by c.
template <class T>
struct Weights {
  explicit Weights(const rg::NetworkJob<T>& job)
      : a(padded<T>(job.m), job.p),
        at(padded<T>(job.p), job.m),
        bt(job.q, job.p),
        c(1, job.p),
        first_in_double(job.first_in_double ? job.m + 1 : 0, padded<T>(job.p)) {
    for (size_t k = 0; k < job.m; ++k) copy_padded(a[k], job.a + k * job.p, job.p);
    transpose(a, padded<T>(job.m), padded<T>(job.p), at);
    for (size_t j = 0; j < job.p; ++j) {
      for (size_t y = 0; y < job.q; ++y) bt[y][j] = job.b[j * job.q + y];
    }
    copy_padded(c[0], job.c, job.p);
    for (size_t k = 0; job.first_in_double && k <= job.m; ++k)
      copy_padded(first_in_double[k], job.first_in_double + k * job.p, job.p);
  }

  const Matrix<T> a, at, bt, c;
  const Matrix<double> first_in_double;
};

// A block of left^T right in `scratch`, less most of what lies below the diagonal of the matrix.
template <class T>
View<T> block_product(const Matrix<T>& left, const Matrix<T>& right, size_t depth, Block block,
                      const Matrix<T>& scratch) {
  const size_t step = block.row == block.column ? larger(4, kWidth<T>) : kBlock;
  for (size_t i = 0; i < block.rows; i += step) {
    multiply<T>(smaller(step, block.rows - i), block.columns - i, depth,
                {left[0] + block.row + i, 1, left.stride}, right[0] + block.column + i,
                right.stride, scratch[i] + i, scratch.stride);
  }
  return {scratch[0], scratch.stride, 1};
}

template <class T>
bool storable(const rg::NetworkJob<T>& job) {
  return job.p * job.p * sizeof(T) <= 64 << 20;
}

// Sigma = left^T right, with left = diag(scale) A and right = matrix left. Where the matrix is R^T
// R for a triangular R, both factors can be R diag(scale) A instead, which takes half the work.
template <class T>
class SigmaFactors {
 public:
  // An object that is not needed holds no memory.
  SigmaFactors(const rg::NetworkJob<T>& job, const Weights<T>& weights, bool idle)
      : shared(!job.scale.step && !job.matrix.step),
        scale(!idle, job.m),
        matrix(!idle && job.matrix.data ? job.m : 0, job.m),
        variance(!idle, job.p),
        job_(job),
        a_(weights.a),
        scaled_(!idle && job.scale.data ? job.m : 0, job.p),
        product_(!idle && job.matrix.data ? job.m : 0, job.p) {}

  const Matrix<T>& scaled() const { return job_.scale.data ? scaled_ : a_; }  // diag(scale) A
  const Matrix<T>& left() const { return is_factorised_ ? product_ : scaled(); }
  const Matrix<T>& right() const { return job_.matrix.data ? product_ : scaled(); }

  void set(size_t point, const Runner& runner) {
    const size_t m = job_.m;
    const size_t size = padded<T>(job_.p);
    // We take this many columns at a time, which are whole tiles.
    constexpr size_t kColumns = 12 * kWidth<T>;
    const T* const scales = item(job_.scale, point);
    const T* const entries = item(job_.matrix, point);
    if (scales) copy_padded(scale[0], scales, m);
    if (entries) symmetrise(entries, m, matrix);
    is_factorised_ = entries && factorise_matrix();
    runner.each(ceil_divide(size, kColumns), 0.05 * m * size * (entries ? m : 8),
                [&](size_t panel, int) {
                  const size_t start = panel * kColumns;
                  const size_t end = smaller(size, start + kColumns);
                  for (size_t k = 0; scales && k < m; ++k) {
                    for (size_t j = start; j < end; j += kWidth<T>) {
                      store(scaled_[k] + j, scales[k] * load(a_[k] + j));
                    }
                  }
                  const Matrix<T>& u = left();
                  const Matrix<T>& v = right();
                  if (is_factorised_) {
                    multiply_upper(factor_, m, end - start, scaled()[0] + start, scaled().stride,
                                   v[0] + start, v.stride);
                  } else if (entries) {
                    multiply<T>(m, end - start, m, {matrix[0], matrix.stride, 1}, u[0] + start,
                                u.stride, v[0] + start, v.stride);
                  }
                  each_few<T, 4>(end - start, [&](auto places) RG_INLINE {
                    Interleaved<Vector<T>, 4> sum{};
                    for (size_t k = 0; k < m; ++k)
                      sum += load(u[k] + start, places) * load(v[k] + start, places);
                    store(variance[0] + start, places, sum);
                  });
                });
  }

  // Forms the upper triangle of Sigma too, once it is set.
  void store_sigma(const Runner& runner) {
    const size_t m = job_.m;
    const size_t size = padded<T>(job_.p);
    const size_t panels = ceil_divide(size, kBlock);
    sigma.reshape(size, job_.p, kZeros);
    stored = true;
    runner.each(panels, 0.025 * m * size * size, [&](size_t index, int) {
      const size_t start = (panels - 1 - index) * kBlock;
      const size_t end = smaller(size, start + kBlock);
      multiply<T>(end, end - start, m, {left()[0], 1, left().stride}, right()[0] + start,
                  right().stride, sigma[0] + start, sigma.stride);
    });
  }

  View<T> block(Block block, const Matrix<T>& scratch) const {
    if (stored) return {sigma[block.row] + block.column, sigma.stride, 1};
    return block_product(left(), right(), job_.m, block, scratch);
  }

  // 1 / sigma for each unit, or 0.
  void inverse_deviations(T* target) const {
    for (size_t j = 0; j < padded<T>(job_.p); j += kWidth<T>) {
      const Vector<T> value = load(variance[0] + j);
      store(target + j, pick(value > T(0), T(1) / root(value), Vector<T>{}));
    }
  }

  const bool shared;
  const Matrix<T> scale, matrix, variance;
  Matrix<T> sigma;
  bool stored = false;

 private:
  // Returns false where that would not pay, or where some input nearly follows from the others.
  bool factorise_matrix() {
    const size_t m = job_.m;
    if (m < 32 || job_.p < 2 * m) return false;
    factor_.reshape(m, m);
    negated_.reshape(m, m);
    std::memcpy(factor_[0], matrix[0], m * matrix.stride * sizeof(T));
    return factorise(factor_, negated_, m,
                     [&](size_t i, T left) { return left > T(1e-3) * matrix[i][i] ? left : 0; });
  }

  const rg::NetworkJob<T>& job_;
  const Matrix<T>& a_;
  const Matrix<T> scaled_, product_;
  Matrix<T> factor_, negated_;
  bool is_factorised_ = false;
};

}  // namespace RG_TARGET
